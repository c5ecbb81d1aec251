//! Which referrers are the site's own, when the log names no host or another name for it.
//!
//! A referrer is confirmed if the same visitor requested that path earlier, or the same user agent did, since a
//! CDN's addresses change within a visit. The hosts of confirmed
//! referrers are the site's own.

use foldhash::{HashMap, HashSet};
use hashlink::LruCache;

use super::record::{Entry, hash};
use crate::config::Site;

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

#[derive(Default)]
pub struct OwnHosts {
    /// For each host of the log, or for none, the referrers' hosts that are the same site.
    aliases: HashMap<String, HashSet<String>>,
    /// The configured site, if it names its hosts.
    pub site: Option<Site>,
}

impl OwnHosts {
    pub fn contains(&self, host: &str, referrer: &str) -> bool {
        let is_alias = |own: &HashSet<String>| own.contains(bare(referrer));
        referrer.is_empty()
            || bare(referrer) == bare(host)
            || self.aliases.get(host).is_some_and(is_alias)
            || self
                .site
                .as_ref()
                .is_some_and(|site| site.fit(referrer).is_some())
    }

    pub fn names(&self) -> Vec<String> {
        let mut names: Vec<_> = self.aliases.values().flatten().cloned().collect();
        names.sort();
        names.dedup();
        names
    }
}

fn bare(host: &str) -> &str {
    host.strip_prefix("www.").unwrap_or(host)
}

/// The evidence from one pass over a log.
pub struct Referrers {
    requests: LruCache<u64, ()>,
    hosts: LruCache<(String, String), Evidence>,
    /// The referrers below `/` that were confirmed, and those of them that only the user agent confirmed.
    confirmed: u64,
    from_elsewhere: u64,
}

impl Default for Referrers {
    fn default() -> Self {
        Self {
            requests: LruCache::new(2 * MAX_REQUESTS),
            hosts: LruCache::new(MAX_HOSTS),
            confirmed: 0,
            from_elsewhere: 0,
        }
    }
}

impl Referrers {
    /// Entries come in order of time.
    pub fn note(&mut self, visitor: Option<u64>, entry: &Entry) {
        let by_visitor = |target: &str| hash((visitor, &entry.host, target));
        let by_agent = |target: &str| hash((&entry.agent, &entry.host, target));
        if let Some((host, target)) = entry.referrer.as_ref().filter(|(host, _)| !host.is_empty()) {
            let key = (entry.host.clone(), bare(host).to_owned());
            let mut evidence = self.hosts.remove(&key).unwrap_or_default();
            evidence.referrers += 1;
            let (is_below_root, is_visitors) = (
                target != "/",
                self.requests.contains_key(&by_visitor(target)),
            );
            // Referrer spam names the very path that it asks for.
            if *target != entry.target
                && (is_visitors || (is_below_root && self.requests.contains_key(&by_agent(target))))
            {
                evidence.confirmed += 1;
                evidence.confirmed_below_root |= is_below_root;
                self.confirmed += u64::from(is_below_root);
                self.from_elsewhere += u64::from(!is_visitors);
            }
            self.hosts.insert(key, evidence);
        }
        if entry.status < 400 {
            self.requests.insert(by_visitor(&entry.target), ());
            self.requests.insert(by_agent(&entry.target), ());
        }
    }

    pub fn doubt(&self) -> Option<String> {
        (self.from_elsewhere > 1 && self.from_elsewhere * 2 > self.confirmed).then(|| {
            "addresses change within a visit, as a CDN's do, so visitors cannot be told apart; add X-Forwarded-For to the log".into()
        })
    }

    pub fn into_own_hosts(self) -> OwnHosts {
        let mut likely: Vec<_> = self.hosts.into_iter().collect();
        likely.retain(|(_, evidence)| evidence.confirmed * ONE_IN >= evidence.referrers);
        likely.sort_by_key(|(_, evidence)| (evidence.confirmed_below_root, evidence.confirmed));
        let mut own = OwnHosts::default();
        for ((host, referrer), evidence) in likely.into_iter().rev() {
            let is_last_resort = host.is_empty() && !own.aliases.contains_key(&host);
            if evidence.confirmed_below_root || is_last_resort {
                own.aliases.entry(host).or_default().insert(referrer);
            }
        }
        own
    }
}
