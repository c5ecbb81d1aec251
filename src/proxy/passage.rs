//! The lane's other half: a plain `GET` that the cache has no part in, carried to a crowded origin
//! and back without Pingora's proxy loop.
//!
//! Pingora's client still speaks to the backend, and every decision is the main path's function.
//! That client has connections of its own, and an idle one takes a worker from some origins. So
//! passages are used only while [`Pool::is_crowded`](crate::origin::Pool::is_crowded).

use std::io::{self, Write};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::poll_immediate;
use http::header::{CONNECTION, CONTENT_LENGTH, DATE, TRANSFER_ENCODING};
use http::{HeaderName, StatusCode, Version};
use pingora::cache::{HttpCache, RespCacheable};
use pingora::http::{RequestHeader, ResponseHeader};
use pingora::protocols::http::HttpTask;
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

/// Short, so that the workers are soon free for the main path when the crowd has gone.
const IDLE_CONNECTION_FOR: Duration = Duration::from_millis(250);

/// The visitor's end of the connection.
pub trait Outlet: Send {
    fn send(&mut self, parts: [&[u8]; 3]) -> impl Future<Output = io::Result<()>> + Send;
    /// Ends if the visitor hangs up.
    fn closed(&mut self) -> impl Future<Output = ()> + Send;
}

pub struct Passage {
    asked: RequestHeader,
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
            ctx.fill = Some(self.fill(head, &request, Room::Weighing, Purpose::Visitor));
        }
        request.in_flight = Some(Raised::new(&self.metrics.requests_in_flight));
        (ctx.request, ctx.route) = (Some(Arc::new(request)), Route::Direct(reason));
        self.metrics.quick_passes.inc();
        Some(Passage {
            asked: head.clone(),
            ctx,
            answered: None,
            body_bytes: 0,
        })
    }

    /// True if the visitor's connection may be used again.
    pub async fn pass(self: &Arc<Self>, passage: &mut Passage, outlet: &mut impl Outlet) -> bool {
        let result = self.try_backends(passage, outlet).await;
        let Passage {
            asked,
            ctx,
            answered,
            body_bytes,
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
        passage: &mut Passage,
        outlet: &mut impl Outlet,
    ) -> Result<()> {
        let (resendable, mut attempts) = (!is_unsafe(&passage.asked), 0);
        loop {
            let (mut backend, peer, reused) = passage.ctx.connect(&self.connector).await?;
            passage
                .ctx
                .connected(backend.stream().id(), false, resendable)?;
            let Err(error) = self.exchange(passage, &mut backend, outlet).await else {
                let idle = Some(IDLE_CONNECTION_FOR);
                self.connector
                    .release_http_session(backend, &peer, idle)
                    .await;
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
        passage: &mut Passage,
        backend: &mut HttpSession,
        outlet: &mut impl Outlet,
    ) -> Result<()> {
        let mut request = Box::new(passage.asked.clone());
        request.remove_header(&CONNECTION);
        self.prepare_request(&mut request, &passage.ctx)?;
        backend
            .write_request_header(request)
            .await
            .map_err(|e| e.into_up())?;
        backend.finish_body().await.map_err(|e| e.into_up())?;
        // Framing and heads that wait to share a packet with the body, if that is already here.
        let (mut unsent, mut is_chunked) = (Vec::new(), false);
        loop {
            let ready = if unsent.is_empty() {
                tokio::select! {
                    biased;
                    part = backend.read_response_task() => Some(part),
                    () = outlet.closed() => return Err(Error::new_down(ErrorType::ConnectionClosed)),
                }
            } else {
                poll_immediate(backend.read_response_task()).await
            };
            let (data, is_end) = match ready {
                None => (None, false),
                Some(Ok(HttpTask::Header(mut head, is_end))) => {
                    is_chunked = self.take_head(&mut head, passage)?;
                    unsent.append(&mut on_the_wire(&mut head, "keep-alive"));
                    let is_final = !head.status.is_informational();
                    passage.answered = is_final.then_some(*head);
                    if is_final && !is_end {
                        continue;
                    }
                    (None, is_final)
                }
                Some(Ok(HttpTask::Body(data, is_end))) => (data, is_end),
                Some(Ok(_)) => (None, true),
                Some(Err(error)) => {
                    drop(outlet.send([&unsent, &[], &[]]).await);
                    return Err(error.into_up());
                }
            };
            if is_end {
                passage.ctx.attempts.lease = None;
            }
            let data = data.unwrap_or_default();
            let after: &[u8] = match (is_chunked, data.is_empty(), is_end) {
                (true, false, false) => b"\r\n",
                (true, false, true) => b"\r\n0\r\n\r\n",
                (true, true, true) => b"0\r\n\r\n",
                (true, true, false) | (false, ..) => b"",
            };
            if is_chunked && !data.is_empty() {
                drop(write!(unsent, "{:x}\r\n", data.len()));
            }
            let sent = outlet.send([&unsent, &data, after]).await;
            sent.map_err(|_| Error::new_down(ErrorType::WriteError))?;
            passage.body_bytes += data.len();
            unsent.clear();
            if is_end {
                return Ok(());
            }
        }
    }

    /// Makes the origin's head the visitor's. True if the body is to be sent in chunks.
    fn take_head(
        self: &Arc<Self>,
        head: &mut ResponseHeader,
        passage: &mut Passage,
    ) -> Result<bool> {
        let (Passage { asked, ctx, .. }, cache) = (passage, HttpCache::new());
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
