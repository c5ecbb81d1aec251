//! The cache as a planner sees it.

use std::cell::RefCell;
use std::sync::Arc;

use http::header::USER_AGENT;
use http::{HeaderMap, HeaderValue};

use crate::cache::{Audience, Key, Lookup, Store};
use crate::observation::Variant;
use crate::planner::CacheView;
use crate::target::Target;
use crate::time::Timestamp;

const OWN_AGENT: &str = concat!(
    "Mozilla/5.0 (compatible; Foresail/",
    env!("CARGO_PKG_VERSION"),
    ")"
);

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
    site: Arc<str>,
    /// Caches the last variant's headers and key, since all candidates of one view share them.
    last: RefCell<Option<(Variant, HeaderMap, Key)>>,
}

impl View {
    pub fn new(store: &'static Store, site: &str) -> Self {
        Self {
            store,
            site: site.into(),
            last: RefCell::default(),
        }
    }
}

impl CacheView for View {
    fn fresh_until(&self, target: &Target, variant: &Variant) -> Option<Timestamp> {
        let mut last = self.last.borrow_mut();
        last.take_if(|(known, ..)| known != variant);
        let (_, headers, key) = last.get_or_insert_with(|| {
            let headers = request_headers(variant);
            let (site, host) = (Arc::clone(&self.site), variant.host.as_ref().into());
            let key = Key::new(site, variant.https, host, target.clone(), &headers);
            (variant.clone(), headers, key)
        });
        let key = key.with_target(target.clone());
        let now = Timestamp::now();
        match self.store.lookup(&key, headers, Audience::Anonymous, now) {
            Lookup::Found(found) => Some(found.entry.freshness().fresh_until()),
            Lookup::Missing | Lookup::Uncacheable => None,
        }
    }
}
