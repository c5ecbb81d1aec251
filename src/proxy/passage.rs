//! The lane's other half: a plain `GET` that the cache has no part in, carried to a crowded origin
//! and back without Pingora's proxy loop.
//!
//! Pingora's client still speaks to the backend, and every decision is the main path's function.
//! That client has connections of its own, and an idle one takes a worker from some origins. So
//! passages are used only while [`Pool::is_crowded`](crate::origin::Pool::is_crowded).

use std::io::{self, Write};
use std::sync::Arc;

use futures_util::future::poll_immediate;
use http::header::{CONNECTION, CONTENT_LENGTH, DATE, TRANSFER_ENCODING};
use http::{HeaderMap, HeaderName, StatusCode, Version};
use pingora::cache::{HttpCache, RespCacheable};
use pingora::http::{RequestHeader, ResponseHeader};
use pingora::protocols::http::v1::client::HttpSession;
use pingora::{Error, ErrorType, Result};

use super::context::{Context, Route};
use super::fetch::Purpose;
use super::request::Request;
use super::response::fit_to_any_client;
use super::route::{is_unsafe, may_store_direct};
use super::status::{Bypass, Outcome};
use super::{MAX_ATTEMPTS, Proxy, failure};
use crate::cache::rooms::Room;
use crate::fields::write_date;
use crate::metrics::Raised;

/// The visitor's end of the connection.
pub trait Outlet: Send {
    fn send(&mut self, parts: [&[u8]; 3]) -> impl Future<Output = io::Result<()>> + Send;
    /// Ends if the visitor hangs up.
    fn closed(&mut self) -> impl Future<Output = ()> + Send;
}

pub struct Passage {
    /// The head to go on with, if not the one that came.
    pub(super) cleaned: Option<RequestHeader>,
    ctx: Context,
    /// The final head, once it is on its way.
    answered: Option<ResponseHeader>,
    body_bytes: usize,
}

impl Proxy {
    pub(super) fn passage(
        &self,
        head: &RequestHeader,
        mut request: Request,
        reason: Bypass,
        mut ctx: Context,
    ) -> Option<Passage> {
        let for_this_hop = |name: &HeaderName| {
            matches!(name.as_str(), "te" | "trailer" | "http2-settings")
                || name.as_str().starts_with("proxy-")
        };
        let is_unusual = head.version != Version::HTTP_11
            || !request.site.pool.is_crowded()
            || request.demands.only_if_cached
            || head.headers.keys().any(for_this_hop)
            || (reason != Bypass::Uncacheable && may_store_direct(head, reason, &request));
        if is_unusual {
            return None;
        }
        if reason == Bypass::Uncacheable {
            // It stores nothing, so it needs no headers to select a copy by.
            ctx.fill =
                Some(self.fill(HeaderMap::new(), &request, Room::Weighing, Purpose::Visitor));
        }
        request.in_flight = Some(Raised::new(&self.metrics.requests_in_flight));
        (ctx.request, ctx.route) = (Some(Arc::new(request)), Route::Direct(reason));
        self.metrics.quick_passes.inc();
        Some(Passage {
            cleaned: None,
            ctx,
            answered: None,
            body_bytes: 0,
        })
    }

    /// True if the visitor's connection may be used again.
    pub async fn pass(
        self: &Arc<Self>,
        head: RequestHeader,
        passage: &mut Passage,
        outlet: &mut impl Outlet,
    ) -> bool {
        let asked = &passage.cleaned.take().unwrap_or(head);
        let result = self.try_backends(asked, passage, outlet).await;
        let Passage {
            ctx,
            answered,
            body_bytes,
            ..
        } = passage;
        ctx.attempts.lease = None;
        if let Some((head, body)) = result.as_ref().err().and_then(|error| failure::page(error)) {
            ctx.outcome = Some(Outcome::Error);
            if answered.is_none() {
                let text = on_the_wire(answered.insert(head), "close");
                *body_bytes = outlet
                    .send([&text, &body, &[]])
                    .await
                    .map_or(0, |()| body.len());
            }
        }
        if let Some(peer) = ctx.request.as_ref().map(|request| request.client.peer) {
            self.write_access_log(asked, peer, answered.as_ref(), *body_bytes, ctx);
        }
        self.account(asked, ctx);
        result.is_ok()
    }

    async fn try_backends(
        self: &Arc<Self>,
        asked: &RequestHeader,
        passage: &mut Passage,
        outlet: &mut impl Outlet,
    ) -> Result<()> {
        let (resendable, mut attempts) = (!is_unsafe(asked), 0);
        loop {
            let (mut backend, reused) = passage.ctx.connect(&self.connector, true).await?;
            let idle = passage
                .ctx
                .attempts
                .lease
                .as_ref()
                .map(|lease| Arc::clone(&lease.backend().idle));
            passage
                .ctx
                .connected(backend.stream().id(), false, resendable)?;
            let Err(error) = self.exchange(asked, passage, &mut backend, outlet).await else {
                backend.respect_keepalive();
                if let Some((idle, stream)) = idle.zip(backend.reuse().await) {
                    idle.keep(stream);
                }
                return Ok(());
            };
            let error = passage.ctx.exchange_failed(error, reused, resendable);
            attempts += 1;
            if !error.retry() || attempts == MAX_ATTEMPTS {
                return Err(error);
            }
        }
    }

    async fn exchange(
        self: &Arc<Self>,
        asked: &RequestHeader,
        passage: &mut Passage,
        backend: &mut HttpSession,
        outlet: &mut impl Outlet,
    ) -> Result<()> {
        let mut request = Box::new(asked.clone());
        request.remove_header(&CONNECTION);
        self.prepare_request(&mut request, &passage.ctx)?;
        backend
            .write_request_header(request)
            .await
            .map_err(|e| e.into_up())?;
        backend.finish_body().await.map_err(|e| e.into_up())?;
        let (unsent, is_chunked) = loop {
            let mut head = unless_closed(outlet, backend.read_resp_header_parts()).await?;
            let is_chunked = self.take_head(asked, &mut head, &mut passage.ctx)?;
            let text = on_the_wire(&mut head, "keep-alive");
            if !head.status.is_informational() {
                passage.answered = Some(*head);
                break (text, is_chunked);
            }
            send(outlet, [&text, &[], &[]]).await?;
        };
        carry_body(backend, outlet, unsent, is_chunked, &mut passage.body_bytes).await
    }

    /// Makes the origin's head the visitor's. True if the body is to be sent in chunks.
    fn take_head(
        self: &Arc<Self>,
        asked: &RequestHeader,
        head: &mut ResponseHeader,
        ctx: &mut Context,
    ) -> Result<bool> {
        let cache = HttpCache::new();
        self.receive_response(asked, &cache, head, ctx)?;
        if head.status.is_informational() {
            return Ok(false);
        }
        // Storing is left to the next request, which then takes the main path.
        if let Some(fill) = ctx.fill.clone()
            && let RespCacheable::Cacheable(_) = self.judge_response(asked, head, ctx)?
        {
            fill.set_refusal(None);
        }
        let has_body = !matches!(
            head.status,
            StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED
        );
        let is_chunked = has_body && !head.headers.contains_key(CONTENT_LENGTH);
        if is_chunked {
            head.insert_header(TRANSFER_ENCODING, "chunked")?;
        }
        self.finish_head(asked, &cache, head, ctx)?;
        fit_to_any_client(head);
        Ok(is_chunked)
    }
}

async fn unless_closed<T>(
    outlet: &mut impl Outlet,
    read: impl Future<Output = Result<T>>,
) -> Result<T> {
    tokio::select! {
        biased;
        read = read => read.map_err(|error| error.into_up()),
        () = outlet.closed() => Err(Error::new_down(ErrorType::ConnectionClosed)),
    }
}

async fn send(outlet: &mut impl Outlet, parts: [&[u8]; 3]) -> Result<()> {
    outlet
        .send(parts)
        .await
        .map_err(|_| Error::new_down(ErrorType::WriteError))
}

/// `unsent` shares a packet with the body's start, if that is already here.
async fn carry_body(
    backend: &mut HttpSession,
    outlet: &mut impl Outlet,
    mut unsent: Vec<u8>,
    is_chunked: bool,
    bytes: &mut usize,
) -> Result<()> {
    while !backend.is_body_done() {
        let read = if unsent.is_empty() {
            unless_closed(outlet, backend.read_body_ref()).await
        } else {
            let read = poll_immediate(backend.read_body_ref()).await;
            read.unwrap_or(Ok(None)).map_err(|error| error.into_up())
        };
        let data = read.as_ref().ok().copied().flatten().unwrap_or_default();
        let is_chunk = is_chunked && !data.is_empty();
        if is_chunk {
            drop(write!(unsent, "{:x}\r\n", data.len()));
        }
        send(
            outlet,
            [&unsent, data, if is_chunk { b"\r\n" } else { b"" }],
        )
        .await?;
        *bytes += data.len();
        unsent.clear();
        read?;
    }
    send(
        outlet,
        [&unsent, if is_chunked { b"0\r\n\r\n" } else { b"" }, &[]],
    )
    .await
}

/// With the `Date` and `Connection` that Pingora would add.
fn on_the_wire(head: &mut ResponseHeader, connection: &str) -> Vec<u8> {
    let (mut text, is_final) = (Vec::with_capacity(1024), !head.status.is_informational());
    if is_final {
        head.remove_header(&DATE);
    }
    let reason = head.get_reason_phrase().unwrap_or_default();
    for word in ["HTTP/1.1 ", head.status.as_str(), " ", reason, "\r\n"] {
        text.extend_from_slice(word.as_bytes());
    }
    head.header_to_h1_wire(&mut text);
    if is_final {
        drop(write_date(&mut text));
        for word in ["Connection: ", connection, "\r\n"] {
            text.extend_from_slice(word.as_bytes());
        }
    }
    text.extend_from_slice(b"\r\n");
    text
}
