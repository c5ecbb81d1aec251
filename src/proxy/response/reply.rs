//! Writes a response to the visitor's Pingora session.

use std::future::pending;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::poll_immediate;
use http::header::{CONTENT_LENGTH, CONTENT_TYPE, TRANSFER_ENCODING};
use http::{Method, Version};
use pingora::http::{RequestHeader, ResponseHeader};
use pingora::protocols::http::HttpTask;
use pingora::proxy::Session;
use pingora::{Error, ErrorType, Result};

use super::cut::Cut;
use super::finish::Finisher;
use super::redirect::restore_params;
use crate::cache::is_endless;
use crate::fields::text;
use crate::proxy::report::Report;
use crate::proxy::request::Request;
use crate::proxy::streams::{self, Stream};

/// Pingora's write timeout covers a whole write, so a long body is written in pieces of this size.
pub const PIECE_BYTES: usize = 64 << 10;

/// One visitor's request, while it is being answered.
pub struct Reply<'a> {
    pub session: &'a mut Session,
    pub request: &'a Arc<Request>,
    pub report: &'a mut Report,
    pub finisher: &'a Finisher,
}

impl Reply<'_> {
    pub fn asked(&self) -> &RequestHeader {
        self.session.req_header()
    }

    /// Notes what the response is, before any 304 or range is cut from it.
    pub fn summarize(&mut self, whole: &ResponseHeader) {
        self.report.response = Some(self.request.summarize(&self.asked().headers, whole));
    }

    /// Fits a response that was fetched for the key alone to this request's query, conditions and ranges.
    pub fn cut(&self, head: &mut ResponseHeader, max_ranges: usize) -> Result<Cut> {
        restore_params(self.request, self.asked(), head)?;
        Ok(Cut::of(self.asked(), head, max_ranges))
    }

    /// Gives a final head its last touches, and says how this client will find the body's end.
    pub fn finish(&mut self, head: &mut ResponseHeader, sticky_cookie: Option<&str>) -> Result<()> {
        let asked = self.asked();
        self.finisher
            .finish(self.request, asked, self.report, sticky_cookie, head)?;
        if head.headers.contains_key(CONTENT_LENGTH) {
            return Ok(());
        } else if text(&head.headers, CONTENT_TYPE).is_some_and(is_endless) {
            let (request, status) = (Arc::clone(self.request), head.status.as_u16());
            streams::note(Stream {
                request,
                asked: asked.clone(),
                status,
            });
        }
        let has_body =
            asked.method != Method::HEAD && !matches!(head.status.as_u16(), 101 | 204 | 304);
        if asked.version == Version::HTTP_10 {
            // An HTTP/1.0 client knows no chunks, so the body ends when the connection does.
            head.remove_header(&TRANSFER_ENCODING);
            self.session.set_keepalive(None);
        } else if asked.version == Version::HTTP_11 && has_body {
            head.insert_header(TRANSFER_ENCODING, "chunked")?;
        }
        Ok(())
    }

    /// Fails if the visitor has hung up.
    pub async fn check_connected(&mut self) -> Result<()> {
        poll_immediate(hang_up(self.session))
            .await
            .map_or(Ok(()), Err)
    }

    /// Sends an interim head, or a final one that has been finished.
    pub async fn send_head(&mut self, head: ResponseHeader, is_last: bool) -> Result<()> {
        self.send(HttpTask::Header(Box::new(head), is_last)).await
    }

    pub async fn send_body(&mut self, mut data: Bytes, is_last: bool) -> Result<()> {
        while !data.is_empty() {
            let piece = data.split_to(data.len().min(PIECE_BYTES));
            self.send(HttpTask::Body(Some(piece), is_last && data.is_empty()))
                .await?;
        }
        Ok(())
    }

    async fn send(&mut self, task: HttpTask) -> Result<()> {
        let sent = self.session.write_response_tasks(vec![task]).await;
        sent.map(drop).map_err(|error| error.into_down())
    }
}

/// Ends when the visitor hangs up, with the error that says so. Over HTTP/1 that shows only once
/// the request's body has been read, and a client that has closed just its own side looks the same.
pub async fn hang_up(session: &mut Session) -> Box<Error> {
    if let Some(closed) = session.watch_h2_stream_close() {
        drop(closed.await);
    } else if session.as_http1().is_some() && session.is_body_done() {
        drop(session.read_body_or_idle(true).await);
    } else {
        pending::<()>().await;
    }
    Error::new_down(ErrorType::ConnectionClosed)
}
