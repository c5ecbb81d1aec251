//! The fleet's copies in Redis, which this node looks for before it asks the origin.

use std::sync::Arc;

use http::HeaderMap;

use crate::cache::rooms::Room;
use crate::cache::{
    Audience, Found, Freshness, Key, Purpose, Store, Usability, Writer, answers, stable_id,
};
use crate::fleet::{Answer, CopyRequest, Fleet, SharedCopy};
use crate::proxy::request::Request;
use crate::time::Timestamp;

#[derive(Clone)]
pub struct FleetCache {
    pub fleet: Arc<Fleet>,
    pub store: &'static Store,
}

impl FleetCache {
    /// Finds another node's copy for an anonymous request, or else claims the fetch of it.
    pub async fn seek(
        &self,
        request: &Request,
        headers: &HeaderMap,
        purpose: Purpose,
    ) -> Answer<Found> {
        // The future is boxed, or every request would hold room for it.
        Box::pin(self.look(request, &request.key, headers, Some(purpose))).await
    }

    /// Brings another node's fresh copy of `key` into this node's store, if there is one.
    pub async fn borrow(&self, request: &Request, key: &Key, headers: &HeaderMap) {
        let settings = request.site.config.settings_for(key.target.path());
        if request.audience == Audience::Anonymous && settings.cache {
            Box::pin(self.look(request, key, headers, None)).await;
        }
    }

    /// A copy that is found is stored here too. Without a `purpose`, no fetch will follow.
    async fn look(
        &self,
        request: &Request,
        key: &Key,
        headers: &HeaderMap,
        purpose: Option<Purpose>,
    ) -> Answer<Found> {
        if request.directives.no_cache {
            return Answer::Fetch(self.fleet.claim(key, headers));
        }
        let is_awaited = purpose.is_some_and(Purpose::is_awaited);
        let is_enough = |freshness: Freshness| {
            let until = Timestamp::now() + purpose.map(Purpose::lead).unwrap_or_default();
            freshness.usability(until, &request.directives) == Usability::Fresh
        };
        let has_arrived = || {
            let lookup = self
                .store
                .lookup(key, headers, Audience::Anonymous, Timestamp::now());
            lookup
                .found()
                .filter(|found| is_enough(found.entry.freshness()))
        };
        let take = |copy: SharedCopy| {
            let (site, size) = (&request.site, copy.body.len() as u64);
            let max_size = self.store.max_size(Room::Weighing);
            let policy = site.judge_again(self.store, key, &copy.head, copy.timing, max_size)?;
            let is_ours =
                stable_id(key, headers, Audience::Anonymous, policy.vary.names()) == copy.id;
            let suits = answers(key, None, &copy.head.headers, headers);
            (is_ours && suits && is_enough(policy.freshness)).then_some(())?;
            let is_unused =
                (copy.prefetched || !is_awaited) && 2 * size < self.store.max_size(Room::Waiting);
            let room = match purpose.map(|purpose| request.room(purpose)) {
                Some(room @ (Room::Warming(_) | Room::Crawled)) => room,
                _ if is_unused => Room::Waiting,
                _ => Room::Weighing,
            };
            // The fleet knows of any earlier purge, and the writer notices any later one.
            let writer = Writer::new(
                self.store,
                site.destination(key, headers, Audience::Anonymous, room),
            );
            (!self.fleet.is_purged(copy.since, key, &copy.head.headers)).then_some(())?;
            writer.adopt(&copy.head, policy, copy.body)
        };
        let wanted = CopyRequest {
            key,
            request: headers,
            will_fetch: purpose.is_some(),
            will_wait: is_awaited,
        };
        self.fleet.seek(wanted, has_arrived, take).await
    }
}
