//! What became of a request. `Cache-Status`, the metrics and the learner all read this one report.

use std::borrow::Cow;
use std::sync::Arc;

use http::StatusCode;
use strum::{EnumIter, IntoStaticStr};

use crate::cache::{Entry, Unstorable};
use crate::observation::{Kind, Served};
use crate::target::Target;

pub const CACHE_STATUS: &str = "Cache-Status";
pub const HIT: &str = "Foresail; hit";
/// The `Cache-Status` of a response that Foresail made itself.
pub const OWN: &str = "Foresail; detail=own";

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, EnumIter, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Outcome {
    Hit,
    /// A copy that another node of the fleet fetched.
    Shared,
    /// The first use of a prefetched copy.
    Prefetched,
    /// The first use of a prefetch that was still under way.
    Joined,
    /// The request shared another visitor's fetch.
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
    /// A request on a hint that was refused, which is no error.
    Declined,
    /// The visitor left before the response began, which is no error.
    Abandoned,
    #[default]
    Error,
}

/// Why a request was passed to a backend as it came.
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

/// Why a request was forwarded to the origin, in the terms of RFC 9211.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Forward {
    #[default]
    UriMiss,
    /// Its copy had expired.
    Stale,
    /// Its directives declined a fresh copy.
    Request,
    Bypass(Bypass),
}

/// A response as it was before any 304 or range was cut from it.
pub struct Summary {
    pub status: StatusCode,
    pub kind: Kind,
    /// Where it redirects to, if that is on the same host.
    pub location: Option<Target>,
}

#[derive(Default)]
pub struct Report {
    pub outcome: Outcome,
    pub forward: Forward,
    /// The origin's response is being stored.
    pub is_storing: bool,
    pub unstorable: Option<Unstorable>,
    pub response: Option<Summary>,
    /// The copy that was served or stored.
    pub entry: Option<Arc<Entry>>,
}

impl Outcome {
    /// Whether the response comes from the cache, and not from a fetch that this request made.
    pub fn is_from_cache(self) -> bool {
        self == Self::Hinted || matches!(self.served(), Some(served) if served != Served::Fetched)
    }

    /// How the learner counts it. The learner is not told of the other outcomes.
    pub fn served(self) -> Option<Served> {
        match self {
            Self::Hit | Self::Shared | Self::Collapsed => Some(Served::Hit),
            Self::Prefetched => Some(Served::Prefetched),
            Self::Joined => Some(Served::Joined),
            Self::Stale => Some(Served::Stale),
            Self::Revalidated | Self::Miss | Self::Uncacheable => Some(Served::Fetched),
            Self::Bypass
            | Self::Own
            | Self::Hinted
            | Self::Declined
            | Self::Abandoned
            | Self::Error => None,
        }
    }
}

impl Report {
    /// Notes that the origin answered this request's own fetch. `None` means that storing was not considered.
    pub fn fetched(&mut self, verdict: Option<Result<(), Unstorable>>) {
        self.is_storing = verdict == Some(Ok(()));
        self.unstorable = verdict.and_then(Result::err);
        self.outcome = match self.forward {
            Forward::Bypass(_) => Outcome::Bypass,
            _ if self.unstorable.is_some() => Outcome::Uncacheable,
            _ => Outcome::Miss,
        };
    }

    /// Notes why the response was not stored after all, if that came out during its body.
    pub fn refused(&mut self, reason: Option<Unstorable>) {
        self.unstorable = reason;
        if self.outcome == Outcome::Miss && reason.is_some() {
            self.outcome = Outcome::Uncacheable;
        }
    }

    /// This cache's member of the `Cache-Status` header (RFC 9211).
    pub fn cache_status(&self) -> Cow<'static, str> {
        match self.outcome {
            Outcome::Hit | Outcome::Hinted => HIT.into(),
            Outcome::Prefetched | Outcome::Joined => "Foresail; hit; detail=prefetched".into(),
            Outcome::Shared => "Foresail; hit; detail=fleet".into(),
            Outcome::Collapsed => "Foresail; fwd=uri-miss; collapsed".into(),
            Outcome::Stale => "Foresail; hit; detail=stale".into(),
            Outcome::Revalidated => self.forwarded("; fwd-status=304").into(),
            Outcome::Miss | Outcome::Uncacheable | Outcome::Bypass => self.forwarded("").into(),
            Outcome::Own | Outcome::Declined | Outcome::Abandoned | Outcome::Error => OWN.into(),
        }
    }

    fn forwarded(&self, status: &str) -> String {
        let unstorable: Option<&str> = self.unstorable.map(Into::into);
        let (forward, detail) = match self.forward {
            Forward::UriMiss => ("uri-miss", unstorable),
            Forward::Stale => ("stale", unstorable),
            Forward::Request => ("request", unstorable),
            Forward::Bypass(Bypass::Method) => ("method", None),
            Forward::Bypass(Bypass::Head) => ("miss", None),
            Forward::Bypass(reason) => ("bypass", Some(reason.into())),
        };
        let stored = if self.is_storing { "; stored" } else { "" };
        let (label, detail) = detail.map_or(("", ""), |detail| ("; detail=", detail));
        ["Foresail; fwd=", forward, status, stored, label, detail].concat()
    }
}
