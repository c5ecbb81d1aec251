//! Tells a visitor of an error, with the operator's page for it if there is one.

use std::time::Duration;

use filedescriptor::FileDescriptor;
use http::header::RETRY_AFTER;
use http::{StatusCode, Version};
use pingora::proxy::Session;
use pingora::{Error, ErrorSource, ErrorType};
use socket2::SockRef;

use super::own::Page;
use crate::config::ErrorPages;
use crate::proxy::upstream::{NONE_TO_SPARE, OVERLOADED, timed_out};

/// The request is over `limits.per_address.origin_rate`.
pub const TOO_FAST: ErrorType = ErrorType::Custom("TooFast");
/// Its body is over `limits.upload_size`.
pub const TOO_LARGE: ErrorType = ErrorType::Custom("TooLarge");
/// How long the rest of a refused HTTP/2 upload is read. Some clients lose the answer if their stream is reset at once.
const LINGER: Duration = Duration::from_secs(1);
const RETRY_AFTER_USUALLY: Duration = Duration::from_secs(5);
/// A crawl seldom ends sooner, and a crawler that comes back at once only fills the queue.
const RETRY_AFTER_FOR_CRAWLERS: Duration = Duration::from_secs(60);

/// Whether the request was refused on purpose, so that nothing has failed.
pub fn is_limit(error: &Error) -> bool {
    [TOO_FAST, TOO_LARGE, NONE_TO_SPARE].contains(error.etype())
}

/// The status and the message for `error`, or `None` if the error is that the visitor has gone.
fn explain(error: &Error) -> Option<(StatusCode, &str)> {
    let (code, message) = match (error.esource(), error.etype()) {
        (_, ErrorType::HTTPStatus(code)) => {
            (*code, error.context.as_ref().map_or("", |c| c.as_str()))
        }
        (_, &TOO_FAST) => (
            429,
            "This address asks too often. Please try again in a moment.",
        ),
        (_, &TOO_LARGE) => (413, "The upload is too large."),
        (_, &OVERLOADED | &NONE_TO_SPARE) => {
            (503, "The site is busy. Please try again in a moment.")
        }
        (ErrorSource::Upstream, _) if timed_out(error) => {
            (504, "The site took too long to answer.")
        }
        (ErrorSource::Upstream, _) => (
            502,
            "The site cannot be reached. Please try again in a moment.",
        ),
        (ErrorSource::Downstream, ErrorType::ReadTimedout) => {
            (408, "The request took too long to arrive.")
        }
        (
            ErrorSource::Downstream,
            ErrorType::ReadError
            | ErrorType::WriteError
            | ErrorType::WriteTimedout
            | ErrorType::ConnectionClosed
            | ErrorType::H2Error,
        ) => return None,
        (ErrorSource::Downstream, _) => (400, "The request is malformed."),
        (ErrorSource::Internal | ErrorSource::Unset, _) => {
            log::error!(
                "cannot answer a request: {}",
                error.to_string().escape_debug()
            );
            (500, "The proxy failed.")
        }
    };
    let status = StatusCode::from_u16(code).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
    Some((status, message))
}

impl Page {
    /// The first of the operator's `pages` that is for this status, or else `message` as plain text.
    pub fn error(
        status: StatusCode,
        message: &str,
        wait: Option<Duration>,
        pages: &[&ErrorPages],
    ) -> Option<Self> {
        let mut page = match pages.iter().find_map(|pages| pages.get(status)) {
            Some(own) => Self::new(status, own.content_type(), own.body.clone()),
            None => Self::text(status, message),
        }
        .ok()?;
        if matches!(
            status,
            StatusCode::SERVICE_UNAVAILABLE | StatusCode::TOO_MANY_REQUESTS
        ) {
            let seconds = wait
                .unwrap_or(RETRY_AFTER_USUALLY)
                .as_secs_f64()
                .ceil()
                .max(1.0);
            page.head.insert_header(RETRY_AFTER, seconds as u64).ok()?;
        }
        Some(page)
    }
}

/// Answers with an error page, unless the response has begun. Returns the page's status, or
/// `None` if the visitor has gone.
pub async fn send_error(
    session: &mut Session,
    error: &Error,
    wait: Option<Duration>,
    pages: &[&ErrorPages],
) -> Option<u16> {
    let (status, message) = explain(error)?;
    let wait = wait.or((error.etype() == &NONE_TO_SPARE).then_some(RETRY_AFTER_FOR_CRAWLERS));
    let page = Page::error(status, message, wait, pages)?;
    let code = page.head.status.as_u16();
    if !has_begun(session) {
        session.set_keepalive(None);
        // Failing to write it means that the visitor has gone.
        drop(page.send(session).await);
        if session.is_http2() && !session.is_body_done() && is_limit(error) {
            drop(tokio::time::timeout(LINGER, session.drain_request_body()).await);
        }
    } else if session.req_header().version == Version::HTTP_10 {
        reset_on_close(session);
    }
    Some(code)
}

/// Whether the head of the final response has been sent.
pub fn has_begun(session: &Session) -> bool {
    let written = session.response_written();
    written.is_some_and(|head| !head.status.is_informational() || head.status == 101)
}

/// An HTTP/1.0 client would take an orderly close for the body's end.
fn reset_on_close(session: &Session) {
    if let Some(socket) = session
        .stream()
        .and_then(|stream| FileDescriptor::dup(&stream.id()).ok())
    {
        drop(SockRef::from(&socket).set_linger(Some(Duration::ZERO)));
    }
}
