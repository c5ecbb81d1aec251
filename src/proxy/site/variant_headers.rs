//! The request headers that select a site's variants, which a prefetch repeats.

use std::sync::Arc;

use arc_swap::ArcSwap;
use http::header::{ACCEPT, ACCEPT_ENCODING, ACCEPT_LANGUAGE};
use http::{HeaderMap, HeaderName, HeaderValue};

use super::keyed_values::KeyedValues;
use crate::cache::{Key, is_keyed_forwarding, prefers_data};
use crate::config;
use crate::fields::members;
use crate::observation::{Variant, VisitorId};

/// The variant headers of every site. Those that its responses name in `Vary` are added.
const NEGOTIATION: [HeaderName; 3] = [ACCEPT, ACCEPT_ENCODING, ACCEPT_LANGUAGE];
const MAX_VARIANT_HEADERS: usize = 16;
const MAX_VARIANT_VALUE_BYTES: usize = 512;

/// How browsers and frameworks mark a request that no person has made yet.
pub const SPECULATIVE: [&str; 8] = [
    "sec-purpose",
    "purpose",
    "x-purpose",
    "x-moz",
    "x-sec-purpose",
    "next-router-prefetch",
    "next-router-segment-prefetch",
    "x-middleware-prefetch",
];

pub struct VariantHeaders {
    names: ArcSwap<Vec<HeaderName>>,
    keyed: KeyedValues,
}

impl Default for VariantHeaders {
    fn default() -> Self {
        Self {
            names: ArcSwap::from_pointee(NEGOTIATION.into()),
            keyed: KeyedValues::default(),
        }
    }
}

impl VariantHeaders {
    pub fn note_vary(&self, names: &[HeaderName]) {
        let known = self.names.load();
        let mut new = names
            .iter()
            .filter(|name| !known.contains(name) && is_repeatable(name))
            .peekable();
        if known.len() < MAX_VARIANT_HEADERS && new.peek().is_some() {
            let all = known.iter().chain(new).take(MAX_VARIANT_HEADERS).cloned();
            self.names.store(Arc::new(all.collect()));
        }
    }

    /// The variant that a request asks for. Values are copied, since the parsed ones keep the
    /// whole request in memory, with its cookies. A `visitor` counts towards its keyed values.
    pub fn variant(
        &self,
        site: &config::Site,
        key: &Key,
        headers: &HeaderMap,
        visitor: Option<VisitorId>,
    ) -> Variant {
        let wanted = self.names.load();
        let is_keyed = |name| {
            site.keyings()
                .any(|keying| keying.key_headers.contains(name))
        };
        // Turbo asks for a stream or else a page. What follows that page is asked for as usual.
        let is_one_off =
            prefers_data(headers) && members(headers, ACCEPT).any(|kind| kind == b"text/html");
        let repeated = headers
            .iter()
            .filter(|(name, _)| !(is_one_off && *name == ACCEPT));
        let repeated = repeated.filter(|(name, value)| {
            (wanted.contains(name) || is_keyed_forwarding(name))
                && !is_keyed(*name)
                && value.len() <= MAX_VARIANT_VALUE_BYTES
        });
        let copied = |(name, value): (&HeaderName, &HeaderValue)| {
            Some((
                name.clone(),
                HeaderValue::from_bytes(value.as_bytes()).ok()?,
            ))
        };
        Variant {
            https: key.https,
            host: key.host.as_ref().into(),
            headers: repeated
                .filter_map(copied)
                .take(2 * MAX_VARIANT_HEADERS)
                .chain(self.keyed.common(site, headers, visitor))
                .collect(),
        }
    }
}

/// Whether a header describes the visitor's device or preferences, and not this one request.
/// Credentials are not listed, since a request that has one is never observed.
fn is_repeatable(name: &HeaderName) -> bool {
    let name = name.as_str();
    let of_request = [
        "if-",
        "content-",
        "x-forwarded",
        "sec-fetch-",
        "access-control-",
        "next-",
        "hx-",
    ];
    let particular = [
        "cookie",
        "host",
        "referer",
        "origin",
        "range",
        "connection",
        "transfer-encoding",
        "te",
        "upgrade",
        "expect",
        "cache-control",
        "pragma",
        "forwarded",
        "via",
        "x-real-ip",
        "x-client-ip",
        "true-client-ip",
        "cf-connecting-ip",
        "fastly-client-ip",
    ];
    !(of_request.iter().any(|prefix| name.starts_with(prefix))
        || particular.contains(&name)
        || SPECULATIVE.contains(&name))
}
