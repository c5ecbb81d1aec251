//! The reasons for passing a request to the origin as it came.

use http::{HeaderName, HeaderValue, Method};
use pingora::http::RequestHeader;

use crate::cache::{Audience, Lookup};
use crate::fields::{SEC_FETCH_DEST, members_of, text};
use crate::observation::Kind;
use crate::proxy::report::Bypass;
use crate::proxy::request::{Request, is_unsafe};

/// Why the request may neither read nor fill the cache.
pub fn reason_to_bypass(head: &RequestHeader, has_body: bool, request: &Request) -> Option<Bypass> {
    let reasons = [
        (
            !matches!(head.method, Method::GET | Method::HEAD),
            Bypass::Method,
        ),
        (!request.settings.cache, Bypass::Disabled),
        (has_body, Bypass::Body),
        (is_unsafe(head), Bypass::Override),
        (
            !head.raw_path_is_utf8() || !request.key.target.as_str().starts_with('/'),
            Bypass::Unusual,
        ),
    ];
    let reasons = reasons
        .into_iter()
        .filter_map(|(applies, reason)| applies.then_some(reason));
    reasons
        .chain(head.headers.iter().filter_map(reason_in_field))
        .min()
}

/// Every hit comes here, and one pass over its fields costs less than looking for each of these.
fn reason_in_field((name, value): (&HeaderName, &HeaderValue)) -> Option<Bypass> {
    let is = |member: &[u8], word: &str| member.eq_ignore_ascii_case(word.as_bytes());
    let mut members = members_of(value);
    match name.as_str() {
        "upgrade" => members
            .any(|protocol| !is(protocol, "h2c"))
            .then_some(Bypass::Stream),
        "accept" => members
            .any(|kind| is(kind, "text/event-stream"))
            .then_some(Bypass::Stream),
        "if-match" | "if-unmodified-since" => Some(Bypass::Precondition),
        // A header that `Connection` names is dropped on the way, yet would count in `Vary`.
        "connection" => {
            let usual = ["close", "keep-alive", "te", "upgrade", "http2-settings"];
            let drops_headers = members.any(|named| !usual.iter().any(|word| is(named, word)));
            drops_headers.then_some(Bypass::Unusual)
        }
        // CGI, PHP and WSGI read `X_Api_Key` as `X-Api-Key`, which no list here would match.
        name => memchr::memchr(b'_', name.as_bytes()).map(|_| Bypass::Unusual),
    }
}

/// Why a miss may not share its fetch with other requests.
pub fn reason_not_to_share(
    head: &RequestHeader,
    request: &Request,
    lookup: &Lookup,
) -> Option<Bypass> {
    // A `HEAD` revalidates a copy, and may need it if the origin fails, but fetches no new one.
    if head.method == Method::HEAD && !matches!(lookup, Lookup::Found(_)) {
        Some(Bypass::Head)
    } else if request.directives.no_store {
        Some(Bypass::NoStore)
    } else if request.audience != Audience::Anonymous {
        Some(Bypass::Personal)
    } else {
        matches!(lookup, Lookup::Uncacheable).then_some(Bypass::Uncacheable)
    }
}

/// Whether the response to a request that is passed may be stored.
pub fn may_store_passed(head: &RequestHeader, reason: Bypass, request: &Request) -> bool {
    match (reason, request.audience) {
        _ if head.method == Method::HEAD => false,
        (Bypass::Uncacheable, _) | (Bypass::Personal, Audience::Authorized) => true,
        // Only an asset could be stored, so what is known to be none is not even considered.
        (Bypass::Personal | Bypass::Cookies, _) => text(&head.headers, SEC_FETCH_DEST)
            .is_none_or(|destination| Kind::of(Some(destination), None, "") == Kind::Asset),
        _ => false,
    }
}
