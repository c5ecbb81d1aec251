//! The expired copy that a personal request gets if the origin fails.

use http::StatusCode;
use pingora::{Error, ErrorType, Result};

use crate::cache::{Found, Store};
use crate::proxy::fill::stands_in;
use crate::proxy::hit::send_copy;
use crate::proxy::report::{Outcome, Report};
use crate::proxy::request::Request;
use crate::proxy::response::{Reply, has_begun};
use crate::proxy::upstream::FetchError;
use crate::time::Timestamp;

/// Pingora drops a backend's response only for an error. This one blames nobody.
const REPLACED: ErrorType = ErrorType::Custom("ReplacedByStaleCopy");

pub struct Fallback(pub Found);

impl Fallback {
    /// Fails if the copy is better than a response with this status.
    pub fn check(&self, request: &Request, status: StatusCode) -> Result<()> {
        if stands_in(&self.0, request, Ok(status)) {
            return Err(Error::new_in(REPLACED));
        }
        Ok(())
    }

    /// Drops the copy if this status says that it is gone or forbidden, so that a later failure
    /// cannot bring it back. The answer may be meant for one visitor, so a fresh copy stays.
    pub fn drop_if_withdrawn(&self, store: &Store, status: StatusCode) {
        let is_expired = self.0.entry.freshness().fresh_until() <= Timestamp::now();
        if is_expired && matches!(status.as_u16(), 403 | 404 | 410) {
            store.remove(&self.0);
        }
    }

    /// Sends the copy if it may stand in for `error`. Returns whether it did.
    pub async fn cover(&self, reply: &mut Reply<'_>, error: &Error) -> bool {
        let is_allowed = error.etype() == &REPLACED
            || stands_in(&self.0, reply.request, Err(&FetchError::from(error)));
        if !is_allowed || has_begun(reply.session) {
            return false;
        }
        *reply.report = Report::default();
        // Pingora closes the connection after any error.
        reply.session.set_keepalive(None);
        // Failing to write means that the visitor has gone.
        if send_copy(reply, &self.0, Outcome::Stale).await.is_ok() {
            drop(reply.session.finish_body().await);
        }
        true
    }
}
