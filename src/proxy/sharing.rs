//! The proxy as a node of a fleet: asking the others before the origin, and acting on their word.

use std::sync::Arc;
use std::time::Duration;

use http::HeaderMap;

use super::Proxy;
use super::request::Request;
use crate::cache::rooms::Room;
use crate::cache::{
    Audience, Exchange, Fill, Found, Freshness, Key, Lookup, Order, Policy, Purge, Store,
    Usability, stable_id,
};
use crate::fleet::{Answer, Borrowed, Fleet, Heard, Node, Wanted};
use crate::origin::Pool;
use crate::time::Timestamp;

/// Why an anonymous request that this node's memory cannot answer turns to the fleet.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Need {
    Visitor,
    /// Nobody waits. A copy will do if it stays fresh for this long.
    Ahead(Duration),
    /// The origin is not to be asked.
    CopyOnly,
}

pub struct Sharing {
    pub fleet: Arc<Fleet>,
    pub store: &'static Store,
}

impl Sharing {
    /// A copy that is found is in this node's store from then on. `key` is the request's own, or
    /// that of another URL asked for in the same way.
    pub async fn seek(
        &self,
        request: &Request,
        key: &Key,
        headers: &HeaderMap,
        need: Need,
    ) -> Answer<Found> {
        if request.directives.no_cache {
            return Answer::Fetch(self.fleet.claim(key, headers));
        }
        let is_enough = |freshness: Freshness| {
            let until = Timestamp::now()
                + if let Need::Ahead(lead) = need {
                    lead
                } else {
                    Duration::ZERO
                };
            freshness.usability(until, &request.directives) == Usability::Fresh
        };
        let has_arrived =
            || match self
                .store
                .lookup(key, headers, Audience::Anonymous, Timestamp::now())
            {
                Lookup::Found(found) => is_enough(found.entry.freshness()).then_some(found),
                _ => None,
            };
        let take = |copy: Borrowed| {
            let (site, size) = (&request.site, copy.body.len() as u64);
            let exchange = Exchange {
                audience: Audience::Anonymous,
                default_ttl: site.config.settings_for(key.target.path()).default_ttl,
                max_size: self.store.max_size(Room::Weighing),
                compress: site.config.cache.compress,
                received: copy.received,
                date: copy.date,
                origin_time: copy.origin_time,
            };
            let mut policy = Policy::of(copy.head.status, &copy.head.headers, &exchange).ok()?;
            policy.freshness.initial_age = copy.initial_age;
            policy.freshness.lifetime = policy.freshness.lifetime.min(copy.lifetime);
            let is_ours =
                stable_id(key, headers, Audience::Anonymous, policy.vary.names()) == copy.id;
            (is_ours && is_enough(policy.freshness)).then_some(())?;
            site.note_vary(policy.vary.names());
            let is_unused = (copy.prefetched || need != Need::Visitor)
                && 2 * size < self.store.max_size(Room::Waiting);
            let order = Order {
                key: key.clone(),
                request: headers.clone(),
                audience: Audience::Anonymous,
                room: if is_unused {
                    Room::Waiting
                } else {
                    Room::Weighing
                },
                scan: site.scan_for(key),
                has_reader: false,
            };
            // A purge is either known to the fleet by now, or comes to the store after this.
            let fill = Fill::new(self.store, order);
            (!self.fleet.is_purged(copy.since, key, &copy.head.headers)).then_some(())?;
            fill.adopt(&copy.head, policy, copy.body)
        };
        let wanted = Wanted {
            key,
            request: headers,
            will_fetch: need != Need::CopyOnly,
            will_wait: need == Need::Visitor,
        };
        self.fleet.seek(wanted, has_arrived, take).await
    }
}

impl Proxy {
    pub fn fleet(&self) -> Option<&Arc<Fleet>> {
        self.subrequests
            .sharing
            .as_ref()
            .map(|sharing| &sharing.fleet)
    }

    /// Brings a fresh copy that another node has fetched into this node's store, if there is one.
    pub(super) async fn borrow(&self, request: &Request, key: &Key, headers: &HeaderMap) {
        let is_allowed = request.audience == Audience::Anonymous
            && request.site.config.settings_for(key.target.path()).cache;
        if let Some(sharing) = self.subrequests.sharing.as_ref().filter(|_| is_allowed) {
            Box::pin(sharing.seek(request, key, headers, Need::CopyOnly)).await;
        }
    }
}

impl Node for Proxy {
    fn purge(&self, purge: &Purge) {
        if let Some(site) = self.live().sites.named(&purge.site) {
            self.purge_here(site, purge);
        }
    }

    fn pools(&self) -> Vec<(Arc<str>, Arc<Pool>)> {
        let live = self.live.load();
        live.sites
            .iter()
            .map(|site| (Arc::clone(&site.name), Arc::clone(&site.pool)))
            .collect()
    }

    fn hear(&self, site: &str, news: Heard) {
        if let Some(site) = self.live.load().sites.named(site) {
            self.observer.heard(site.id, news);
        }
    }
}
