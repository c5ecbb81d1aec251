//! The responses that Foresail makes itself: redirects, short answers and error pages.

use std::time::Duration;

use bytes::Bytes;
use filedescriptor::FileDescriptor;
use http::header::{CACHE_CONTROL, CONTENT_TYPE, LOCATION, RETRY_AFTER, X_CONTENT_TYPE_OPTIONS};
use http::{Method, StatusCode, Version};
use pingora::http::{RequestHeader, ResponseHeader};
use pingora::proxy::Session;
use pingora::{Error, ErrorSource, ErrorType, Result};
use socket2::SockRef;

use crate::proxy::report::{CACHE_STATUS, OWN};
use crate::proxy::request::{Request, path_and_query};
use crate::proxy::upstream::{OVERLOADED, timed_out};
use crate::target::host_name;

const RETRY_AFTER_SECONDS: &str = "5";

pub struct Page {
    head: ResponseHeader,
    body: Bytes,
}

impl Page {
    pub fn new(status: StatusCode, content_type: &str, body: Bytes) -> Result<Self> {
        let mut head = ResponseHeader::build(status, None)?;
        head.insert_header(CONTENT_TYPE, content_type)?;
        head.insert_header(X_CONTENT_TYPE_OPTIONS, "nosniff")?;
        head.insert_header(CACHE_CONTROL, "no-store")?;
        head.insert_header(CACHE_STATUS, OWN)?;
        head.set_content_length(body.len())?;
        Ok(Self { head, body })
    }

    pub fn text(status: StatusCode, message: &str) -> Result<Self> {
        Self::new(
            status,
            "text/plain; charset=utf-8",
            format!("{status}\n{message}\n").into(),
        )
    }

    /// A visitor who named a port is sent to `https_port`, and any other to the usual one.
    pub fn https_redirect(
        request: &Request,
        asked: &RequestHeader,
        https_port: Option<u16>,
    ) -> Result<Self> {
        let name = host_name(&request.key.host);
        let port = https_port.filter(|port| *port != 443 && name != &*request.key.host);
        let port = port.map(|port| format!(":{port}")).unwrap_or_default();
        let status = match asked.method {
            Method::GET | Method::HEAD => StatusCode::MOVED_PERMANENTLY,
            _ => StatusCode::PERMANENT_REDIRECT,
        };
        let mut page = Self::text(status, "This site is served over HTTPS.")?;
        let location = format!("https://{name}{port}{}", path_and_query(asked));
        page.head.insert_header(LOCATION, location)?;
        Ok(page)
    }

    /// The page that tells a visitor of `error`, or `None` if the error is that they have gone.
    fn of_error(error: &Error) -> Option<Self> {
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
        let mut page = Self::text(status, message).ok()?;
        if status == StatusCode::SERVICE_UNAVAILABLE {
            page.head
                .insert_header(RETRY_AFTER, RETRY_AFTER_SECONDS)
                .ok()?;
        }
        Some(page)
    }

    pub async fn send(self, session: &mut Session) -> Result<()> {
        let has_body = session.req_header().method != Method::HEAD;
        let write = async {
            session
                .write_response_header(Box::new(self.head), !has_body)
                .await?;
            session
                .write_response_body(has_body.then_some(self.body), true)
                .await?;
            session.finish_body().await
        };
        write.await.map_err(|error| error.into_down())
    }
}

/// Answers with an error page, unless the response has begun. Returns the page's status, or
/// `None` if the visitor has gone.
pub async fn send_error(session: &mut Session, error: &Error) -> Option<u16> {
    let page = Page::of_error(error)?;
    let code = page.head.status.as_u16();
    if !has_begun(session) {
        session.set_keepalive(None);
        // Failing to write it means that the visitor has gone.
        drop(page.send(session).await);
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
