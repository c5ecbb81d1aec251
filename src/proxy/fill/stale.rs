//! When a stale copy stands in for an origin that fails.

use http::StatusCode;

use crate::cache::Found;
use crate::proxy::request::Request;
use crate::proxy::upstream::FetchError;
use crate::time::Timestamp;

/// Whether `copy` is better than a response with this status (RFC 5861).
pub fn covers_status(copy: &Found, status: StatusCode) -> bool {
    let freshness = copy.entry.freshness();
    status.is_server_error() && freshness.allows_stale(Timestamp::now(), freshness.stale_if_error)
}

/// Whether `request` gets `copy`, when the origin has answered with a status or not at all.
pub fn stands_in(copy: &Found, request: &Request, answer: Result<StatusCode, &FetchError>) -> bool {
    let freshness = copy.entry.freshness();
    let allowance = freshness
        .stale_if_error
        .max(request.site.config.cache.stale_if_unreachable);
    !request.directives.no_cache
        && match answer {
            Ok(status) => covers_status(copy, status),
            Err(error) => {
                error.is_the_origins() && freshness.allows_stale(Timestamp::now(), allowance)
            }
        }
}
