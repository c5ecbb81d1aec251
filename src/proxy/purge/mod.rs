//! Purges: from the operator, from an application's own requests, by unsafe requests, and by sitemaps.

mod dialects;
#[cfg(any(test, feature = "fuzz"))]
pub mod fuzz;
mod relay;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use http::header::{CONTENT_LOCATION, LOCATION};
use parking_lot::Mutex;
use pingora::http::{RequestHeader, ResponseHeader};
use pingora::{Error, ErrorType, ErrorType::HTTPStatus, OrErr, Result};
use serde::{Deserialize, Serialize};
use url::{Position, Url};

use super::request::{Request, is_unsafe, path_and_query};
use super::site::{Settings, Site};
use crate::cache::disk::Receipt;
use crate::cache::{Purge, Scope, Store};
use crate::config::{printable, shortened};
use crate::fleet::Fleet;
use crate::prefetch::Observer;
use crate::target::{Target, host_name};
use crate::time::Timestamp;
use dialects::Wanted;
use relay::Relay;
pub use relay::Relayed;

const STRANGER_INTERVAL: Duration = Duration::from_secs(60);

/// A purge as an operator words it. Exactly one of the first four is given.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
pub struct PurgeOrder {
    pub url: Option<String>,
    pub prefix: Option<String>,
    pub tag: Option<String>,
    pub all: bool,
    /// With `url`, its path is purged with any query.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub any_query: bool,
    pub soft: bool,
    /// Without it, the URL's host decides, or else every site is meant.
    pub site: Option<String>,
}

#[derive(Debug)]
pub enum PurgeError {
    /// The order is at fault.
    Invalid(String),
    /// The same order may succeed later.
    Failed(String),
}

#[derive(Clone)]
pub struct Purger {
    pub live: Settings,
    pub store: &'static Store,
    pub observer: Observer,
    pub fleet: Option<Arc<Fleet>>,
    /// When a purge from an address that is not allowed may next be logged.
    pub next_stranger: Arc<Mutex<Timestamp>>,
    pub relay: Relay,
}

impl Purger {
    /// Returns how many copies it covered.
    pub async fn purge_as_ordered(&self, order: &PurgeOrder) -> Result<usize, PurgeError> {
        let named = [&order.url, &order.prefix, &order.tag]
            .into_iter()
            .flatten()
            .count()
            + usize::from(order.all);
        if named != 1 {
            return Err(PurgeError::Invalid(
                "give exactly one of `url`, `prefix`, `tag` and `all`".into(),
            ));
        } else if order.any_query && order.url.is_none() {
            return Err(PurgeError::Invalid("`any_query` needs a `url`".into()));
        }
        let (host, target) = order
            .url
            .as_ref()
            .or(order.prefix.as_ref())
            .map(|url| split_url(url))
            .transpose()
            .map_err(PurgeError::Invalid)?
            .unzip();
        let (host, target) = (host.flatten(), target.unwrap_or_default());
        let sites = self
            .live
            .load()
            .sites
            .matching(order.site.as_deref(), host.as_deref())
            .map_err(PurgeError::Invalid)?;
        let mut count = 0;
        for site in sites {
            let scopes = match order {
                PurgeOrder {
                    any_query: true, ..
                } => Scope::any_query(Target::from(&*target).path()),
                PurgeOrder { url: Some(_), .. } => vec![Scope::Url(site.ignored.strip(&target))],
                PurgeOrder {
                    prefix: Some(_), ..
                } => vec![Scope::Prefix(target.clone())],
                PurgeOrder { tag: Some(tag), .. } => vec![Scope::Tag(tag.clone())],
                _ => vec![Scope::All],
            };
            for scope in scopes {
                let purge = Purge {
                    site: Arc::clone(&site.name),
                    host: host.clone(),
                    scope,
                    soft: order.soft,
                };
                let purged = self.purge_aside(Arc::clone(&site), purge).await;
                count += purged.map_err(|error| {
                    let cause = error.context.as_ref();
                    PurgeError::Failed(cause.map_or_else(|| error.to_string(), ToString::to_string))
                })?;
            }
        }
        Ok(count)
    }

    /// Carries out a purge as the plugins written for Varnish send it, and counts the copies.
    pub async fn purge_as_requested(
        &self,
        request: &Request,
        head: &RequestHeader,
    ) -> Result<usize> {
        let (live, client, host) = (
            self.live.load_full(),
            &request.client,
            request.key.public_host(),
        );
        // An unlisted proxy on a listed address would otherwise lend that address to everyone.
        let is_admitted = |site: &Arc<Site>| {
            let mut ranges = site.config.purge_from.iter();
            !client.relayed && ranges.any(|range| range.contains(&client.address))
        };
        let refuse = |status: u16, cause: String| {
            let (method, target) = (&head.method, shortened(path_and_query(head)));
            let line = format!("refused {method} {target} from {}: {cause}", client.address);
            log::warn!("{}", printable(&line));
            Error::e_explain(HTTPStatus(status), cause)
        };
        let of_host = live.sites.of_host(host_name(&request.key.host));
        // Tags and patterns are often sent to the proxy's own address, and then mean every site.
        let is_named = of_host.iter().any(|site| !site.config.hosts.is_empty());
        let mut sites = if is_named {
            of_host.clone()
        } else {
            live.sites.iter().cloned().collect()
        };
        sites.retain(is_admitted);
        let forbidden = || {
            let cause = "This address is not in the site's `purge_from`.";
            match self.may_log_stranger() {
                true => refuse(403, cause.into()),
                false => Error::e_explain(HTTPStatus(403), cause),
            }
        };
        if sites.is_empty() {
            return forbidden();
        }
        let mut wanted = match Wanted::of(head, &request.key.target) {
            Ok(wanted) => wanted,
            Err(cause) => return refuse(400, cause),
        };
        // An application that is sent its `origin_host` knows none of the public names.
        let is_own_name = |site: &Arc<Site>| {
            let own = site.config.origin_host.as_deref();
            own.is_some_and(|own| host_name(own).eq_ignore_ascii_case(host_name(host)))
        };
        if sites.iter().any(is_own_name) {
            sites.retain(|site| is_own_name(site) || of_host.iter().any(|own| own.id == site.id));
            wanted.is_on_host = false;
        }
        if wanted.is_on_host {
            if of_host.is_empty() {
                return refuse(421, "No site is configured for this host.".into());
            }
            sites.retain(|site| of_host.iter().any(|own| own.id == site.id));
        }
        let is_one_path = wanted
            .scopes
            .iter()
            .any(|scope| matches!(scope, Scope::Url(_)));
        if sites.is_empty() || (is_one_path && wanted.is_on_host && !is_admitted(&request.site)) {
            return forbidden();
        }
        let mut count = 0;
        for site in &sites {
            for scope in &wanted.scopes {
                let purge = Purge {
                    site: Arc::clone(&site.name),
                    host: wanted.is_on_host.then(|| Arc::clone(host)),
                    scope: scope.clone(),
                    soft: wanted.is_soft,
                };
                count += self.purge_aside(Arc::clone(site), purge).await?;
            }
        }
        Ok(count)
    }

    /// Anyone can send a purge that is forbidden, so few of them are logged.
    fn may_log_stranger(&self) -> bool {
        let (now, mut next) = (Timestamp::now(), self.next_stranger.lock());
        let is_due = now >= *next;
        if is_due {
            *next = now + STRANGER_INTERVAL;
        }
        is_due
    }

    /// Drops the copies that a successful unsafe request may have changed (RFC 9111, section 4.4).
    /// Its response waits until that is recorded, and goes on even if it cannot be.
    pub async fn invalidate(
        &self,
        request: &Request,
        asked: &RequestHeader,
        response: &ResponseHeader,
    ) {
        if is_unsafe(asked) && response.status.as_u16() < 400 {
            let named = [LOCATION, CONTENT_LOCATION].map(|name| request.target_in(response, name));
            for target in named.iter().flatten().chain([&request.key.target]) {
                let (live, key) = (self.live.load_full(), &request.key);
                let site = live.sites.choose(host_name(&key.host), target.path());
                let site = site.unwrap_or(&request.site);
                let purge = Purge {
                    site: Arc::clone(&site.name),
                    host: Some(Arc::clone(key.public_host())),
                    scope: Scope::Url(target.clone()),
                    soft: false,
                };
                let (_, receipt) = self.purge(site, &purge);
                drop(Box::pin(self.confirm(&purge, &receipt)).await);
            }
        }
    }

    /// Expires the copies of these pages that were fetched before the time given for each.
    pub async fn expire_changed(&self, site: usize, changed: HashMap<Target, Timestamp>) {
        let Some(site) = self.live.load().sites.get(site).cloned() else {
            return;
        };
        let purger = self.clone();
        let expire = move || {
            let outdated = purger.store.entries().filter(|entry| {
                let made = entry.policy.timing().made();
                let time = changed.get(&entry.key.target);
                entry.key.site == site.name && time.is_some_and(|time| made < *time)
            });
            let on_disk = purger.store.disk().into_iter().flat_map(|disk| {
                changed
                    .iter()
                    .flat_map(|(target, time)| disk.list(&site.name, target, *time))
            });
            let on_disk = on_disk.filter(|copy| copy.fresh_until > Timestamp::now());
            let keys = outdated
                .map(|entry| entry.key.clone())
                .chain(on_disk.map(|copy| copy.key));
            let urls = keys.map(|key| (Arc::clone(key.public_host()), key.target));
            for (host, target) in urls.collect::<HashSet<_>>() {
                let purge = Purge {
                    site: Arc::clone(&site.name),
                    host: Some(host),
                    scope: Scope::Url(target),
                    soft: true,
                };
                purger.purge(&site, &purge);
            }
        };
        drop(tokio::task::spawn_blocking(expire).await);
    }

    /// Purges on another thread, since a purge may read the whole cache.
    async fn purge_aside(&self, site: Arc<Site>, purge: Purge) -> Result<usize> {
        let (purger, own, same) = (self.clone(), Arc::clone(&site), purge.clone());
        let purging = tokio::task::spawn_blocking(move || purger.purge(&own, &same));
        let (in_memory, receipt) = purging.await.or_err(ErrorType::InternalError, "purging")?;
        self.confirm(&purge, &receipt).await?;
        // Nearly every copy in memory is on the disk too.
        let more = receipt.covered().await.saturating_sub(in_memory);
        site.purged.inc_by(more as u64);
        Ok(in_memory + more)
    }

    /// Ends when neither a crash nor the other process of an upgrade can bring back what was purged.
    async fn confirm(&self, purge: &Purge, receipt: &Receipt) -> Result<()> {
        let is_relayed = self.relay.pass_on(purge).await;
        receipt.recorded(is_relayed).await.map_err(|error| {
            let cause = format!(
                "The purge took effect, but a restart may undo it, since neither the disk cache nor `state_dir` can record it: {error}."
            );
            Error::explain(HTTPStatus(503), cause)
        })
    }

    /// Carries out the purges of the other process of an upgrade.
    pub async fn purge_as_relayed(&self, purges: Vec<Purge>) -> std::io::Result<()> {
        for purge in purges {
            let (purger, site) = (
                self.clone(),
                self.live.load().sites.named(&purge.site).cloned(),
            );
            let Some(site) = site else { continue };
            let (_, receipt) =
                tokio::task::spawn_blocking(move || purger.purge_here(&site, &purge)).await?;
            receipt.recorded(true).await?;
        }
        Ok(())
    }

    /// Returns how many of the copies in this node's memory it covered.
    fn purge(&self, site: &Site, purge: &Purge) -> (usize, Receipt) {
        if let Some(fleet) = &self.fleet {
            fleet.purge(purge);
        }
        self.purge_here(site, purge)
    }

    pub fn purge_here(&self, site: &Site, purge: &Purge) -> (usize, Receipt) {
        let (covered, receipt) = self.store.purge(purge);
        site.purged.inc_by(covered.len() as u64);
        if !covered.is_empty() {
            let copies = covered
                .iter()
                .map(|entry| (entry.stable_id as u64, entry.key.target.clone()));
            self.tell_learner(&site.name, copies.collect());
            if let Some(fleet) = &self.fleet {
                fleet.discard(&covered);
            }
        }
        (covered.len(), receipt)
    }

    /// `copies` are the ids and targets of what has been purged.
    pub fn tell_learner(&self, site: &str, copies: Vec<(u64, Target)>) {
        if let Some(site) = self.live.load().sites.named(site) {
            self.observer.purged(site.id, copies);
        }
    }
}

/// A URL's host, and its path and query as a browser would send them. A bare path has no host.
pub fn split_url(text: &str) -> Result<(Option<Arc<str>>, String), String> {
    let is_path = text.starts_with('/');
    let url = Url::parse(&if is_path {
        format!("http://any{text}")
    } else {
        text.into()
    });
    match url {
        Ok(url) if matches!(url.scheme(), "http" | "https") => {
            let host = (!is_path).then(|| url[Position::BeforeHost..Position::AfterPort].into());
            Ok((host, url[Position::BeforePath..Position::AfterQuery].into()))
        }
        _ => Err(format!(
            "{text:?} is neither a URL such as https://example.com/page nor a path such as /page"
        )),
    }
}
