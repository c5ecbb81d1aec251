//! A passed request's body, from the visitor to the backend.
//!
//! A small body is read before a worker is taken, so that a slow sender holds none. Pingora has no
//! way to be given a body, but it begins each attempt with what its retry buffer holds. The end of
//! a small body is therefore read into that buffer, and the start is put before it on the way out.

use std::os::fd::RawFd;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use futures_util::FutureExt;
use http::header::{CONTENT_TYPE, EXPECT};
use http::{HeaderMap, Version};
use pingora::http::{RequestHeader, ResponseHeader};
use pingora::protocols::http::subrequest::server::HttpSession as SubrequestSession;
use pingora::protocols::http::{HttpTask, ServerSession};
use pingora::proxy::Session;
use pingora::upstreams::peer::HttpPeer;
use pingora::{Error, ErrorSource, ErrorType, OrErr, Result};
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::task::unconstrained;
use tokio::time::timeout;

use super::watchdog::{Patience, Watchdog};
use crate::cache::is_endless;
use crate::config::Timeouts;
use crate::fields::{content_length, essence, members, text};
use crate::proxy::request::is_unsafe;
use crate::proxy::response::TOO_LARGE;
use crate::proxy::upstream::template_session;

/// The size of Pingora's retry buffer, which is also the most that it reads at once.
const RETRY_BUFFER_BYTES: usize = 64 << 10;
/// A longer body is passed on as it comes.
const SMALL_BODY_BYTES: usize = 256 << 10;
/// How much is read ahead without a length. One more HTTP/2 frame still fits the retry buffer.
const UNSIZED_BODY_BYTES: usize = RETRY_BUFFER_BYTES - (16 << 10);

/// The bytes that all bodies together may hold outside their retry buffers.
static ROOM: Semaphore = Semaphore::const_new(32 << 20);

pub struct Upload {
    patience: Patience,
    /// What was read ahead and is not in the retry buffer.
    start: Bytes,
    _room: Option<SemaphorePermit<'static>>,
    /// Whether the current attempt has been given `start`.
    has_started: bool,
    was_read_ahead: bool,
    max_size: Option<u64>,
    /// The bytes that the current attempt has been given.
    passed: u64,
    /// Whether sending the body may have to wait for the visitor or for the backend.
    may_stall: bool,
    watchdog: Option<Watchdog>,
}

impl Upload {
    /// Reads the body if it is small. Returns `None` for a safe request without a body.
    pub async fn begin(
        session: &mut Session,
        timeouts: &Timeouts,
        idle_timeout: Duration,
        max_size: Option<u64>,
    ) -> Result<Option<Box<Self>>> {
        if is_unsafe(session.req_header()) {
            // The sender of a beacon or a webhook may hang up without waiting for the answer.
            session.set_abort_on_close(false);
        } else if session.is_body_empty() {
            return Ok(None);
        }
        let mut upload = Box::new(Self {
            patience: Patience::new(timeouts, idle_timeout, session.is_http2()),
            start: Bytes::new(),
            _room: None,
            has_started: false,
            was_read_ahead: false,
            max_size,
            passed: 0,
            may_stall: false,
            watchdog: None,
        });
        upload.check_size(content_length(&session.req_header().headers).unwrap_or(0))?;
        if !session.is_body_done() && upload.makes_room(&session.req_header().headers) {
            let read = upload.read_ahead(session, idle_timeout).await;
            read.map_err(|error| error.into_down())?;
        }
        upload.may_stall = !session.is_body_done() || !upload.start.is_empty();
        Ok(Some(upload))
    }

    fn check_size(&self, bytes: u64) -> Result<()> {
        match self.max_size {
            Some(most) if bytes > most => Err(Error::new_down(TOO_LARGE)),
            _ => Ok(()),
        }
    }

    /// Whether the body is one to read ahead, and there is room for it.
    fn makes_room(&mut self, headers: &HeaderMap) -> bool {
        match content_length(headers) {
            None => text(headers, CONTENT_TYPE).is_some_and(is_document),
            Some(length) if length <= RETRY_BUFFER_BYTES as u64 => true,
            Some(length) if length <= SMALL_BODY_BYTES as u64 => {
                self._room = ROOM.try_acquire_many(length as u32).ok();
                self._room.is_some()
            }
            Some(_) => false,
        }
    }

    async fn read_ahead(&mut self, session: &mut Session, idle_timeout: Duration) -> Result<()> {
        let asked = session.req_header();
        let length = content_length(&asked.headers).map(|length| length as usize);
        if asked.version == Version::HTTP_11 && expects_continue(&asked.headers) {
            set_closes_if_unread(session, false);
            session.write_continue_response().await?;
        }
        let mut body = BytesMut::new();
        while !session.is_body_done() && (length.is_some() || body.len() <= UNSIZED_BODY_BYTES) {
            if length.is_none_or(|length| length <= body.len() + RETRY_BUFFER_BYTES) {
                session.enable_retry_buffering();
            }
            // Pingora's own read timeout does not cover HTTP/2.
            let piece = timeout(idle_timeout, session.read_request_body()).await;
            match piece.or_err(ErrorType::ReadTimedout, "reading a body")?? {
                Some(piece) => body.extend_from_slice(&piece),
                None => break,
            }
        }
        self.check_size(body.len() as u64)?;
        let buffered = session.get_retry_buffer().map_or(0, |end| end.len());
        self.start = Bytes::copy_from_slice(&body[..body.len().saturating_sub(buffered)]);
        self.was_read_ahead = true;
        Ok(())
    }

    /// Leaves the timing of a body that may stall to the watchdog, on a connection that it may cut.
    pub fn prepare_peer(&self, peer: &mut HttpPeer) {
        if self.may_stall {
            peer.options.read_timeout = None;
            peer.options.max_h2_streams = 1;
        }
    }

    /// Begins an attempt.
    pub async fn connected(
        &mut self,
        session: &mut Session,
        peer: &HttpPeer,
        connection: RawFd,
    ) -> Result<()> {
        (self.has_started, self.passed) = (false, 0);
        let closed = session.watch_h2_stream_close().and_then(at_once);
        if closed.is_some() && is_unsafe(session.req_header()) {
            self.go_on_alone(session).await?;
        }
        if self.may_stall {
            let awaits_continue =
                !self.was_read_ahead && expects_continue(&session.req_header().headers);
            let watchdog = Watchdog::start(connection, peer, self.patience, awaits_continue);
            self.watchdog = Some(watchdog.or_err(ErrorType::InternalError, "watching an upload")?);
        }
        Ok(())
    }

    /// Pingora gives up on a request whose HTTP/2 stream is closed, even if all of it has come.
    /// This replaces the visitor's session with one that has the same request and never hangs up.
    pub(super) async fn go_on_alone(&mut self, session: &mut Session) -> Result<()> {
        let gone = || Error::new_down(ErrorType::ConnectionClosed);
        if session.retry_buffer_truncated() {
            return Err(gone());
        }
        let mut body = BytesMut::from(std::mem::take(&mut self.start));
        body.extend_from_slice(&session.get_retry_buffer().unwrap_or_default());
        // The stream's window bounds what is still to be read.
        while !session.is_body_done() {
            let piece = at_once(session.read_request_body()).and_then(|read| read.ok()?);
            body.extend_from_slice(&piece.ok_or_else(gone)?);
        }
        let template = template_session().await?;
        let (mut stand_in, mut handle) = SubrequestSession::new_from_session(&template);
        stand_in.read_request().await?;
        *stand_in.req_header_mut() = session.req_header().clone();
        let head = stand_in.req_header_mut();
        head.insert_header(http::header::CONTENT_LENGTH, body.len())?;
        *session.downstream_session = ServerSession::new_subrequest(stand_in);
        tokio::spawn(async move {
            if !body.is_empty() {
                let body = HttpTask::Body(Some(body.freeze()), true);
                drop(handle.tx.send(body).await);
            }
            // Nobody wants the response's body, which might never end.
            while let Some(HttpTask::Header(..)) = handle.rx.recv().await {}
        });
        Ok(())
    }

    /// The backend need not agree to a body that has been asked for already.
    pub fn prepare_request(&self, head: &mut RequestHeader) {
        if self.was_read_ahead && expects_continue(&head.headers) {
            head.remove_header(&EXPECT);
        }
    }

    /// Takes in each piece of the body on its way to the backend.
    pub fn pass(&mut self, piece: &mut Option<Bytes>, is_last: bool) -> Result<()> {
        if !std::mem::replace(&mut self.has_started, true) && !self.start.is_empty() {
            let rest = piece.take().unwrap_or_default();
            *piece = Some([&self.start[..], &rest].concat().into());
        }
        // Pingora would write an empty last piece as a second end of a chunked body.
        piece.take_if(|piece| is_last && piece.is_empty());
        if let Some(watchdog) = &self.watchdog {
            watchdog.read_from_visitor(is_last);
        }
        self.passed += piece.as_ref().map_or(0, Bytes::len) as u64;
        self.check_size(self.passed)
    }

    /// Takes in each head that the backend sends.
    pub fn answered(&self, session: &mut Session, head: &ResponseHeader) {
        set_closes_if_unread(session, !head.status.is_informational());
        // The request has been delivered, and the rest of the response is only for its sender.
        let is_delivered = !head.status.is_informational() && session.is_body_done();
        if is_delivered || text(&head.headers, CONTENT_TYPE).is_some_and(is_endless) {
            session.set_abort_on_close(true);
        }
        if let Some(watchdog) = &self.watchdog {
            watchdog.read_head(head);
        }
    }

    /// Takes note of each piece of the response's body.
    pub fn received(&self, length: usize, is_last: bool) {
        if let Some(watchdog) = &self.watchdog {
            watchdog.read_body(length, is_last);
        }
    }

    /// Ends an attempt. A backend is not to blame for what follows from its visitor's silence.
    pub fn assign_blame(&mut self, session: &mut Session, error: Box<Error>) -> Box<Error> {
        let watchdog = self.watchdog.take();
        let Some(watchdog) = watchdog.filter(|_| error.esource() == &ErrorSource::Upstream) else {
            return error;
        };
        if watchdog.has_paused() && at_once(session.read_request_body()).is_none() {
            Error::new_down(ErrorType::ReadTimedout)
        } else if watchdog.has_timed_out() {
            Error::new_up(ErrorType::ReadTimedout)
        } else {
            error
        }
    }
}

/// Pingora ends a connection on which it writes any head before the body is read, even an interim one.
fn set_closes_if_unread(session: &mut Session, is_final: bool) {
    session.set_close_on_response_before_downstream_finish(is_final);
}

/// The output of a future that is ready, even if the task has used up its turn.
fn at_once<F: Future>(future: F) -> Option<F::Output> {
    unconstrained(future).now_or_never()
}

fn expects_continue(headers: &HeaderMap) -> bool {
    members(headers, EXPECT).any(|member| member.eq_ignore_ascii_case(b"100-continue"))
}

/// Whether a body of this type is of use only when it is whole. Any other may be a stream.
fn is_document(content_type: &str) -> bool {
    let essence = essence(content_type).to_ascii_lowercase();
    let kind = essence.rsplit(['/', '+']).next().unwrap_or_default();
    let is_stream = ["/grpc", "/connect+", "stream"]
        .iter()
        .any(|sign| essence.contains(sign));
    !is_stream && matches!(kind, "x-www-form-urlencoded" | "form-data" | "json" | "xml")
}
