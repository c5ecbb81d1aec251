//! Looks on the disk for a copy that is not in memory, under a site's present settings.

use std::task::Poll;

use http::HeaderMap;
use pingora::http::ResponseHeader;

use crate::cache::disk::{Asker, Wanted};
use crate::cache::{Found, Judge, Key, Policy, Store, Timing};
use crate::proxy::request::Request;
use crate::scan;

pub struct Recall<'a> {
    store: &'static Store,
    request: &'a Request,
    wanted: Wanted<'a>,
}

impl<'a> Recall<'a> {
    /// For a visitor's own request.
    pub fn visit(store: &'static Store, request: &'a Request, headers: &'a HeaderMap) -> Self {
        let mut recall = Self::of(store, request, &request.key, headers);
        recall.wanted.asker = if request.is_crawler {
            Asker::Crawler
        } else {
            Asker::Person
        };
        recall
    }

    /// For the copy of `key` that would answer a request like this one. It counts as no use.
    pub fn of(
        store: &'static Store,
        request: &'a Request,
        key: &'a Key,
        headers: &'a HeaderMap,
    ) -> Self {
        let wanted = Wanted {
            key,
            request: headers,
            audience: request.audience,
            asker: Asker::Foresail,
        };
        Self {
            store,
            request,
            wanted,
        }
    }

    pub fn at_once(&self) -> Poll<Option<Found>> {
        self.store.recall_at_once(&self.wanted, self)
    }

    pub fn queued(&self) -> Option<Found> {
        self.store.recall_queued(&self.wanted, self)
    }

    pub async fn read(&self) -> Option<Found> {
        // The future is boxed, or every request would hold room for it.
        self.store.disk()?;
        Box::pin(self.store.recall(&self.wanted, self, false)).await
    }

    /// Brings the copy into memory, unless one is there.
    pub async fn borrow(&self) {
        let Wanted {
            key,
            request,
            audience,
            ..
        } = self.wanted;
        if self.store.disk().is_some()
            && self
                .store
                .lookup(key, request, audience, self.request.arrived)
                .found()
                .is_none()
        {
            Box::pin(self.store.recall(&self.wanted, self, true)).await;
        }
    }
}

impl Judge for Recall<'_> {
    fn policy(&self, head: &ResponseHeader, timing: Timing) -> Option<Policy> {
        self.request
            .site
            .judge_again(self.store, self.wanted.key, head, timing, u64::MAX)
    }

    fn scan(&self) -> Option<scan::Options> {
        self.request.site.scan_options(self.wanted.key)
    }
}
