//! When a stale copy stands in for an origin that fails.

use http::StatusCode;

use crate::cache::Found;
use crate::proxy::request::Request;
use crate::proxy::upstream::FetchError;
use crate::time::Timestamp;

/// Whether `copy` is better than the origin's answer, which is a status or none at all (RFC 5861).
pub fn covers(copy: &Found, request: &Request, answer: Result<StatusCode, &FetchError>) -> bool {
    let freshness = copy.entry.freshness();
    let if_unreachable = freshness
        .stale_if_error
        .max(request.site.config.cache.stale_if_unreachable);
    let allowance = match answer {
        // A web server or a CDN sends these when the application behind it is down.
        Ok(status) if matches!(status.as_u16(), 502..=504 | 520..=527) => if_unreachable,
        Ok(status) if status.is_server_error() => freshness.stale_if_error,
        Err(error) if error.is_the_origins() => if_unreachable,
        _ => return false,
    };
    freshness.allows_stale(Timestamp::now(), allowance)
}

/// Whether `request` gets `copy` in place of the origin's answer.
pub fn stands_in(copy: &Found, request: &Request, answer: Result<StatusCode, &FetchError>) -> bool {
    !request.directives.no_cache && covers(copy, request, answer)
}
