//! Getting a request to a backend: leasing a worker, and trying another when one fails.

use std::os::fd::RawFd;
use std::sync::Arc;
use std::time::Instant;

use http::header::CONTENT_TYPE;
use http::{Method, StatusCode};
use pingora::connectors::http::v1::Connector;
use pingora::http::{RequestHeader, ResponseHeader};
use pingora::protocols::http::v1::client::HttpSession;
use pingora::proxy::Session;
use pingora::upstreams::peer::HttpPeer;
use pingora::{Error, ErrorSource, ErrorType, Result, RetryType};

use super::context::{Context, Route};
use super::failure::{OVERLOADED, timed_out};
use super::fetch::Purpose;
use super::route::is_unsafe;
use crate::cache::is_endless;
use crate::fields::text;
use crate::observation::Kind;
use crate::origin::{Ask, Failure, Lease, Refusal, describe};

/// A request that breaks one backend may break them all, so it gets only one more.
const MAX_BROKEN_EXCHANGES: usize = 2;

#[derive(Default)]
pub struct Attempts {
    /// Held until the backend has finished its response.
    pub lease: Option<Arc<Lease>>,
    /// Binds the visitor to the backend that answered, if they were not already.
    pub sticky_cookie: Option<String>,
    /// The backends that have failed this request.
    failed: Vec<usize>,
    /// The addresses of the leased backend that could not be reached.
    unreachable: usize,
    broken: usize,
    sent: Option<Instant>,
    answered: bool,
    uploading: bool,
}

/// A request that may have changed something is never sent twice.
pub fn is_resendable(session: &Session) -> bool {
    !is_unsafe(session.req_header()) && !session.retry_buffer_truncated()
}

impl Context {
    /// Keeps a lease that the last attempt left in place.
    pub(super) async fn choose_backend(&mut self) -> Result<HttpPeer> {
        let lease = match (self.attempts.lease.take(), &self.route) {
            (Some(lease), _) => lease,
            (None, Route::Fetch(fetch)) if let Some(lease) = &fetch.lease => Arc::clone(lease),
            (None, _) => Arc::new(self.lease().await?),
        };
        lease.backend().metrics.requests.inc();
        self.fetched.sent = true;
        self.attempts.sent = Some(Instant::now());
        let peer = self
            .attempts
            .lease
            .insert(lease)
            .backend()
            .endpoint
            .peer()
            .await;
        peer.map_err(|error| self.backend_failed(error.into_up(), Failure::Unreachable, true))
    }

    async fn lease(&self) -> Result<Lease> {
        let request = self.request()?;
        let ask = Ask {
            target: &request.key.target,
            address: request.client.address,
            failed: &self.attempts.failed,
            pinned: request.pinned,
        };
        request
            .site
            .pool
            .lease(ask)
            .await
            .map_err(|hit_for_miss| match hit_for_miss {
                Refusal::Exhausted => Error::new_up(ErrorType::ConnectNoRoute),
                Refusal::Overloaded => Error::new_up(OVERLOADED),
            })
    }

    /// An HTTP/1.1 connection to a backend, for use outside Pingora's own loop, and whether it has
    /// been used before.
    pub(super) async fn connect(&mut self, connector: &Connector) -> Result<(HttpSession, bool)> {
        loop {
            let error = match self.choose_backend().await {
                Ok(mut peer) => {
                    peer.options.set_http_version(1, 1);
                    match connector.get_http_session(&peer).await {
                        Ok((mut backend, reused)) => {
                            backend.read_timeout = peer.options.read_timeout;
                            backend.write_timeout = peer.options.write_timeout;
                            return Ok((backend, reused));
                        }
                        Err(error) => self.connect_failed(&peer, error.into_up()),
                    }
                }
                Err(error) => error,
            };
            if !error.retry() {
                return Err(error);
            }
        }
    }

    /// Nothing was sent, so any request may go to the next address or backend.
    pub(super) fn connect_failed(&mut self, peer: &HttpPeer, mut error: Box<Error>) -> Box<Error> {
        let addresses = self
            .attempts
            .lease
            .as_ref()
            .map_or(0, |l| l.backend().endpoint.unreachable(peer));
        self.attempts.unreachable += 1;
        if self.attempts.unreachable < addresses {
            error.set_retry(true);
            return error;
        }
        self.backend_failed(error, Failure::Unreachable, true)
    }

    pub(super) fn connected(
        &mut self,
        connection: RawFd,
        has_upload: bool,
        resendable: bool,
    ) -> Result<()> {
        self.attempts.sent = Some(Instant::now());
        self.attempts.uploading = has_upload;
        if let Some(lease) = self
            .attempts
            .lease
            .as_ref()
            .filter(|_| self.attempts.uploading)
        {
            lease.set_transferring(true);
        }
        let has_others = self.request()?.site.pool.backend_count() > 1;
        // An HTTP/2 connection carries other requests too, which may not be repeatable.
        let lease = self
            .attempts
            .lease
            .as_ref()
            .filter(|lease| !lease.backend().config.http2);
        if let Some(lease) = lease.filter(|_| has_others && resendable) {
            lease.make_movable(connection);
        }
        Ok(())
    }

    pub(super) fn upload_ended(&mut self) {
        let was_uploading = std::mem::take(&mut self.attempts.uploading) && !self.attempts.answered;
        if let Some(lease) = self.attempts.lease.as_ref().filter(|_| was_uploading) {
            lease.set_transferring(false);
        }
    }

    pub(super) fn backend_answered(
        &mut self,
        sent: &RequestHeader,
        head: &ResponseHeader,
    ) -> Result<()> {
        let request = self.request()?;
        self.attempts.answered = true;
        self.fetched.origin_time = self
            .attempts
            .sent
            .map(|sent| sent.elapsed())
            .unwrap_or_default();
        let Some(lease) = &self.attempts.lease else {
            return Ok(());
        };
        let content_type = text(&head.headers, CONTENT_TYPE);
        // Files are often served without a worker, and an upload takes as long as its sender does.
        let comparable = head.status == StatusCode::OK
            && sent.method == Method::GET
            && self.purpose() != Purpose::Read
            && Kind::of(None, content_type, request.key.target.path()) != Kind::Asset;
        lease.answered(head, self.fetched.origin_time, comparable);
        if let Some(name) = request
            .site
            .config
            .sticky_cookie
            .as_ref()
            .filter(|_| request.pinned != Some(lease.index))
        {
            let (token, secure) = (
                &lease.backend().token,
                if request.client.https { "; Secure" } else { "" },
            );
            self.attempts.sticky_cookie = Some(format!(
                "{name}={token}; Path=/; HttpOnly; SameSite=Lax{secure}"
            ));
        }
        // These may stay open for hours, and would soon hold every worker.
        if head.status == StatusCode::SWITCHING_PROTOCOLS || content_type.is_some_and(is_endless) {
            self.attempts.lease = None;
        }
        Ok(())
    }

    pub(super) fn exchange_failed(
        &mut self,
        mut error: Box<Error>,
        reused: bool,
        resendable: bool,
    ) -> Box<Error> {
        if error.esource() != &ErrorSource::Upstream {
            if let Some(lease) = self
                .attempts
                .lease
                .take()
                .filter(|_| !self.attempts.answered)
            {
                lease.abandon();
            }
            error.set_retry(false);
            return error;
        }
        let repeatable = resendable && !self.attempts.answered;
        // A backend may close an idle connection just as it is used, which is no fault of its own.
        if reused && matches!(error.retry, RetryType::ReusedOnly) && !timed_out(&error) {
            self.attempts.lease = None;
            error.set_retry(repeatable);
            return error;
        }
        self.attempts.broken += 1;
        self.backend_failed(
            error,
            Failure::Broken,
            repeatable && self.attempts.broken < MAX_BROKEN_EXCHANGES,
        )
    }

    /// Notes a failure, and marks it for another attempt if `repeatable` and a backend is left.
    fn backend_failed(
        &mut self,
        mut error: Box<Error>,
        failure: Failure,
        repeatable: bool,
    ) -> Box<Error> {
        if let Some(lease) = self.attempts.lease.take() {
            lease.failed(failure, &describe(&error));
            self.attempts.failed.push(lease.index);
        }
        self.attempts.unreachable = 0;
        if let Some(sent) = self.attempts.sent.filter(|_| !self.attempts.answered) {
            self.fetched.origin_time = sent.elapsed();
        }
        let backends = self
            .request
            .as_ref()
            .map_or(0, |request| request.site.pool.backend_count());
        let for_visitor = matches!(self.purpose(), Purpose::Visitor | Purpose::Renewal);
        error.set_retry(repeatable && for_visitor && self.attempts.failed.len() < backends);
        error
    }
}
