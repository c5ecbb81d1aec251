//! Which referrers are the site's own, when the log names no host or another name for it.
//!
//! A referrer is confirmed if the same visitor requested that path earlier. The hosts of confirmed
//! referrers are the site's own.

use std::io;

use foldhash::{HashMap, HashSet};
use hashlink::LruCache;

use super::record::{Entry, hash};

const MAX_REQUESTS: usize = 100_000;
const MAX_HOSTS: usize = 10_000;
/// At least one in this many of a host's referrers must be confirmed. The rest may be pages that a
/// browser or another cache served.
const ONE_IN: u64 = 5;

#[derive(Default)]
struct Evidence {
    referrers: u64,
    confirmed: u64,
    /// `/` proves little, since it is also a search engine's referrer.
    confirmed_below_root: bool,
}

/// For each host of the log, or for none, the referrers' hosts that are the same site.
#[derive(Default)]
pub struct OwnHosts(HashMap<String, HashSet<String>>);

impl OwnHosts {
    pub fn contains(&self, host: &str, referrer: &str) -> bool {
        let is_alias = |own: &HashSet<String>| own.contains(bare(referrer));
        referrer.is_empty()
            || bare(referrer) == bare(host)
            || self.0.get(host).is_some_and(is_alias)
    }

    pub fn names(&self) -> Vec<String> {
        let mut names: Vec<_> = self.0.values().flatten().cloned().collect();
        names.sort();
        names.dedup();
        names
    }
}

fn bare(host: &str) -> &str {
    host.strip_prefix("www.").unwrap_or(host)
}

pub fn find_own_hosts(
    entries: impl Iterator<Item = io::Result<Entry>>,
    by_forwarded_for: bool,
) -> io::Result<OwnHosts> {
    let mut requests = LruCache::new(MAX_REQUESTS);
    let mut hosts: LruCache<_, Evidence> = LruCache::new(MAX_HOSTS);
    for entry in entries {
        let entry = entry?;
        let visitor = entry.visitor(by_forwarded_for);
        let request = |target: &str| hash((visitor, &entry.host, target));
        if let Some((host, target)) = entry.referrer.as_ref().filter(|(h, _)| !h.is_empty()) {
            let key = (entry.host.clone(), bare(host).to_owned());
            let mut evidence = hosts.remove(&key).unwrap_or_default();
            evidence.referrers += 1;
            // Referrer spam names the very path that it asks for.
            if *target != entry.target && requests.contains_key(&request(target)) {
                evidence.confirmed += 1;
                evidence.confirmed_below_root |= target != "/";
            }
            hosts.insert(key, evidence);
        }
        if entry.status < 400 {
            requests.insert(request(&entry.target), ());
        }
    }
    let mut likely: Vec<_> = hosts.into_iter().collect();
    likely.retain(|(_, evidence)| evidence.confirmed * ONE_IN >= evidence.referrers);
    likely.sort_by_key(|(_, evidence)| (evidence.confirmed_below_root, evidence.confirmed));
    let mut own = OwnHosts::default();
    for ((host, referrer), evidence) in likely.into_iter().rev() {
        let is_last_resort = host.is_empty() && !own.0.contains_key(&host);
        if evidence.confirmed_below_root || is_last_resort {
            own.0.entry(host).or_default().insert(referrer);
        }
    }
    Ok(own)
}
