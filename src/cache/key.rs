//! The cache key: site, scheme, host, target, and the headers that change what a URL means.

use std::borrow::Cow;
use std::hash::Hash;
use std::sync::{Arc, LazyLock};

use http::header::{ACCEPT, ACCESS_CONTROL_ALLOW_ORIGIN, ORIGIN};
use http::{HeaderMap, HeaderName, HeaderValue};
use siphasher::sip128::{Hasher128, SipHasher13};
use url::Url;

use super::format::{Format, prefers_data};
use super::keyed::keyed_id;
use super::vary::varies_by;
use crate::config::{self, Keying};
use crate::fields::{X_FORWARDED_HOST, is_ordinary, members};
use crate::target::{Target, host_name, name_matches, name_of};

/// How frameworks ask for a fragment or data at a page's URL, often without sending `Vary`.
#[rustfmt::skip]
const FRAGMENT_HEADERS: &[&str] = &[
    "hx-request", "hx-boosted", "hx-target", "hx-trigger", "hx-trigger-name",
    "hx-history-restore-request", "rsc", "next-router-*", "next-url", "x-nextjs-data",
    "x-middleware-*", "x-requested-with", "turbo-frame", "x-pjax*", "x-inertia*", "x-up-*",
    "x-livewire*", "x-alpine-*", "x-barba", "datastar-request", "x-ic-request",
];

/// Next.js adds this parameter to a page's URL when it asks for a fragment.
const FRAGMENT_PARAM: &str = "_rsc";

/// Whether a trusted proxy's header shapes the URLs in a page, and so belongs in the key.
pub fn is_keyed_forwarding(name: &HeaderName) -> bool {
    matches!(
        name.as_str(),
        "x-forwarded-host" | "x-forwarded-port" | "x-forwarded-prefix"
    )
}

#[derive(Clone, Debug)]
pub struct Key {
    pub site: Arc<str>,
    pub https: bool,
    pub host: Arc<str>,
    pub target: Target,
    /// The request asks for a fragment of the page.
    pub fragment: bool,
    /// The host that a trusted proxy was asked for, if it said.
    public_host: Option<Arc<str>>,
    /// A hash of the site, host and target, which is what a purge names.
    pub(super) resource: u128,
    /// A hash of the scheme, the host as it was spelled, and the keyed headers.
    pub(super) form: u128,
    /// The same without another site's `Origin`, if the request has one.
    open_form: Option<u128>,
    /// A hash of the values of `key_cookies` and `key_headers`, or zero if the request has none.
    pub(super) keyed: u128,
}

impl Key {
    /// `headers` must already be rid of an untrusted client's `X-Forwarded-*`.
    pub fn new(
        site: Arc<str>,
        https: bool,
        host: Arc<str>,
        target: Target,
        headers: &HeaderMap,
        keying: &Keying,
    ) -> Self {
        let public_host: Option<Arc<str>> = members(headers, X_FORWARDED_HOST)
            .next()
            .map(|host| String::from_utf8_lossy(host).to_lowercase().into());
        let keyed = keyed_fields(headers, https, public_host.as_ref().unwrap_or(&host));
        let fragment = keyed.iter().any(|(name, _)| asks_for_fragment(name));
        let is_origin = |(name, _): &&(&str, &[u8])| *name == ORIGIN;
        let open_form = keyed.iter().find(is_origin).map(|_| {
            let others: Vec<_> = keyed.iter().filter(|field| !is_origin(field)).collect();
            digest(&(https, &host, &others))
        });
        Self {
            resource: resource_id(&site, public_host.as_ref().unwrap_or(&host), &target),
            form: digest(&(https, &host, &keyed)),
            open_form,
            keyed: keyed_id(headers, keying),
            site,
            https,
            host,
            target,
            fragment,
            public_host,
        }
    }

    /// The host as the visitor's browser has it, by which purges go.
    pub fn public_host(&self) -> &Arc<str> {
        self.public_host.as_ref().unwrap_or(&self.host)
    }

    /// Equal for requests that differ at most in the headers that `Vary` may name.
    pub fn id(&self) -> u128 {
        copy_id(self, 0)
    }

    /// For a request from another site, the key that it shares with all if the response allows them all.
    pub(super) fn without_origin(&self) -> Option<Self> {
        Some(Self {
            form: self.open_form?,
            open_form: None,
            ..self.clone()
        })
    }

    /// The key of another URL, asked for with the same `headers`. Another rule may hold for it.
    pub fn with_target(&self, target: Target, headers: &HeaderMap, site: &config::Site) -> Self {
        let has_keyed = site.keyings().any(|keying| keying.has_keyed());
        let keying = has_keyed.then(|| site.keying(&site.settings_for(target.path())));
        Self {
            keyed: keyed_id(headers, &keying.unwrap_or_default()),
            resource: resource_id(&self.site, self.public_host(), &target),
            target,
            ..self.clone()
        }
    }

    /// The URL as the visitor's browser has it, which the response's links are relative to.
    pub fn url(&self) -> Option<Url> {
        let scheme = if self.https { "https" } else { "http" };
        let host = self.public_host();
        Url::parse(&format!("{scheme}://{host}{}", self.target)).ok()
    }
}

pub(super) fn asks_for_fragment(name: &str) -> bool {
    FRAGMENT_HEADERS
        .iter()
        .any(|pattern| name_matches(pattern, name))
}

pub(super) fn allows_any_origin(response: &HeaderMap) -> bool {
    response
        .get(ACCESS_CONTROL_ALLOW_ORIGIN)
        .is_some_and(|allowed| allowed == "*")
        && !varies_by(response, &ORIGIN)
}

/// Whether an `Origin` header names the site itself, so that the response needs no CORS headers.
pub fn is_same_origin(origin: &HeaderValue, https: bool, host: &str) -> bool {
    let scheme = if https { "https://" } else { "http://" };
    origin.as_bytes().strip_prefix(scheme.as_bytes()) == Some(host.as_bytes())
}

/// The headers that are part of the key, in order of name. Another site's `Origin` is one, since
/// many origins send CORS headers, and `Vary: Origin`, only when they are asked with it.
pub(super) fn keyed_fields<'a>(
    headers: &'a HeaderMap,
    https: bool,
    host: &str,
) -> Vec<(&'a str, &'a [u8])> {
    let is_keyed = |(name, value): &(&HeaderName, &HeaderValue)| {
        !is_ordinary(name.as_str())
            && (asks_for_fragment(name.as_str())
                || is_keyed_forwarding(name)
                || (*name == ORIGIN && !is_same_origin(value, https, host)))
    };
    let keyed = headers.iter().filter(is_keyed);
    let mut keyed: Vec<_> = keyed
        .map(|(name, value)| (name.as_str(), value.as_bytes()))
        .collect();
    if prefers_data(headers) {
        keyed.extend(members(headers, ACCEPT).map(|member| ("accept", member)));
    }
    keyed.sort_by_key(|(name, _)| *name);
    keyed
}

pub(super) fn resource_id(site: &str, host: &str, target: &Target) -> u128 {
    digest(&(site, plain_host(host), plain_target(target.as_str())))
}

/// A purge ignores the port, since a host's schemes may be served on any port.
pub fn plain_host(host: &str) -> &str {
    let name = host_name(host);
    name.strip_suffix('.').unwrap_or(name)
}

/// A purge of a URL ignores how it is percent-encoded, and covers the fragments of its page.
pub(super) fn plain_target(target: &str) -> Cow<'_, [u8]> {
    let (path, query) = target.split_once('?').unwrap_or((target, ""));
    if !query.contains(FRAGMENT_PARAM) {
        return decoded(target);
    }
    let pairs = query
        .split('&')
        .filter(|pair| name_of(pair) != FRAGMENT_PARAM);
    let query = pairs.collect::<Vec<_>>().join("&");
    let joint = if query.is_empty() { "" } else { "?" };
    decoded(&[path, joint, &query].concat()).into_owned().into()
}

pub(super) fn decoded(target: &str) -> Cow<'_, [u8]> {
    percent_encoding::percent_decode_str(target).into()
}

/// `selection` is a hash of the request's `Vary` values.
pub(super) fn copy_id(key: &Key, selection: u128) -> u128 {
    // These are keyed digests already; rotating them keeps equal ones from cancelling out.
    let target = key.target.as_str();
    let spelling = if target.contains('%') || target.contains(FRAGMENT_PARAM) {
        digest(&key.target)
    } else {
        0
    };
    let keyed = if key.keyed == 0 {
        0
    } else {
        digest(&key.keyed)
    };
    key.resource
        ^ key.form.rotate_left(31)
        ^ selection.rotate_left(62)
        ^ spelling.rotate_left(93)
        ^ keyed
}

/// The id of the copy in `format` that is stored beside the copy `id`.
pub(super) fn format_id(id: u128, format: Option<Format>) -> u128 {
    id ^ format.map_or(0, |format| format as u128 + 1)
}

/// 128 bits under a secret key, so that nobody can craft two requests that share a slot.
pub(super) fn digest(value: &impl Hash) -> u128 {
    static HASHER: LazyLock<SipHasher13> = LazyLock::new(|| {
        let (key0, key1) = crate::secret::random_key();
        SipHasher13::new_with_keys(key0, key1)
    });
    let mut hasher = *HASHER;
    value.hash(&mut hasher);
    hasher.finish128().as_u128()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fields::headers;

    fn key(https: bool, host: &str, target: &str, fields: &[(&'static str, &str)]) -> (u128, u128) {
        let key = Key::new(
            "site".into(),
            https,
            host.into(),
            target.into(),
            &headers(fields),
            &Keying::default(),
        );
        (key.resource, key.form)
    }

    #[test]
    fn requests_share_a_copy_exactly_when_all_their_parts_are_equal() {
        let mut random = fastrand::Rng::with_seed(2);
        // With so few letters, different parts often join into the same text.
        let mut word = || {
            (0..random.usize(..3))
                .map(|_| random.choice(['a', '/', '?']).unwrap())
                .collect::<String>()
        };
        let mut seen = std::collections::HashMap::new();
        for turn in 0..20_000 {
            let parts = (turn % 2 == 0, word(), word(), word(), word());
            let (https, site, host, target, fragment) = parts.clone();
            let key = Key::new(
                site.into(),
                https,
                host.into(),
                target.as_str().into(),
                &headers(&[("rsc", &fragment)]),
                &Keying::default(),
            );
            assert_eq!(
                *seen.entry(copy_id(&key, 0)).or_insert(parts.clone()),
                parts
            );
        }
        let distinct: std::collections::HashSet<_> = seen.values().collect();
        assert_eq!(distinct.len(), seen.len());
    }

    #[test]
    fn every_part_separates_keys_and_other_headers_do_not() {
        let keys = [
            key(false, "a", "/p", &[]),
            key(true, "a", "/p", &[]),
            key(false, "b", "/p", &[]),
            key(false, "a/", "p", &[]),
            key(false, "a", "/p?", &[]),
            key(false, "a", "/p", &[("hx-request", "true")]),
            key(false, "a", "/p", &[("rsc", "true")]),
            key(false, "a", "/p", &[("x-forwarded-host", "b")]),
        ];
        let distinct: std::collections::HashSet<_> = keys.iter().collect();
        assert_eq!(distinct.len(), keys.len());
        assert_eq!(key(false, "a", "/p", &[("accept", "*/*")]), keys[0]);
    }
}
