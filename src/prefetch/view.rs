//! The cache as a planner sees it.

use std::cell::RefCell;
use std::sync::Arc;
use std::time::Duration;

use http::header::USER_AGENT;
use http::{HeaderMap, HeaderValue};
use tokio_util::either::Either;

use crate::agent::OWN_AGENT;
use crate::cache::rooms::Worth;
use crate::cache::{Audience, Found, Key, Store};
use crate::config::{self, Keying};
use crate::observation::{CopyInfo, Variant};
use crate::planner::{CacheView, WarmCache};
use crate::target::Target;
use crate::time::Timestamp;

/// The headers of a prefetch. The visitor's user agent is among them only if the site varies by it.
pub fn request_headers(variant: &Variant) -> HeaderMap {
    let mut headers: HeaderMap = variant.headers.iter().cloned().collect();
    headers
        .entry(USER_AGENT)
        .or_insert(HeaderValue::from_static(OWN_AGENT));
    headers.insert("sec-purpose", HeaderValue::from_static("prefetch"));
    headers
}

pub struct View {
    pub store: &'static Store,
    pub config: Arc<config::Site>,
    /// Caches the last variant's headers and key, since all candidates of one view share them.
    last: RefCell<Option<(Variant, HeaderMap, Key)>>,
}

impl View {
    pub fn new(store: &'static Store, config: Arc<config::Site>) -> Self {
        Self {
            store,
            config,
            last: RefCell::default(),
        }
    }

    /// The copy in memory, or else what is known of the one on the disk.
    fn find(&self, target: &Target, variant: &Variant) -> Option<Either<Found, CopyInfo>> {
        let mut last = self.last.borrow_mut();
        last.take_if(|(known, ..)| known != variant);
        let (_, headers, key) = last.get_or_insert_with(|| {
            let headers = request_headers(variant);
            let (site, host) = (
                self.config.name.as_str().into(),
                variant.host.as_ref().into(),
            );
            let key = Key::new(
                site,
                variant.https,
                host,
                target.clone(),
                &headers,
                &Keying::default(),
            );
            (variant.clone(), headers, key)
        });
        let key = key.with_target(target.clone(), headers, &self.config);
        let now = Timestamp::now();
        let found = (self.store.lookup(&key, headers, Audience::Anonymous, now)).found();
        found
            .map(Either::Left)
            .or_else(|| self.store.disk()?.info(&key, headers).map(Either::Right))
    }
}

impl CacheView for View {
    fn fresh_until(&self, target: &Target, variant: &Variant) -> Option<Timestamp> {
        Some(match self.find(target, variant)? {
            Either::Left(found) => found.entry.freshness().fresh_until(),
            Either::Right(copy) => copy.fresh_until,
        })
    }
}

impl WarmCache for View {
    fn copy(&self, target: &Target, variant: &Variant) -> Option<CopyInfo> {
        match self.find(target, variant)? {
            Either::Left(found) => found.entry.info(),
            Either::Right(copy) => Some(copy),
        }
    }

    fn has_room(&self, size: u64, worth: Worth) -> bool {
        self.store.has_room_to_warm(size, worth)
    }

    fn release_idle(&self, idle: Duration) {
        let store = self.store;
        rayon::spawn(move || store.release_idle(idle));
    }
}
