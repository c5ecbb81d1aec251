//! What became of a request. `Cache-Status`, the metrics and the learner all read this one report.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::Duration;

use http::StatusCode;
use pingora::http::ResponseHeader;
use strum::{EnumIter, IntoStaticStr};

use crate::cache::{Entry, Unstorable, Written};
use crate::fields::content_length;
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
    /// A crawler found the origin full, or the request was past a limit of the operator's. Neither is an error.
    Limited,
    /// The visitor left before the response began, which is no error.
    Abandoned,
    #[default]
    Error,
}

/// Why a request was passed to a backend as it came. Of several reasons, the first here is given.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, EnumIter, IntoStaticStr)]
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
    /// It has cookies that a shared fetch would leave out, and its URL may be a form or a callback.
    Cookies,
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

/// What has become of a response that the cache set out to store.
#[derive(Clone, Copy, Debug, PartialEq, Eq, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Storage {
    /// Its body is still arriving.
    Storing,
    Stored,
    /// A purge or a newer copy came first.
    Superseded,
    /// Its body did not arrive whole.
    Incomplete,
}

impl Storage {
    pub fn of(written: &Written) -> Self {
        match written.kept {
            Some(_) => Self::Stored,
            None => Self::Superseded,
        }
    }

    /// What `head` may say as it goes out. A body with a length has its room already.
    pub fn announced(self, head: &ResponseHeader, is_purged: bool) -> Self {
        match self {
            Self::Storing if is_purged => Self::Superseded,
            Self::Storing if content_length(&head.headers).is_some() => Self::Stored,
            _ => self,
        }
    }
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
    /// The head of the response to the request's own fetch allowed storing it.
    pub has_tried_storing: bool,
    /// Absent if the response was refused, or storing it was not considered.
    pub storage: Option<Storage>,
    pub unstorable: Option<Unstorable>,
    pub response: Option<Summary>,
    /// How long a visitor who is turned away should wait, if that is known.
    pub retry_after: Option<Duration>,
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
            | Self::Limited
            | Self::Abandoned
            | Self::Error => None,
        }
    }
}

impl Report {
    /// Notes that the origin answered this request's own fetch. `None` means that storing was not considered.
    pub fn fetched(&mut self, verdict: Option<Result<Storage, Unstorable>>) {
        self.storage = verdict.and_then(Result::ok);
        self.has_tried_storing = self.storage.is_some();
        self.unstorable = verdict.and_then(Result::err);
        self.outcome = match self.forward {
            Forward::Bypass(_) => Outcome::Bypass,
            _ if self.unstorable.is_some() => Outcome::Uncacheable,
            _ => Outcome::Miss,
        };
    }

    /// Notes why the response was not stored after all, if that came out during its body.
    pub fn refused(&mut self, reason: Unstorable) {
        (self.storage, self.unstorable) = (None, Some(reason));
        if self.outcome == Outcome::Miss {
            self.outcome = Outcome::Uncacheable;
        }
    }

    /// Whether the response comes from the cache, has been stored there, or is on its way in.
    pub fn is_public(&self) -> bool {
        matches!(self.storage, Some(Storage::Storing | Storage::Stored))
            || self.outcome.is_from_cache()
    }

    /// This cache's member of the `Cache-Status` header (RFC 9211).
    pub fn cache_status(&self) -> Cow<'static, str> {
        match self.outcome {
            Outcome::Hit | Outcome::Hinted => HIT.into(),
            Outcome::Prefetched | Outcome::Joined => "Foresail; hit; detail=prefetched".into(),
            Outcome::Shared => "Foresail; hit; detail=fleet".into(),
            Outcome::Collapsed => "Foresail; fwd=uri-miss; collapsed".into(),
            Outcome::Stale => "Foresail; hit; detail=stale".into(),
            Outcome::Revalidated | Outcome::Miss | Outcome::Uncacheable | Outcome::Bypass => {
                self.forwarded().into()
            }
            Outcome::Own
            | Outcome::Declined
            | Outcome::Limited
            | Outcome::Abandoned
            | Outcome::Error => OWN.into(),
        }
    }

    /// The `Cache-Status` of a response to the request's own fetch.
    pub fn forwarded(&self) -> String {
        let (stored, why_not): (_, Option<&str>) = match self.storage {
            Some(Storage::Stored) => ("; stored", None),
            Some(storage) => ("", Some(storage.into())),
            None => ("", self.unstorable.map(Into::into)),
        };
        let (forward, detail) = match self.forward {
            Forward::UriMiss => ("uri-miss", why_not),
            Forward::Stale => ("stale", why_not),
            Forward::Request => ("request", why_not),
            Forward::Bypass(Bypass::Method) => ("method", None),
            Forward::Bypass(Bypass::Head) => ("miss", None),
            Forward::Bypass(reason) => ("bypass", Some(reason.into())),
        };
        let status = match self.outcome {
            Outcome::Revalidated => "; fwd-status=304",
            _ => "",
        };
        let (label, detail) = detail.map_or(("", ""), |detail| ("; detail=", detail));
        ["Foresail; fwd=", forward, status, stored, label, detail].concat()
    }
}
