//! The routing decision. It is made once for each request, and does no I/O.

mod bypass;

use pingora::http::RequestHeader;

use super::report::Bypass;
use super::request::{Request, is_purge};
use crate::acme::CHALLENGE_PATH;
use crate::cache::{Audience, Found, Lookup, Usability};
pub use bypass::may_store_passed;
use bypass::{reason_not_to_share, reason_to_bypass};

pub enum Route {
    /// A copy answers the request. A stale one is also renewed in the background.
    Hit {
        found: Found,
        is_stale: bool,
    },
    /// The disk may have a copy, and the route is decided again once that is known.
    Disk,
    /// The request starts or joins the one fetch of its copy. It keeps the copy that it could not
    /// use, for revalidation and in case the origin fails.
    Fill(Option<Found>),
    /// Pingora proxies the request as it came. A personal one keeps the copy that it could not
    /// use, in case the origin fails.
    Pass(Bypass, Option<Found>),
    Own(Own),
}

/// The requests that Foresail answers itself. None of them reaches the origin.
pub enum Own {
    Purge,
    HttpsRedirect,
    /// The answer to an ACME authority's challenge.
    Challenge(String),
    /// A request under the path that is reserved for hints.
    Rules,
    /// A browser acts on a hint, and gets a public copy or a refusal.
    Hinted {
        may_use_cache: bool,
    },
    /// The request said `only-if-cached`, and there is no copy.
    NotCached,
}

/// `lookup` is called only if the request may use the cache.
pub fn decide(
    head: &RequestHeader,
    has_body: bool,
    request: &Request,
    lookup: impl FnOnce() -> Lookup,
) -> Route {
    if is_purge(&head.method) {
        return Route::Own(Own::Purge);
    } else if needs_https(request) {
        return Route::Own(Own::HttpsRedirect);
    } else if is_reserved(request) {
        return Route::Own(Own::Rules);
    }
    let bypass = reason_to_bypass(head, has_body, request);
    if request.hinted {
        let may_use_cache = bypass.is_none();
        return Route::Own(Own::Hinted { may_use_cache });
    } else if let Some(reason) = bypass {
        return Route::Pass(reason, None);
    }
    let lookup = lookup();
    let Lookup::Found(found) = lookup else {
        return miss(head, request, lookup);
    };
    match found
        .entry
        .freshness()
        .usability(request.arrived, &request.directives)
    {
        Usability::Fresh => Route::Hit {
            found,
            is_stale: false,
        },
        Usability::Stale if is_renewable(&found, request) => Route::Hit {
            found,
            is_stale: true,
        },
        _ => miss(head, request, Lookup::Found(found)),
    }
}

/// The route of a request that may use the cache, but that no copy answers.
pub fn miss(head: &RequestHeader, request: &Request, lookup: Lookup) -> Route {
    if request.directives.only_if_cached {
        return Route::Own(Own::NotCached);
    }
    match reason_not_to_share(head, request, &lookup) {
        Some(Bypass::Personal) => Route::Pass(Bypass::Personal, lookup.found()),
        Some(reason) => Route::Pass(reason, None),
        None => Route::Fill(lookup.found()),
    }
}

/// Only an anonymous request may be sent in the background, so it must ask for the same copy. What
/// is asked for with `Authorization` is seldom given without it.
fn is_renewable(found: &Found, request: &Request) -> bool {
    let is_identifying = |name| Audience::is_identifying(name, &request.keying());
    match request.audience {
        Audience::Anonymous => true,
        Audience::Personal { authorized: false } => {
            !found.entry.policy.vary.names().iter().any(is_identifying)
        }
        Audience::Personal { authorized: true } | Audience::Authorized => false,
    }
}

/// Certificate authorities check their path before a site has a certificate.
fn needs_https(request: &Request) -> bool {
    let path = request.key.target.path();
    request.settings.redirect_to_https
        && !request.client.https
        && path.starts_with('/')
        && !path.starts_with(CHALLENGE_PATH)
}

fn is_reserved(request: &Request) -> bool {
    let config = &request.site.config;
    config.gives_hints() && request.key.target.as_str().starts_with(&config.hints.path)
}
