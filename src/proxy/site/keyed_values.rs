//! The values of keyed cookies and headers that enough visitors have sent for a prefetch to carry them.

use hashlink::LruCache;
use http::header::COOKIE;
use http::{HeaderMap, HeaderName, HeaderValue};
use parking_lot::Mutex;

use crate::cache::cookies::{self, Role};
use crate::cache::stable_digest;
use crate::config;
use crate::fields::cookie_pairs;
use crate::model::Visitors;
use crate::observation::VisitorId;

const MAX_COMBINATIONS: usize = 1024;
/// The most bytes that a request's keyed values may have together.
const MAX_BYTES: usize = 4096;

type Fields = Vec<(HeaderName, HeaderValue)>;

/// By a hash, so that it keeps no value that only one visitor has.
pub struct KeyedValues(Mutex<LruCache<u128, Visitors>>);

impl Default for KeyedValues {
    fn default() -> Self {
        Self(Mutex::new(LruCache::new(MAX_COMBINATIONS)))
    }
}

impl KeyedValues {
    /// The request's keyed cookies and headers, if three visitors have sent just these. A `visitor`
    /// is counted first.
    pub fn common(
        &self,
        site: &config::Site,
        request: &HeaderMap,
        visitor: Option<VisitorId>,
    ) -> Fields {
        let fields = keyed_anywhere(site, request);
        if fields.is_empty()
            || fields.iter().map(|(_, value)| value.len()).sum::<usize>() > MAX_BYTES
        {
            return Fields::new();
        }
        let parts = fields
            .iter()
            .flat_map(|(name, value)| [name.as_ref(), value.as_bytes()]);
        let (id, mut known) = (stable_digest(parts), self.0.lock());
        let mut visitors = known.get(&id).copied().unwrap_or(Visitors::None);
        if let Some(visitor) = visitor {
            visitors.add(visitor);
            known.insert(id, visitors);
        }
        if visitors == Visitors::Three {
            fields
        } else {
            Fields::new()
        }
    }
}

/// What follows a page may be under another rule, so this takes what any rule has in its key.
fn keyed_anywhere(site: &config::Site, request: &HeaderMap) -> Fields {
    let keyings = site.keyings().filter(|keying| keying.has_keyed());
    if keyings.clone().next().is_none() {
        return Fields::new();
    }
    let mut names: Vec<_> = keyings
        .clone()
        .flat_map(|keying| keying.key_headers)
        .collect();
    names.sort_by_key(|name| name.as_str());
    names.dedup();
    let is_keyed = |pair: &&[u8]| {
        keyings
            .clone()
            .any(|keying| Role::of(pair, &keying) == Role::Keyed)
    };
    let cookie = cookies::header_of(cookie_pairs(request).filter(is_keyed));
    let values = |name: &HeaderName| {
        let copied = request
            .get_all(name)
            .iter()
            .filter_map(|v| HeaderValue::from_bytes(v.as_bytes()).ok());
        copied
            .map(|value| (name.clone(), value))
            .collect::<Fields>()
    };
    names
        .into_iter()
        .flat_map(values)
        .chain(cookie.map(|value| (COOKIE, value)))
        .collect()
}
