//! One request's attempts on the backends: leasing a worker, and trying another when one fails.

use std::os::fd::RawFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use http::header::{CONTENT_LENGTH, CONTENT_TYPE, TRANSFER_ENCODING};
use http::{Method, StatusCode, Version};
use pingora::connectors::http::v1::Connector;
use pingora::http::{RequestHeader, ResponseHeader};
use pingora::protocols::http::v1::client::HttpSession;
use pingora::proxy::Session;
use pingora::upstreams::peer::HttpPeer;
use pingora::{Error, ErrorSource, ErrorType, Result, RetryType};

use super::failure::{NONE_TO_SPARE, OVERLOADED, timed_out};
use super::messages::accept_response;
use super::own_name::replace_own_name;
use crate::cache::{Purpose, is_endless};
use crate::fields::text;
use crate::observation::Kind;
use crate::origin::{Failure, Lease, LeaseError, LeaseRequest, Line, Priority, describe};
use crate::proxy::request::{Request, is_unsafe};

/// A request that breaks one backend may break them all, so it gets only one more attempt.
const MAX_BROKEN_EXCHANGES: usize = 2;
/// An HTTP/2 backend that turns a request away more often than this has failed it.
const MAX_UNPROCESSED: usize = 4;

pub struct Attempts {
    pub request: Arc<Request>,
    purpose: Purpose,
    /// The worker is held until the backend has finished its response.
    lease: Option<Arc<Lease>>,
    /// The only worker that the request may use, if it was given an idle one.
    only_lease: Option<Arc<Lease>>,
    /// The backends that have failed this request.
    failed: Vec<usize>,
    /// How many addresses of the leased backend could not be reached.
    unreachable: usize,
    broken: usize,
    unprocessed: usize,
    sent: Instant,
    answered: bool,
    uploading: bool,
    /// Set once the request cannot afford a connection that the backend is about to close.
    needs_fresh_connection: bool,
}

/// What is known of a response besides its head.
#[derive(Clone)]
pub struct Arrival {
    /// The time from sending the request to receiving the head.
    pub origin_time: Duration,
    /// The body ends when the connection closes, which looks the same if the backend dies.
    pub ends_at_close: bool,
    /// Binds the visitor to the backend that answered, if they were not bound to it already.
    pub sticky_cookie: Option<String>,
}

/// A request that may have changed something is never sent twice.
pub fn is_resendable(session: &Session) -> bool {
    !is_unsafe(session.req_header()) && !session.retry_buffer_truncated()
}

/// Waits in the site's queue for a worker of a backend that has not `failed`.
pub async fn lease(request: &Request, failed: &[usize]) -> Result<Arc<Lease>> {
    lease_in(
        request.line(),
        request.site.config.queue.timeout,
        request,
        failed,
    )
    .await
}

/// The same in another line than the request's own, or for another time.
pub async fn lease_in(
    line: Line,
    patience: Duration,
    request: &Request,
    failed: &[usize],
) -> Result<Arc<Lease>> {
    let ask = LeaseRequest {
        target: &request.key.target,
        line,
        patience,
        failed,
        pinned: request.pinned,
    };
    match request.site.pool.lease(ask).await {
        Ok(lease) => Ok(Arc::new(lease)),
        Err(LeaseError::Exhausted) => Err(Error::new_up(ErrorType::ConnectNoRoute)),
        Err(LeaseError::Overloaded) if line.priority == Priority::Crawler => {
            Err(Error::new_up(NONE_TO_SPARE))
        }
        Err(LeaseError::Overloaded) => Err(Error::new_up(OVERLOADED)),
    }
}

impl Attempts {
    /// The first attempt uses `lease`, if there is one.
    pub fn new(request: Arc<Request>, purpose: Purpose, lease: Option<Arc<Lease>>) -> Self {
        Self {
            request,
            purpose,
            only_lease: lease.clone().filter(|_| purpose.uses_idle_worker()),
            lease,
            failed: Vec::new(),
            unreachable: 0,
            broken: 0,
            unprocessed: 0,
            sent: Instant::now(),
            answered: false,
            uploading: false,
            needs_fresh_connection: false,
        }
    }

    /// For a request that cannot be sent twice.
    pub fn avoid_idle_connections(&mut self) {
        self.needs_fresh_connection = true;
    }

    /// Waits for a worker, unless the last attempt left its lease in place.
    pub async fn take_worker(&mut self) -> Result<Arc<Lease>> {
        let lease = match self.lease.take().or_else(|| self.only_lease.clone()) {
            Some(lease) => lease,
            None => lease(&self.request, &self.failed).await?,
        };
        Ok(Arc::clone(self.lease.insert(lease)))
    }

    pub async fn choose_backend(&mut self) -> Result<HttpPeer> {
        let lease = self.take_worker().await?;
        lease.begin_request();
        let endpoint = &lease.backend().endpoint;
        let peer = if self.needs_fresh_connection {
            endpoint.fresh_peer().await
        } else {
            endpoint.peer().await
        };
        peer.map_err(|error| self.backend_failed(error.into_up(), Failure::Unreachable, true))
    }

    /// An HTTP/1.1 connection to a backend, for use outside Pingora's own loop.
    pub async fn connect(&mut self, connector: &Connector) -> Result<HttpSession> {
        loop {
            let error = match self.choose_backend().await {
                Ok(mut peer) => {
                    peer.options.set_http_version(1, 1);
                    match connector.get_http_session(&peer).await {
                        Ok((mut backend, _)) => {
                            backend.read_timeout = peer.options.read_timeout;
                            backend.write_timeout = peer.options.write_timeout;
                            return Ok(backend);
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
    pub fn connect_failed(&mut self, peer: &HttpPeer, mut error: Box<Error>) -> Box<Error> {
        let addresses = self
            .lease
            .as_ref()
            .map_or(0, |l| l.backend().endpoint.unreachable(peer));
        self.unreachable += 1;
        if self.unreachable < addresses {
            error.set_retry(true);
            return error;
        }
        self.backend_failed(error, Failure::Unreachable, true)
    }

    pub fn connected(&mut self, connection: RawFd, has_upload: bool, resendable: bool) {
        (self.sent, self.uploading) = (Instant::now(), has_upload);
        let Some(lease) = &self.lease else {
            return;
        };
        if has_upload {
            lease.set_transferring(true);
        }
        // An HTTP/2 connection carries other requests too, which may not be repeatable.
        let has_others = self.request.site.pool.backend_count() > 1;
        if has_others && resendable && !lease.backend().config.http2 {
            lease.make_retryable(connection);
        }
    }

    pub fn upload_ended(&mut self) {
        let was_uploading = std::mem::take(&mut self.uploading) && !self.answered;
        if let Some(lease) = self.lease.as_ref().filter(|_| was_uploading) {
            lease.set_transferring(false);
        }
    }

    /// Takes in a response's head, and tells the pool. Returns `None` for an interim response.
    pub fn receive(
        &mut self,
        asked: &RequestHeader,
        head: &mut ResponseHeader,
    ) -> Result<Option<Arrival>> {
        let is_framed = head.version == Version::HTTP_2
            || head.headers.contains_key(CONTENT_LENGTH)
            || head.headers.contains_key(TRANSFER_ENCODING);
        accept_response(asked, head)?;
        let is_upgrade = head.status == StatusCode::SWITCHING_PROTOCOLS;
        if head.status.is_informational() && !is_upgrade {
            return Ok(None);
        }
        self.answered = true;
        let (origin_time, content_type) = (self.sent.elapsed(), text(&head.headers, CONTENT_TYPE));
        if let Some(lease) = &self.lease {
            // Files are often served without a worker, and an upload takes as long as its sender does.
            let comparable = head.status == StatusCode::OK
                && asked.method == Method::GET
                && !matches!(self.purpose, Purpose::Read { .. })
                && Kind::of(None, content_type, self.request.key.target.path()) != Kind::Asset;
            lease.answered(head, origin_time, comparable);
        }
        let is_endless = content_type.is_some_and(is_endless);
        if let Some(lease) = &self.lease {
            replace_own_name(&self.request, &lease.backend().config.url, head)?;
        }
        self.request.site.advice.note_cookies(&head.headers);
        let sticky_cookie = self.sticky_cookie();
        // These may stay open for hours, and would soon hold every worker.
        if is_upgrade || is_endless {
            self.release();
        }
        Ok(Some(Arrival {
            origin_time,
            ends_at_close: !is_framed,
            sticky_cookie,
        }))
    }

    /// The worker is freed when the exchange is over, or shortly if the visitor is slow.
    pub fn response_ended(&self) {
        self.lease.iter().for_each(|lease| lease.response_ended());
    }

    /// Frees the worker.
    pub fn release(&mut self) {
        (self.lease, self.only_lease) = (None, None);
    }

    fn sticky_cookie(&self) -> Option<String> {
        let (request, lease) = (&self.request, self.lease.as_ref()?);
        let name = request.site.config.sticky_cookie.as_ref()?;
        let token = &lease.backend().token;
        let secure = if request.client.https { "; Secure" } else { "" };
        (request.pinned != Some(lease.index))
            .then(|| format!("{name}={token}; Path=/; HttpOnly; SameSite=Lax{secure}"))
    }

    pub fn exchange_failed(
        &mut self,
        mut error: Box<Error>,
        reused: bool,
        session: &Session,
    ) -> Box<Error> {
        if error.esource() != &ErrorSource::Upstream {
            if let Some(lease) = self.lease.take().filter(|_| !self.answered) {
                lease.abandon();
            }
            error.set_retry(false);
            return error;
        }
        // An HTTP/2 backend that retires a connection or refuses a stream says that it has not acted.
        let is_unprocessed =
            error.etype() == &ErrorType::H2Error && matches!(error.retry, RetryType::Decided(true));
        let is_intact = !self.answered && !session.retry_buffer_truncated();
        if is_unprocessed && is_intact && self.unprocessed < MAX_UNPROCESSED {
            self.unprocessed += 1;
            return error;
        }
        let repeatable = is_resendable(session) && !self.answered;
        // A backend may close an idle connection just as it is used, which is no fault of its own.
        if reused && matches!(error.retry, RetryType::ReusedOnly) && !timed_out(&error) {
            (self.lease, self.needs_fresh_connection) = (None, true);
            error.set_retry(repeatable);
            return error;
        }
        self.broken += 1;
        self.backend_failed(
            error,
            Failure::Broken,
            repeatable && self.broken < MAX_BROKEN_EXCHANGES,
        )
    }

    /// Notes a failure, and marks it for another attempt if `repeatable` and a backend is left.
    fn backend_failed(
        &mut self,
        mut error: Box<Error>,
        failure: Failure,
        repeatable: bool,
    ) -> Box<Error> {
        if let Some(lease) = self.lease.take() {
            lease.failed(failure, &describe(&error));
            self.failed.push(lease.index);
        }
        self.unreachable = 0;
        let has_others = self.failed.len() < self.request.site.pool.backend_count();
        error.set_retry(repeatable && has_others && !self.purpose.uses_idle_worker());
        error
    }
}
