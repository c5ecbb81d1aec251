//! What is kept from one of Pingora's phases to the next.

use std::sync::Arc;
use std::time::Instant;

use pingora::cache::CacheKey;
use pingora::http::ResponseHeader;
use pingora::{ErrorType::InternalError, OkOrErr, Result};

use super::attempts::Attempts;
use super::fetch::{Fetch, Purpose};
use super::request::Request;
use super::status::{Bypass, Outcome};
use crate::cache::{Fill, Found, Unstorable, Usability};
use crate::observation::Kind;
use crate::prefetch::Fetched;

#[derive(Default)]
pub enum Route {
    /// Foresail answers, or refuses, by itself.
    #[default]
    Own,
    Hit,
    Direct(Bypass),
    /// A subrequest answers, and accounts for the request.
    Relayed,
    /// This is that subrequest.
    Fetch(Arc<Fetch>),
}

pub struct Context {
    pub started: Instant,
    pub request: Option<Arc<Request>>,
    pub route: Route,
    /// Made when the cache is switched on, and handed over when Pingora asks.
    pub cache_key: Option<CacheKey>,
    /// The copy that was looked up, and whether it could be used as it is.
    pub found: Option<(Found, Usability)>,
    /// Present if it came from another node: whether the request waited for that node's fetch.
    pub borrowed: Option<bool>,
    /// Present if the origin's response may be stored.
    pub fill: Option<Arc<Fill>>,
    pub attempts: Attempts,
    /// The origin's answer to a revalidation.
    pub not_modified: Option<ResponseHeader>,
    pub unstorable: Option<Unstorable>,
    /// When the origin's head came, if it gave no length.
    pub open_ended_since: Option<Instant>,
    pub kind: Option<Kind>,
    pub outcome: Option<Outcome>,
    pub fetched: Fetched,
}

impl Context {
    pub fn new() -> Self {
        Self {
            started: Instant::now(),
            request: None,
            route: Route::default(),
            cache_key: None,
            found: None,
            borrowed: None,
            fill: None,
            attempts: Attempts::default(),
            not_modified: None,
            unstorable: None,
            open_ended_since: None,
            kind: None,
            outcome: None,
            fetched: Fetched::default(),
        }
    }

    /// There from the first phase on, unless that refused the request.
    pub fn request(&self) -> Result<Arc<Request>> {
        self.request.clone().or_err(InternalError, "no request")
    }

    pub fn purpose(&self) -> Purpose {
        match &self.route {
            Route::Fetch(fetch) => fetch.purpose,
            _ => Purpose::Visitor,
        }
    }

    /// Lets the other nodes go on, with the copy if this request has stored one.
    pub fn end_claim(&self) {
        if let Route::Fetch(fetch) = &self.route
            && let Some(claim) = fetch.claim.lock().take().filter(|_| self.fetched.sent)
        {
            let stored = self.fill.as_ref().and_then(|fill| fill.stored());
            claim.fetched(stored.cloned(), fetch.purpose == Purpose::Prefetch);
        }
    }

    /// Whether the response is being stored, which lets the relay run ahead of the visitor.
    pub fn set_storing(&self, storing: bool) {
        if let Route::Fetch(fetch) = &self.route {
            fetch.set_storing(storing);
        }
    }
}
