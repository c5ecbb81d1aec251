//! The cookies and headers that the operator adds to the key, or takes out of `Vary`.

use http::header::{ACCEPT, ACCEPT_ENCODING, COOKIE, USER_AGENT};
use http::{HeaderMap, HeaderName, HeaderValue};

use super::key::asks_for_fragment;
use super::{Audience, cookies, stable_digest};
use crate::agent::OWN_AGENT;
use crate::config::Keying;

/// Headers that belong to one exchange or one hop, or that Foresail rewrites on the way.
#[rustfmt::skip]
const PARTICULAR: &[&str] = &[
    "host", "origin", "range", "connection", "te", "upgrade", "expect", "via", "forwarded",
    "transfer-encoding", "x-real-ip", "x-forwarded*", "if-*", "content-*",
];

pub fn can_be_keyed(name: &HeaderName, keying: &Keying) -> bool {
    // A request with `_` in a header's name bypasses the cache.
    !name.as_str().contains('_')
        && !Audience::is_identifying(name, keying)
        && !cookies::listed(PARTICULAR, name.as_str())
}

pub fn can_be_ignored(name: &HeaderName, keying: &Keying) -> bool {
    can_be_keyed(name, keying)
        && !asks_for_fragment(name.as_str())
        && !keying.key_headers.contains(name)
}

/// What the origin gets in a header of `ignore_vary`. Any other such header is left out.
pub fn fixed_value(name: &HeaderName) -> Option<HeaderValue> {
    let fixed = [
        (USER_AGENT, OWN_AGENT),
        (ACCEPT, "*/*"),
        (ACCEPT_ENCODING, "identity"),
    ];
    let (_, value) = fixed.into_iter().find(|(known, _)| known == name)?;
    Some(HeaderValue::from_static(value))
}

/// A hash of a request's keyed cookies and headers, equal in every process. It is zero without any.
pub(super) fn keyed_id(request: &HeaderMap, keying: &Keying) -> u128 {
    if !keying.has_keyed() {
        return 0;
    }
    let cookie = cookies::keyed(request, keying);
    let headers = keying.key_headers.iter();
    let headers = headers.flat_map(|name| request.get_all(name).iter().map(move |v| (name, v)));
    let cookie_name = COOKIE;
    let fields = headers.chain(cookie.iter().map(|value| (&cookie_name, value)));
    let parts = fields.flat_map(|(name, value)| [name.as_str().as_bytes(), value.as_bytes()]);
    let mut parts = parts.peekable();
    match parts.peek() {
        Some(_) => stable_digest(parts),
        None => 0,
    }
}
