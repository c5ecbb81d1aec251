//! Chooses a request's route and sets Pingora's cache up for it.

use std::sync::Arc;
use std::time::Duration;

use http::header::{ACCEPT, CONNECTION, IF_MATCH, IF_UNMODIFIED_SINCE, UPGRADE};
use http::{HeaderMap, Method, StatusCode};
use pingora::http::RequestHeader;
use pingora::proxy::Session;
use pingora::{Error, ErrorType::HTTPStatus, Result};

use super::Proxy;
use super::context::{Context, Route};
use super::failure::write_text;
use super::fetch::{Fetch, Purpose};
use super::relay::Relayed;
use super::request::Request;
use super::sharing::Need;
use super::status::{Bypass, Outcome};
use super::tunnel::is_websocket;
use crate::cache::rooms::Room;
use crate::cache::{Audience, Fill, Found, Lookup, Order, Usability};
use crate::fields::{SEC_FETCH_DEST, members, text};
use crate::fleet::Answer;
use crate::observation::Kind;
use crate::time::Timestamp;

impl Proxy {
    /// True if the response has been sent.
    pub(super) async fn route_visitor(
        self: &Arc<Self>,
        session: &mut Session,
        ctx: &mut Context,
    ) -> Result<bool> {
        let request = Arc::new(self.read_request(session)?);
        ctx.request = Some(Arc::clone(&request));
        if session.req_header().method == "PURGE" {
            return self
                .answer_purge(session, &request, ctx)
                .await
                .map(|()| true);
        }
        if request.needs_https() {
            ctx.outcome = Some(Outcome::Own);
            let port = self.live.load().https_port;
            return request
                .redirect_to_https(session, port)
                .await
                .map(|()| true);
        }
        if request.is_reserved() {
            return self
                .answer_reserved(session, &request, ctx)
                .await
                .map(|()| true);
        }
        let has_body = !session.is_body_empty();
        let bypass = reason_to_bypass(session.req_header(), has_body, &request);
        if request.hinted {
            if let Some(found) = self
                .find_hinted(&session.req_header().headers, &request, bypass.is_none())
                .await
            {
                return Ok(self.serve(session, ctx, found, Usability::Fresh));
            }
            ctx.outcome = Some(Outcome::Declined);
            return write_text(
                session,
                StatusCode::SERVICE_UNAVAILABLE,
                "This page is not prefetched.",
                None,
            )
            .await
            .map(|()| true);
        }
        if let Some(reason) = bypass {
            ctx.route = Route::Direct(reason);
            if is_websocket(session.req_header()) && session.is_body_empty() {
                return self.tunnel(session, ctx).await.map(|()| true);
            }
            return Ok(false);
        }
        let (head, now) = (session.req_header(), Timestamp::now());
        let lookup = self
            .store
            .lookup(&request.key, &head.headers, request.audience, now);
        let uncacheable = matches!(lookup, Lookup::Uncacheable);
        // Nobody could use another's answer, so nobody should wait for it.
        let is_never_fresh = matches!(&lookup, Lookup::Found(found) if found.entry.policy.freshness.span().is_zero());
        if let Lookup::Found(found) = lookup {
            let usability = found.entry.freshness().usability(now, &request.directives);
            let renewable =
                usability == Usability::Stale && request.audience == Audience::Anonymous;
            if (usability == Usability::Fresh || renewable)
                && let Some(found) = self.store.negotiate(found, &head.headers).await
            {
                if renewable {
                    self.subrequests.renew(&request, head, &found.entry)?;
                }
                return Ok(self.serve(session, ctx, found, usability));
            }
        }
        if request.directives.only_if_cached {
            return Error::e_explain(HTTPStatus(504), "There is no cached copy.");
        }
        let reason = match reason_not_to_share(head, &request, uncacheable) {
            Some(reason) => reason,
            None => {
                let answer = if is_never_fresh {
                    None
                } else {
                    self.subrequests.seek(&request, head, Need::Visitor).await
                };
                let claim = match answer {
                    Some(Answer::Copy(found, has_waited)) => {
                        if let Some(found) = self.store.negotiate(found, &head.headers).await {
                            ctx.borrowed = Some(has_waited);
                            return Ok(self.serve(session, ctx, found, Usability::Fresh));
                        }
                        None
                    }
                    Some(Answer::Fetch(claim)) => Some(claim),
                    Some(Answer::Taken) | None => None,
                };
                ctx.route = Route::Relayed;
                match self
                    .subrequests
                    .relay(session, &request, ctx.started, claim)
                    .await?
                {
                    Relayed::Answered => return Ok(true),
                    Relayed::NeedsRange => Bypass::Uncacheable,
                }
            }
        };
        ctx.route = Route::Direct(reason);
        if may_store_direct(session.req_header(), reason, &request) {
            let key = self.open_fill(session, ctx, &request, Room::Weighing, None);
            // In this phase Pingora sends the request as it came, and still stores the answer.
            session.cache.set_cache_key(key);
            session.cache.bypass();
        }
        Ok(false)
    }

    pub(super) fn route_fetch(&self, session: &mut Session, ctx: &mut Context, fetch: Arc<Fetch>) {
        *session.req_header_mut() = fetch.head.clone();
        let request = Arc::clone(&fetch.request);
        let (room, wait) = match fetch.purpose {
            Purpose::Visitor => (Room::Weighing, Some(request.site.config.timeouts.read)),
            // These two have nothing to do if another request is already fetching.
            Purpose::Renewal => (Room::Weighing, Some(Duration::ZERO)),
            Purpose::Prefetch => (Room::Waiting, Some(Duration::ZERO)),
            Purpose::Read => (Room::Weighing, None),
        };
        ctx.started = fetch.started;
        ctx.route = Route::Fetch(fetch);
        ctx.cache_key = Some(self.open_fill(session, ctx, &request, room, wait));
        ctx.request = Some(request);
    }

    /// Leaves the answering to Pingora, and so is false.
    fn serve(
        &self,
        session: &mut Session,
        ctx: &mut Context,
        found: Found,
        usability: Usability,
    ) -> bool {
        ctx.cache_key = Some(self.store.serve(&mut session.cache, found.clone()));
        (ctx.found, ctx.route) = (Some((found, usability)), Route::Hit);
        false
    }

    fn open_fill(
        &self,
        session: &mut Session,
        ctx: &mut Context,
        request: &Request,
        room: Room,
        wait: Option<Duration>,
    ) -> pingora::cache::CacheKey {
        let fill = self.fill(
            session.req_header().headers.clone(),
            request,
            room,
            ctx.purpose(),
        );
        ctx.fill.insert(fill).enable(&mut session.cache, wait)
    }

    pub(super) fn fill(
        &self,
        headers: HeaderMap,
        request: &Request,
        room: Room,
        purpose: Purpose,
    ) -> Arc<Fill> {
        let order = Order {
            key: request.key.clone(),
            request: headers,
            audience: request.audience,
            room,
            scan: request.site.scan_for(&request.key),
            has_reader: matches!(purpose, Purpose::Visitor | Purpose::Read),
        };
        Fill::new(self.store, order)
    }
}

/// Whether the request may change something at the origin.
pub fn is_unsafe(head: &RequestHeader) -> bool {
    const OVERRIDES: [&str; 3] = [
        "x-http-method-override",
        "x-http-method",
        "x-method-override",
    ];
    let in_query = |query: &str| query.split('&').any(|pair| pair.starts_with("_method="));
    !head.method.is_safe()
        || head
            .headers
            .keys()
            .any(|name| OVERRIDES.contains(&name.as_str()))
        || head.uri.query().is_some_and(in_query)
}

/// Why the request may neither read nor fill the cache.
pub fn reason_to_bypass(head: &RequestHeader, has_body: bool, request: &Request) -> Option<Bypass> {
    let headers = &head.headers;
    let is = |member: &[u8], word: &str| member.eq_ignore_ascii_case(word.as_bytes());
    // A header that `Connection` names is dropped on the way, yet would count in `Vary`.
    let usual = ["close", "keep-alive", "te", "upgrade", "http2-settings"];
    let drops_headers = members(headers, CONNECTION).any(|m| !usual.iter().any(|word| is(m, word)));
    let reasons = [
        (
            !matches!(head.method, Method::GET | Method::HEAD),
            Bypass::Method,
        ),
        (!request.settings.cache, Bypass::Disabled),
        (
            members(headers, UPGRADE).any(|protocol| !is(protocol, "h2c")),
            Bypass::Stream,
        ),
        (
            members(headers, ACCEPT).any(|kind| is(kind, "text/event-stream")),
            Bypass::Stream,
        ),
        (has_body, Bypass::Body),
        (is_unsafe(head), Bypass::Override),
        (
            headers.contains_key(IF_MATCH) || headers.contains_key(IF_UNMODIFIED_SINCE),
            Bypass::Precondition,
        ),
        (drops_headers || !head.raw_path_is_utf8(), Bypass::Unusual),
        // CGI, PHP and WSGI read `X_Api_Key` as `X-Api-Key`, which no list here would match.
        (
            headers.keys().any(|name| {
                name.as_str()
                    .bytes()
                    .fold(false, |has, byte| has | (byte == b'_'))
            }),
            Bypass::Unusual,
        ),
        (
            !request.key.target.as_str().starts_with('/'),
            Bypass::Unusual,
        ),
    ];
    reasons
        .into_iter()
        .find_map(|(applies, reason)| applies.then_some(reason))
}

/// Why a miss may not share its fetch with other requests.
pub fn reason_not_to_share(
    head: &RequestHeader,
    request: &Request,
    uncacheable: bool,
) -> Option<Bypass> {
    if head.method == Method::HEAD {
        Some(Bypass::Head)
    } else if request.directives.no_store {
        Some(Bypass::NoStore)
    } else if request.audience != Audience::Anonymous {
        Some(Bypass::Personal)
    } else {
        uncacheable.then_some(Bypass::Uncacheable)
    }
}

pub fn may_store_direct(head: &RequestHeader, reason: Bypass, request: &Request) -> bool {
    match (reason, request.audience) {
        (Bypass::Uncacheable, _) | (Bypass::Personal, Audience::Authorized) => true,
        // Only an asset could be stored, so what is known to be none is not even considered.
        (Bypass::Personal, _) => text(&head.headers, SEC_FETCH_DEST)
            .is_none_or(|destination| Kind::of(Some(destination), None, "") == Kind::Asset),
        _ => false,
    }
}
