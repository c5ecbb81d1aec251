//! What visitors are told when a request fails.

use std::time::Duration;

use bytes::Bytes;
use filedescriptor::FileDescriptor;
use http::header::{CACHE_CONTROL, CONTENT_TYPE, RETRY_AFTER, X_CONTENT_TYPE_OPTIONS};
use http::{HeaderName, Method, StatusCode, Version};
use pingora::http::ResponseHeader;
use pingora::proxy::Session;
use pingora::{Error, ErrorSource, ErrorType, Result};
use socket2::SockRef;

use super::context::Context;
use super::status::{OWN, Outcome};

/// No worker came free for a visitor.
pub const OVERLOADED: ErrorType = ErrorType::Custom("Overloaded");
const RETRY_AFTER_SECONDS: &str = "5";

pub fn timed_out(error: &Error) -> bool {
    use ErrorType::{ConnectTimedout, ReadTimedout, TLSHandshakeTimedout, WriteTimedout};
    matches!(
        error.etype(),
        ConnectTimedout | ReadTimedout | TLSHandshakeTimedout | WriteTimedout
    )
}

/// The page that tells a visitor of `error`. `None` if they are gone.
pub fn page(error: &Error) -> Option<(ResponseHeader, Bytes)> {
    let (code, message) = match (error.esource(), error.etype()) {
        (_, ErrorType::HTTPStatus(code)) => {
            (*code, error.context.as_ref().map_or("", |c| c.as_str()))
        }
        (_, &OVERLOADED) => (503, "The site is busy. Please try again in a moment."),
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
            | ErrorType::ConnectionClosed,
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
    let retry =
        (status == StatusCode::SERVICE_UNAVAILABLE).then_some((RETRY_AFTER, RETRY_AFTER_SECONDS));
    text_page(status, message, retry).ok()
}

/// Answers with an error page, unless the visitor is gone or the response has begun.
pub async fn answer(session: &mut Session, error: &Error, ctx: &mut Context) -> u16 {
    let Some((head, body)) = page(error) else {
        return 0;
    };
    let code = head.status.as_u16();
    ctx.outcome = Some(Outcome::Error);
    if session
        .response_written()
        .is_none_or(|head| head.status.is_informational() && head.status != 101)
    {
        session.set_keepalive(None);
        // Failing to write it means that the visitor has gone.
        drop(write(session, head, body).await);
    } else if session.req_header().version == Version::HTTP_10 {
        reset_on_close(session);
    }
    code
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

/// Sends a short response of Foresail's own.
pub async fn write_text(
    session: &mut Session,
    status: StatusCode,
    message: &str,
    extra: Option<(HeaderName, &str)>,
) -> Result<()> {
    let (head, body) = text_page(status, message, extra)?;
    write(session, head, body).await
}

fn text_page(
    status: StatusCode,
    message: &str,
    extra: Option<(HeaderName, &str)>,
) -> Result<(ResponseHeader, Bytes)> {
    let body = Bytes::from(format!("{status}\n{message}\n"));
    Ok((
        own_head(status, "text/plain; charset=utf-8", &body, extra)?,
        body,
    ))
}

pub async fn write_own(
    session: &mut Session,
    status: StatusCode,
    content_type: &str,
    body: Bytes,
    extra: Option<(HeaderName, &str)>,
) -> Result<()> {
    write(session, own_head(status, content_type, &body, extra)?, body).await
}

fn own_head(
    status: StatusCode,
    content_type: &str,
    body: &[u8],
    extra: Option<(HeaderName, &str)>,
) -> Result<ResponseHeader> {
    let mut head = ResponseHeader::build(status, None)?;
    head.insert_header(CONTENT_TYPE, content_type)?;
    head.insert_header(X_CONTENT_TYPE_OPTIONS, "nosniff")?;
    head.insert_header(CACHE_CONTROL, "no-store")?;
    head.insert_header("Cache-Status", OWN)?;
    if let Some((name, value)) = extra {
        head.insert_header(name, value)?;
    }
    head.set_content_length(body.len())?;
    Ok(head)
}

async fn write(session: &mut Session, head: ResponseHeader, body: Bytes) -> Result<()> {
    let has_body = session.req_header().method != Method::HEAD;
    session
        .write_response_header(Box::new(head), !has_body)
        .await
        .map_err(|e| e.into_down())?;
    session
        .write_response_body(has_body.then_some(body), true)
        .await
        .map_err(|e| e.into_down())?;
    session.finish_body().await.map_err(|e| e.into_down())
}
