//! Pingora's phases, in the order in which it calls them.
//!
//! Only passed requests and subrequests go beyond the first phase. Every other route is answered there.

use std::cell::Cell;
use std::os::fd::RawFd;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use http::{StatusCode, Version};
use pingora::connectors::http::v1::Connector;
use pingora::http::{RequestHeader, ResponseHeader};
use pingora::modules::http::HttpModules;
use pingora::protocols::Digest;
use pingora::proxy::{FailToProxy, ProxyHttp, Session};
use pingora::upstreams::peer::HttpPeer;
use pingora::{Error, ErrorType::InternalError, OkOrErr, Result};

use super::account::Sent;
use super::admission::Limit;
use super::fill::{Fill, fetch_asset};
use super::pass::{Fallback, Storing, Upload, await_worker, tunnel};
use super::report::{Bypass, CACHE_STATUS, Forward, Outcome, Report};
use super::request::{Request, is_websocket, peer};
use super::response::{Reply, TOO_LARGE, is_limit, send_error};
use super::route::may_store_passed;
use super::router::{Routed, Router};
use super::upstream::{Attempts, Subrequest, fix_ignored_vary, is_resendable, prepare_request};
use crate::cache::Purpose;
use crate::config::Limits;
use crate::metrics::GaugeGuard;
use crate::time::Timestamp;

tokio::task_local! {
    /// Pingora takes nothing along with a new session, so a route that is already decided waits here.
    static ROUTED: Cell<Option<Routed>>;
}

/// Runs Pingora's handling of a session, which then takes `routed` instead of deciding again.
pub fn with_route<F: Future>(
    routed: Option<Routed>,
    handling: F,
) -> impl Future<Output = F::Output> {
    ROUTED.scope(Cell::new(routed), handling)
}

pub struct Phases {
    pub router: Arc<Router>,
    /// Tunnels need a connector of their own, since Pingora does not share its one.
    pub connector: Connector,
}

/// What is kept from one phase to the next.
#[derive(Default)]
pub struct Context {
    /// A visitor's request, unless its head was refused.
    request: Option<Arc<Request>>,
    report: Report,
    /// The fill that answered it.
    fill: Option<Arc<Fill>>,
    /// Present from the time that the request is to go to a backend.
    attempts: Option<Attempts>,
    /// Present if a passed request's response may be stored.
    storing: Option<Box<Storing>>,
    /// Present if a passed request has an expired copy.
    fallback: Option<Fallback>,
    /// Present if a passed request has a body or may change something.
    upload: Option<Box<Upload>>,
    sticky_cookie: Option<String>,
    subrequest: Option<Subrequest>,
}

impl Context {
    fn attempts(&mut self) -> Result<&mut Attempts> {
        self.attempts.as_mut().or_err(InternalError, "no attempts")
    }

    fn store_if_whole(&mut self, has_ended: bool) {
        if let Some(storing) = &mut self.storing {
            storing.store_if_whole(has_ended, &mut self.report);
        }
    }
}

impl Phases {
    fn route(&self, session: &mut Session) -> Result<Routed> {
        if let Ok(Some(routed)) = ROUTED.try_with(Cell::take) {
            return Ok(routed);
        }
        let tls = session
            .digest()
            .is_some_and(|digest| digest.ssl_digest.is_some());
        let is_old = session.req_header().version == Version::HTTP_10;
        let own_address = session
            .server_addr()
            .filter(|_| is_old)
            .map(ToString::to_string);
        let has_body = !session.is_body_empty();
        self.router.route(
            session.req_header(),
            has_body,
            peer(session),
            tls,
            own_address,
        )
    }

    async fn send_error(&self, session: &mut Session, error: &Error, ctx: &Context) -> Option<u16> {
        if error.etype() == &TOO_LARGE {
            self.router.admission.count_refusal(Limit::UploadSize);
        }
        let live = self.router.live.load_full();
        let of_site = ctx
            .request
            .as_ref()
            .map(|request| &request.site.config.error_pages);
        let pages: Vec<_> = of_site.into_iter().chain([&live.error_pages]).collect();
        send_error(session, error, ctx.report.retry_after, &pages).await
    }

    /// Returns whether an expired copy was sent in place of `error`.
    async fn fall_back(&self, session: &mut Session, error: &Error, ctx: &mut Context) -> bool {
        let (Some(fallback), Some(request)) = (&ctx.fallback, &ctx.request) else {
            return false;
        };
        let mut reply = Reply {
            session,
            request,
            report: &mut ctx.report,
            finisher: &self.router.finisher,
        };
        Box::pin(fallback.cover(&mut reply, error)).await
    }
}

#[async_trait]
impl ProxyHttp for Phases {
    type CTX = Context;

    fn new_ctx(&self) -> Context {
        Context::default()
    }

    /// Leaves out Pingora's compression module.
    fn init_downstream_modules(&self, _: &mut HttpModules) {}

    /// Returns true if the response has been sent.
    async fn request_filter(&self, session: &mut Session, ctx: &mut Context) -> Result<bool> {
        if let Some((subrequest, attempts)) = Subrequest::begin(session) {
            (ctx.subrequest, ctx.attempts) = (Some(subrequest), Some(attempts));
            return Ok(false);
        }
        let router = &self.router;
        let Limits {
            idle_timeout: patience,
            upload_size,
            ..
        } = *router.live.load().limits;
        session.set_read_timeout(Some(patience));
        session.set_write_timeout(Some(patience));
        let is_old = session.req_header().version == Version::HTTP_10;
        session.set_ignore_info_resp(is_old);

        let Routed {
            request,
            route,
            cleaned,
        } = self.route(session)?;
        if let Some(cleaned) = cleaned {
            *session.req_header_mut() = *cleaned;
        }
        request
            .in_flight
            .get_or_init(|| GaugeGuard::new(&router.accounts.metrics.requests_in_flight));
        let request = &*ctx.request.insert(request);
        let mut reply = Reply {
            session,
            request,
            report: &mut ctx.report,
            finisher: &router.finisher,
        };
        let Some((reason, old)) = router.execute(&mut reply, route, &mut ctx.fill).await? else {
            return Ok(true);
        };

        if let Some(old) = old {
            ctx.fallback = router
                .store
                .negotiate(old, &reply.asked().headers)
                .await
                .map(Fallback);
        }
        if reason != Bypass::Uncacheable {
            reply.report.forward = Forward::Bypass(reason);
        }
        let attempts =
            ctx.attempts
                .insert(Attempts::new(Arc::clone(request), Purpose::Visitor, None));
        if is_websocket(reply.asked()) && reply.session.is_body_empty() {
            return Box::pin(tunnel(&mut reply, attempts, &self.connector))
                .await
                .map(|()| true);
        }
        if may_store_passed(reply.asked(), reason, request) {
            ctx.storing = Some(Box::new(Storing::new(router.store, request, reply.asked())));
        }
        ctx.upload = Upload::begin(
            session,
            &request.site.config.timeouts,
            patience,
            upload_size,
        )
        .await?;
        if ctx.upload.is_some() {
            attempts.avoid_idle_connections();
        }
        Ok(false)
    }

    async fn upstream_peer(
        &self,
        session: &mut Session,
        ctx: &mut Context,
    ) -> Result<Box<HttpPeer>> {
        if let Some(attempts) = &mut ctx.attempts {
            await_worker(session, attempts, ctx.upload.as_deref_mut()).await?;
        }
        let mut peer = ctx.attempts()?.choose_backend().await?;
        if let Some(upload) = &ctx.upload {
            upload.prepare_peer(&mut peer);
        }
        Ok(Box::new(peer))
    }

    fn fail_to_connect(
        &self,
        _: &mut Session,
        peer: &HttpPeer,
        ctx: &mut Context,
        error: Box<Error>,
    ) -> Box<Error> {
        match &mut ctx.attempts {
            Some(attempts) => attempts.connect_failed(peer, error),
            None => error,
        }
    }

    async fn connected_to_upstream(
        &self,
        session: &mut Session,
        _: bool,
        peer: &HttpPeer,
        connection: RawFd,
        _: Option<&Digest>,
        ctx: &mut Context,
    ) -> Result<()> {
        if let Some(upload) = &mut ctx.upload
            && let Err(error) = upload.connected(session, peer, connection).await
        {
            // Nothing was sent, so the worker is free at once.
            ctx.attempts()?.release();
            return Err(error);
        }
        ctx.attempts()?
            .connected(connection, !session.is_body_done(), is_resendable(session));
        Ok(())
    }

    async fn upstream_request_filter(
        &self,
        _: &mut Session,
        head: &mut RequestHeader,
        ctx: &mut Context,
    ) -> Result<()> {
        if let Some(upload) = &ctx.upload {
            upload.prepare_request(head);
        }
        let is_shared = ctx.subrequest.is_some();
        let request = &ctx.attempts()?.request;
        if is_shared {
            fix_ignored_vary(request, head)?;
        }
        prepare_request(request, head)
    }

    async fn request_body_filter(
        &self,
        _: &mut Session,
        piece: &mut Option<Bytes>,
        end: bool,
        ctx: &mut Context,
    ) -> Result<()> {
        if let Some(upload) = &mut ctx.upload {
            upload.pass(piece, end)?;
        }
        if end {
            ctx.attempts()?.upload_ended();
        }
        Ok(())
    }

    async fn upstream_response_filter(
        &self,
        session: &mut Session,
        head: &mut ResponseHeader,
        ctx: &mut Context,
    ) -> Result<()> {
        if let Some(upload) = &ctx.upload {
            upload.answered(session, head);
        }
        let asked = session.req_header();
        let Some(arrival) = ctx.attempts()?.receive(asked, head)? else {
            return Ok(());
        };
        if let Some(subrequest) = &ctx.subrequest {
            subrequest.answered(head, arrival);
        } else if let Some(request) = &ctx.request {
            if let Some(fallback) = &ctx.fallback {
                fallback.check(request, head.status)?;
                fallback.drop_if_withdrawn(self.router.store, head.status);
            }
            self.router.purger.invalidate(request, asked, head).await;
            let verdict = ctx
                .storing
                .as_mut()
                .map(|storing| storing.head(request, asked, head, &arrival));
            ctx.report.response = Some(request.summarize(&asked.headers, head));
            ctx.report.fetched(verdict);
            ctx.sticky_cookie = arrival.sticky_cookie;
            ctx.store_if_whole(head.status == StatusCode::NO_CONTENT);
        }
        Ok(())
    }

    fn upstream_response_body_filter(
        &self,
        _: &mut Session,
        body: &mut Option<Bytes>,
        end: bool,
        ctx: &mut Context,
    ) -> Result<Option<Duration>> {
        if let (Some(storing), Some(data)) = (&mut ctx.storing, &body)
            && let Err(reason) = storing.body(data)
        {
            ctx.report.refused(reason);
        }
        if let Some(upload) = &ctx.upload {
            upload.received(body.as_ref().map_or(0, Bytes::len), end);
        }
        ctx.store_if_whole(end);
        if end {
            ctx.attempts()?.response_ended();
        }
        Ok(None)
    }

    async fn response_filter(
        &self,
        session: &mut Session,
        head: &mut ResponseHeader,
        ctx: &mut Context,
    ) -> Result<()> {
        let is_final =
            !head.status.is_informational() || head.status == StatusCode::SWITCHING_PROTOCOLS;
        let Some(request) = ctx.request.as_ref().filter(|_| is_final) else {
            return Ok(());
        };
        let mut reply = Reply {
            session,
            request,
            report: &mut ctx.report,
            finisher: &self.router.finisher,
        };
        reply.finish(head, ctx.sticky_cookie.as_deref())
    }

    fn error_while_proxy(
        &self,
        _: &HttpPeer,
        session: &mut Session,
        mut error: Box<Error>,
        ctx: &mut Context,
        reused: bool,
    ) -> Box<Error> {
        if let Some(upload) = &mut ctx.upload {
            error = upload.assign_blame(session, error);
        }
        match &mut ctx.attempts {
            Some(attempts) => attempts.exchange_failed(error, reused, session),
            None => error,
        }
    }

    async fn fail_to_proxy(
        &self,
        session: &mut Session,
        error: &Error,
        ctx: &mut Context,
    ) -> FailToProxy {
        let mut error_code = 0;
        if let Some(subrequest) = &ctx.subrequest {
            subrequest.failed(error);
        } else if self.fall_back(session, error, ctx).await {
            ctx.storing = None;
        } else if let Some(code) = self.send_error(session, error, ctx).await {
            error_code = code;
            ctx.report.outcome = if is_limit(error) {
                Outcome::Limited
            } else {
                Outcome::Error
            };
        } else if ctx.report.outcome == Outcome::Error {
            ctx.report.outcome = Outcome::Abandoned;
        }
        FailToProxy {
            error_code,
            can_reuse_downstream: false,
        }
    }

    /// The pool reports a failure once for each backend, and a visitor who leaves is no failure.
    fn suppress_error_log(&self, _: &Session, _: &Context, _: &Error) -> bool {
        true
    }

    async fn logging(&self, session: &mut Session, error: Option<&Error>, ctx: &mut Context) {
        (ctx.attempts, ctx.upload) = (None, None);
        if ctx.subrequest.is_some() {
            return;
        }
        if let Some(mut storing) = ctx.storing.take() {
            if let (Some(request), Some(got)) = (&ctx.request, storing.unshared_asset.take()) {
                let asked = session.req_header();
                drop(fetch_asset(&self.router.fills, request, asked, got));
            }
            storing.end(error.is_none(), &mut ctx.report);
        }
        // This is read first, so that a fill which closes meanwhile is looked at again below.
        let open_fill = ctx.fill.clone().filter(|fill| fill.is_open());
        if let Some(fill) = ctx.fill.take() {
            fill.complete(&mut ctx.report);
        }
        let (accounts, asked, response) = (
            &self.router.accounts,
            session.req_header(),
            session.response_written(),
        );
        let cache_status =
            response.and_then(|head| head.headers.get_all(CACHE_STATUS).iter().next_back());
        // The head could say only what was known before the body.
        let outcome = ctx.report.has_tried_storing.then(|| ctx.report.forwarded());
        let sent = Sent {
            status: response.map(|head| head.status.as_u16()),
            bytes: session.body_bytes_sent(),
            cache_status: cache_status.map_or(&[][..], |said| {
                outcome.as_ref().map_or(said.as_bytes(), String::as_bytes)
            }),
        };
        accounts.log(asked, peer(session), ctx.request.as_deref(), &sent);
        let Some(request) = ctx.request.take() else {
            return accounts.metrics.refused.inc();
        };
        let (mut report, now) = (std::mem::take(&mut ctx.report), Timestamp::now());
        match open_fill {
            // The learner needs the copy, which a visitor who got a 304 or left early did not wait for.
            Some(fill) => {
                let (accounts, asked) = (Arc::clone(accounts), asked.clone());
                tokio::spawn(async move {
                    fill.closed().await;
                    fill.complete(&mut report);
                    accounts.count(&request, &asked, &report, now);
                });
            }
            None => accounts.count(&request, asked, &report, now),
        }
    }
}
