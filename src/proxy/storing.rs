//! Whether a stored copy answers a request, and whether the origin's answer is stored.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use http::StatusCode;
use pingora::cache::{CacheMeta, ForcedFreshness, NoCacheReason, RespCacheable};
use pingora::http::{RequestHeader, ResponseHeader};
use pingora::proxy::Session;
use pingora::{Error, ErrorSource, ErrorType, OkOrErr, Result};

use super::Proxy;
use super::context::{Context, Route};
use super::fetch::Purpose;
use crate::cache::{Audience, Exchange, Fill, Found, Policy, Unstorable, Usability};
use crate::time::Timestamp;

/// A body of unknown length that is still arriving after this long is taken for a stream.
const LONGEST_OPEN_BODY: Duration = Duration::from_secs(10);

impl Proxy {
    pub(super) fn judge_copy(
        &self,
        session: &mut Session,
        meta: &CacheMeta,
        ctx: &mut Context,
    ) -> Result<ForcedFreshness> {
        if matches!(ctx.route, Route::Hit) {
            return Ok(ForcedFreshness::ForceFresh);
        }
        let found = meta
            .extensions()
            .get::<Found>()
            .or_err(ErrorType::InternalError, "no entry")?;
        let (freshness, now) = (found.entry.freshness(), Timestamp::now());
        let mut usability = freshness.usability(now, &ctx.request()?.directives);
        let arrived_since = freshness.received >= now - ctx.started.elapsed();
        // The planner asks for a fresh copy only to have it renewed before it expires.
        if usability == Usability::Stale || (ctx.purpose() == Purpose::Prefetch && !arrived_since) {
            usability = Usability::Expired;
        }
        ctx.found = Some((found.clone(), usability));
        if usability == Usability::Fresh {
            return Ok(ForcedFreshness::ForceFresh);
        }
        if found.entry.policy.freshness.span().is_zero() {
            // Nobody could use another's answer, so nobody should wait for it.
            session.cache.set_cache_lock(None, None);
        }
        Ok(ForcedFreshness::ForceExpiredServeStale { expired_at: None })
    }

    /// Whether the copy in hand may stand in for the origin after `error`.
    pub(super) fn may_serve_stale(&self, ctx: &Context, error: &Error) -> bool {
        let (Some((found, _)), Some(request)) = (&ctx.found, &ctx.request) else {
            return false;
        };
        let freshness = found.entry.freshness();
        let allowance = match error.etype() {
            ErrorType::HTTPStatus(_) => freshness.stale_if_error,
            _ => freshness
                .stale_if_error
                .max(request.site.config.cache.stale_if_unreachable),
        };
        ctx.purpose() == Purpose::Visitor
            && error.esource() == &ErrorSource::Upstream
            && !request.directives.no_cache
            && freshness.allows_stale(Timestamp::now(), allowance)
    }

    pub(super) fn judge_response(
        &self,
        asked: &RequestHeader,
        response: &ResponseHeader,
        ctx: &mut Context,
    ) -> Result<RespCacheable> {
        let request = ctx.request()?;
        let fill = ctx
            .fill
            .clone()
            .or_err(ErrorType::InternalError, "no fill")?;
        let head = match (&ctx.not_modified, &ctx.found) {
            (Some(not_modified), Some((found, _))) => {
                Cow::Owned(found.entry.head_updated_by(not_modified)?)
            }
            _ => Cow::Borrowed(response),
        };
        let exchange = Exchange {
            audience: request.audience,
            default_ttl: request.settings.default_ttl,
            max_size: fill.max_size(),
            compress: request.site.config.cache.compress,
            received: Timestamp::now(),
            date: SystemTime::now(),
            origin_time: ctx.fetched.origin_time,
        };
        let mut verdict = Policy::of(head.status, &head.headers, &exchange);
        if let Ok(policy) = &verdict {
            request.site.note_vary(policy.vary.names());
            // Pingora stores a direct response only if it is a 200.
            if matches!(ctx.route, Route::Direct(_)) {
                if request.has_unkeyed(asked) {
                    verdict = Err(Unstorable::Unkeyed);
                }
                if request.audience == Audience::Anonymous
                    && (verdict.is_err() || head.status != 200)
                {
                    fill.set_hit_for_miss(None);
                }
            }
        }
        Ok(match verdict {
            Ok(policy) => {
                ctx.set_storing(true);
                RespCacheable::Cacheable(policy.into_meta(head.into_owned()))
            }
            Err(reason) => {
                self.refuse(reason, head.status, ctx);
                RespCacheable::Uncacheable(NoCacheReason::OriginNotCache)
            }
        })
    }

    /// Stops storing a body that outgrows the limit. The visitor still gets all of it.
    pub(super) fn weigh_body(&self, session: &mut Session, bytes: usize, ctx: &mut Context) {
        let is_endless = ctx
            .open_ended_since
            .is_some_and(|since| since.elapsed() > LONGEST_OPEN_BODY);
        let grow = |fill: &Arc<Fill>| {
            if is_endless {
                Err(Unstorable::Stream)
            } else {
                fill.grow(bytes as u64)
            }
        };
        if session.cache.enabled()
            && let Some(Err(reason)) = ctx.fill.as_ref().map(grow)
        {
            self.refuse(reason, StatusCode::OK, ctx);
            session.cache.disable(NoCacheReason::ResponseTooLarge);
        }
    }

    fn refuse(&self, reason: Unstorable, status: StatusCode, ctx: &mut Context) {
        ctx.set_storing(false);
        ctx.end_claim();
        ctx.unstorable = Some(reason);
        ctx.fetched.unstorable = true;
        let Some(request) = ctx
            .request
            .as_ref()
            .filter(|r| r.audience == Audience::Anonymous)
        else {
            return;
        };
        request.site.unstorable.get(reason).inc();
        // These say something about one request or one moment, not about the URL.
        let passing = status.is_server_error()
            || matches!(
                status.as_u16(),
                206 | 304 | 400 | 403 | 406 | 416 | 429 | 431
            );
        if passing || matches!(reason, Unstorable::Unkeyed | Unstorable::NoRoom) {
            return;
        }
        if let Some((found, _)) = &ctx.found {
            self.store.remove(found);
            if let Some(fleet) = self.fleet() {
                fleet.discard(std::slice::from_ref(&found.entry));
            }
        }
        if let Some(fill) = &ctx.fill {
            fill.set_hit_for_miss(Some(reason));
        }
    }
}
