//! Pingora's phases, in the order in which it calls them. The work is in the other files.

use std::os::fd::RawFd;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use pingora::ErrorType::{HTTPStatus, InternalError};
use pingora::cache::{CacheKey, CacheMeta, ForcedFreshness, HitHandler, RespCacheable};
use pingora::http::{RequestHeader, ResponseHeader};
use pingora::modules::http::HttpModules;
use pingora::protocols::Digest;
use pingora::proxy::{FailToProxy, ProxyHttp, RangeType, Session};
use pingora::upstreams::peer::HttpPeer;
use pingora::{Error, OkOrErr, Result};

use super::attempts::is_resendable;
use super::context::Context;
use super::fetch::{Fetch, Purpose};
use super::request::peer;
use super::response::{apply_range, fit_to_client};
use super::{Proxy, failure};

/// A request for this many ranges gets the whole body.
const MAX_RANGES: usize = 200;

pub struct Phases(pub Arc<Proxy>);

#[async_trait]
impl ProxyHttp for Phases {
    type CTX = Context;

    fn new_ctx(&self) -> Context {
        Context::new()
    }

    /// Leaves out Pingora's compression module.
    fn init_downstream_modules(&self, _: &mut HttpModules) {}

    async fn request_filter(&self, session: &mut Session, ctx: &mut Context) -> Result<bool> {
        if let Some(fetch) = Fetch::of(session) {
            self.0.route_fetch(session, ctx, fetch);
            return Ok(false);
        }
        let patience = Some(self.0.limits().idle_timeout);
        session.set_read_timeout(patience);
        session.set_write_timeout(patience);
        let is_old = session.req_header().version == http::Version::HTTP_10;
        session.set_ignore_info_resp(is_old);
        self.0.route_visitor(session, ctx).await
    }

    fn cache_key_callback(&self, _: &Session, ctx: &mut Context) -> Result<CacheKey> {
        ctx.cache_key.take().or_err(InternalError, "no cache key")
    }

    async fn cache_hit_filter(
        &self,
        session: &mut Session,
        meta: &CacheMeta,
        _: &mut HitHandler,
        _: bool,
        ctx: &mut Context,
    ) -> Result<Option<ForcedFreshness>> {
        self.0.judge_copy(session, meta, ctx).map(Some)
    }

    /// Pingora switches the cache off for a request that has given up waiting for another's
    /// fetch. A visitor then goes on alone; a fetch that only fills the cache has no point.
    async fn proxy_upstream_filter(
        &self,
        session: &mut Session,
        ctx: &mut Context,
    ) -> Result<bool> {
        Ok(session.cache.enabled() || matches!(ctx.purpose(), Purpose::Visitor | Purpose::Read))
    }

    async fn upstream_peer(&self, _: &mut Session, ctx: &mut Context) -> Result<Box<HttpPeer>> {
        ctx.choose_backend().await.map(Box::new)
    }

    fn fail_to_connect(
        &self,
        _: &mut Session,
        peer: &HttpPeer,
        ctx: &mut Context,
        error: Box<Error>,
    ) -> Box<Error> {
        ctx.connect_failed(peer, error)
    }

    async fn connected_to_upstream(
        &self,
        session: &mut Session,
        _: bool,
        _: &HttpPeer,
        connection: RawFd,
        _: Option<&Digest>,
        ctx: &mut Context,
    ) -> Result<()> {
        ctx.connected(connection, !session.is_body_done(), is_resendable(session))
    }

    async fn upstream_request_filter(
        &self,
        _: &mut Session,
        head: &mut RequestHeader,
        ctx: &mut Context,
    ) -> Result<()> {
        self.0.prepare_request(head, ctx)
    }

    async fn request_body_filter(
        &self,
        _: &mut Session,
        _: &mut Option<Bytes>,
        end: bool,
        ctx: &mut Context,
    ) -> Result<()> {
        if end {
            ctx.upload_ended();
        }
        Ok(())
    }

    async fn upstream_response_filter(
        &self,
        session: &mut Session,
        head: &mut ResponseHeader,
        ctx: &mut Context,
    ) -> Result<()> {
        self.0
            .receive_response(session.req_header(), &session.cache, head, ctx)
    }

    fn response_cache_filter(
        &self,
        session: &Session,
        head: &ResponseHeader,
        ctx: &mut Context,
    ) -> Result<RespCacheable> {
        self.0.judge_response(session.req_header(), head, ctx)
    }

    fn upstream_response_body_filter(
        &self,
        session: &mut Session,
        body: &mut Option<Bytes>,
        end: bool,
        ctx: &mut Context,
    ) -> Result<Option<Duration>> {
        self.0
            .weigh_body(session, body.as_ref().map_or(0, Bytes::len), ctx);
        if end {
            ctx.attempts.lease = None;
        }
        Ok(None)
    }

    fn range_header_filter(
        &self,
        session: &mut Session,
        head: &mut ResponseHeader,
        _: &mut Context,
    ) -> RangeType {
        apply_range(session.req_header(), head, MAX_RANGES)
    }

    async fn response_filter(
        &self,
        session: &mut Session,
        head: &mut ResponseHeader,
        ctx: &mut Context,
    ) -> Result<()> {
        if !head.status.is_informational() || head.status == http::StatusCode::SWITCHING_PROTOCOLS {
            self.0
                .finish_head(session.req_header(), &session.cache, head, ctx)?;
            fit_to_client(session, head);
        }
        Ok(())
    }

    fn error_while_proxy(
        &self,
        _: &HttpPeer,
        session: &mut Session,
        error: Box<Error>,
        ctx: &mut Context,
        reused: bool,
    ) -> Box<Error> {
        ctx.exchange_failed(error, reused, is_resendable(session))
    }

    fn should_serve_stale(
        &self,
        session: &mut Session,
        ctx: &mut Context,
        error: Option<&Error>,
    ) -> bool {
        let stale = error.is_some_and(|error| self.0.may_serve_stale(ctx, error));
        // Pingora then shows the origin's response to no other phase, yet the pool must hear of it.
        if let (true, Some(HTTPStatus(status))) = (stale, error.map(Error::etype))
            && let Ok(head) = ResponseHeader::build(*status, None)
        {
            drop(ctx.backend_answered(session.req_header(), &head));
        }
        stale
    }

    async fn fail_to_proxy(
        &self,
        session: &mut Session,
        error: &Error,
        ctx: &mut Context,
    ) -> FailToProxy {
        FailToProxy {
            error_code: failure::answer(session, error, ctx).await,
            can_reuse_downstream: false,
        }
    }

    /// Failures are reported once per backend, and a visitor who leaves is none.
    fn suppress_error_log(&self, _: &Session, _: &Context, _: &Error) -> bool {
        true
    }

    async fn logging(&self, session: &mut Session, error: Option<&Error>, ctx: &mut Context) {
        ctx.attempts.lease = None;
        ctx.fetched.complete = error.is_none();
        if !session.is_subrequest() {
            let (response, bytes) = (session.response_written(), session.body_bytes_sent());
            self.0
                .write_access_log(session.req_header(), peer(session), response, bytes, ctx);
        }
        self.0.account(session.req_header(), ctx);
    }
}
