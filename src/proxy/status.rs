//! How a request was answered, for metrics and for `Cache-Status` (RFC 9211).

use pingora::cache::{CachePhase, HttpCache};
use strum::{EnumIter, IntoStaticStr};

use super::context::{Context, Route};
use super::fetch::Purpose;
use crate::cache::{Store, Usability};
use crate::observation::Served;

pub const HIT: &str = "Foresail; hit";
/// The `Cache-Status` of a response that Foresail made itself.
pub const OWN: &str = "Foresail; detail=own";

#[derive(Clone, Copy, Debug, PartialEq, Eq, EnumIter, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Outcome {
    Hit,
    /// A copy that another node of the fleet fetched.
    Shared,
    /// The first use of a prefetched copy.
    Prefetched,
    /// The same, after waiting for it.
    Joined,
    /// Waited for another visitor's fetch.
    Collapsed,
    Stale,
    Revalidated,
    Miss,
    Uncacheable,
    Bypass,
    /// A redirect to HTTPS, a page's hints, or the answer to a purge.
    Own,
    /// A copy that a browser fetched on a hint.
    Hinted,
    /// The refusal of one, which is no error.
    Declined,
    Error,
}

/// Why a request went direct to a backend.
#[derive(Clone, Copy, Debug, PartialEq, Eq, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Bypass {
    Method,
    Disabled,
    Stream,
    Body,
    Override,
    Precondition,
    Unusual,
    Head,
    NoStore,
    Personal,
    /// The URL's last response could not be stored.
    Uncacheable,
}

impl Outcome {
    /// Judges a response that is about to be sent. A visitor's use of a copy promotes it.
    pub fn decide(cache: &HttpCache, ctx: &Context, store: &Store, may_promote: bool) -> Self {
        match (cache.phase(), &ctx.found, &ctx.route) {
            // It is used, and promoted, only when it is opened.
            _ if ctx.request.as_ref().is_some_and(|request| request.hinted) => Self::Hinted,
            (CachePhase::Hit, Some((found, Usability::Fresh)), _) => {
                let promote = may_promote && ctx.purpose() == Purpose::Visitor;
                match (
                    promote && store.promote(found),
                    cache.lock_duration().is_some() || ctx.borrowed == Some(true),
                ) {
                    (true, false) => Self::Prefetched,
                    (true, true) => Self::Joined,
                    (false, false) if ctx.borrowed.is_some() => Self::Shared,
                    (false, false) => Self::Hit,
                    (false, true) => Self::Collapsed,
                }
            }
            (CachePhase::Hit | CachePhase::Stale | CachePhase::StaleUpdating, ..) => Self::Stale,
            (CachePhase::Revalidated | CachePhase::RevalidatedNoCache(_), ..) => Self::Revalidated,
            (.., Route::Direct(reason)) if *reason != Bypass::Uncacheable => Self::Bypass,
            (CachePhase::Miss | CachePhase::Expired, ..) => Self::Miss,
            _ if ctx.unstorable.is_some() => Self::Uncacheable,
            _ => Self::Miss,
        }
    }

    /// Whether the response is a stored copy that the origin has not just vouched for.
    pub fn is_from_cache(self) -> bool {
        self == Self::Hinted || matches!(self.served(), Some(served) if served != Served::Fetched)
    }

    /// `None` for what the learner is not told.
    pub fn served(self) -> Option<Served> {
        match self {
            Self::Hit | Self::Shared | Self::Collapsed => Some(Served::Hit),
            Self::Prefetched => Some(Served::Prefetched),
            Self::Joined => Some(Served::Joined),
            Self::Stale => Some(Served::Stale),
            Self::Revalidated | Self::Miss | Self::Uncacheable => Some(Served::Fetched),
            Self::Bypass | Self::Own | Self::Hinted | Self::Declined | Self::Error => None,
        }
    }

    pub fn cache_status(self, cache: &HttpCache, ctx: &Context) -> String {
        let forward = match (&ctx.route, &ctx.found) {
            (Route::Direct(Bypass::Method), _) => "method",
            (Route::Direct(Bypass::Head), _) => "miss",
            (Route::Direct(reason), _) if *reason != Bypass::Uncacheable => "bypass",
            (_, Some((_, Usability::Declined))) => "request",
            (_, Some(_)) => "stale",
            (_, None) => "uri-miss",
        };
        let stored = matches!(
            cache.phase(),
            CachePhase::Miss | CachePhase::Expired | CachePhase::Revalidated
        );
        let stored = if stored { "; stored" } else { "" };
        let detail: Option<&str> = match (&ctx.route, forward) {
            (Route::Direct(reason), "bypass") => Some(reason.into()),
            _ => ctx.unstorable.map(Into::into),
        };
        let detail = detail
            .map(|detail| format!("; detail={detail}"))
            .unwrap_or_default();
        match self {
            Self::Hit | Self::Hinted => HIT.into(),
            Self::Prefetched | Self::Joined => "Foresail; hit; detail=prefetched".into(),
            Self::Shared => "Foresail; hit; detail=fleet".into(),
            Self::Collapsed => "Foresail; fwd=uri-miss; collapsed".into(),
            Self::Stale => "Foresail; hit; detail=stale".into(),
            Self::Revalidated => format!("Foresail; fwd={forward}; fwd-status=304{stored}{detail}"),
            Self::Miss | Self::Uncacheable | Self::Bypass => {
                format!("Foresail; fwd={forward}{stored}{detail}")
            }
            Self::Own | Self::Declined | Self::Error => OWN.into(),
        }
    }
}
