//! A response's cache directives: `CDN-Cache-Control` (RFC 9213) if it has a valid one, else
//! `Cache-Control`.

use std::time::Duration;

use http::header::CACHE_CONTROL;
use http::{HeaderMap, HeaderName};
use pingora::cache::cache_control::{CacheControl, DirectiveKey, DirectiveMap, DirectiveValue};
use sfv::{BareItem, ListEntry, Parser};

use super::freshness::seconds;

const TAKE_SECONDS: [&str; 4] = [
    "max-age",
    "s-maxage",
    "stale-while-revalidate",
    "stale-if-error",
];

pub struct Directives {
    control: CacheControl,
    /// The directives came from `CDN-Cache-Control`, and so overrule `Expires` too.
    pub targeted: bool,
}

impl Directives {
    pub fn of(headers: &HeaderMap) -> Self {
        let targeted = targeted(headers);
        let general = || {
            CacheControl::from_headers_named(CACHE_CONTROL.as_str(), headers).map(|c| c.directives)
        };
        Self {
            targeted: targeted.is_some(),
            control: CacheControl {
                directives: targeted.or_else(general).unwrap_or_default(),
                allow_float_seconds: false,
            },
        }
    }

    pub fn has(&self, directive: &str) -> bool {
        self.control.has_key(directive)
    }

    pub fn seconds(&self, directive: &str) -> Option<Duration> {
        seconds(&self.control, directive)
    }

    /// `no-cache` without field names.
    pub fn no_cache(&self) -> bool {
        self.control.no_cache()
    }

    pub fn no_cache_fields(&self) -> impl Iterator<Item = HeaderName> {
        let names = self.control.no_cache_field_names().into_iter().flatten();
        names.filter_map(|name| HeaderName::from_bytes(name).ok())
    }
}

/// A field that is empty, or is not a dictionary of the right types, counts as absent.
fn targeted(headers: &HeaderMap) -> Option<DirectiveMap> {
    let lines: Vec<&[u8]> = headers
        .get_all("cdn-cache-control")
        .iter()
        .map(|v| v.as_bytes())
        .collect();
    let mut directives = DirectiveMap::new();
    for (name, member) in Parser::parse_dictionary(&lines.join(&b", "[..])).ok()? {
        let item = match member {
            ListEntry::Item(item) => Some(item.bare_item),
            ListEntry::InnerList(_) => None,
        };
        let value = match item {
            Some(BareItem::Integer(number)) => Some(number.to_string()),
            _ if TAKE_SECONDS.contains(&name.as_str()) => return None,
            Some(BareItem::Boolean(false)) => continue,
            Some(BareItem::String(fields)) => Some(fields),
            _ => None,
        };
        directives.insert(
            DirectiveKey::from_lowercase_owned(name),
            value.map(|v| DirectiveValue(v.into_bytes())),
        );
    }
    (!directives.is_empty()).then_some(directives)
}
