//! Reads a request, has its route decided, and hands it to the stage that executes the route.

use std::net::IpAddr;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use http::header::HOST;
use http::{StatusCode, Version};
use pingora::http::RequestHeader;
use pingora::{Error, ErrorType::HTTPStatus, Result};
use tokio_util::sync::CancellationToken;

use super::account::{Accounts, Sent};
use super::admission::Admission;
use super::fill::{self, Fill, Fills, stands_in};
use super::hints::HintServer;
use super::hit::{FastHit, Recall, Source, can_send, send_copy, serve};
use super::phases::with_route;
use super::purge::Purger;
use super::report::{Bypass, HIT, Outcome};
use super::request::Request;
use super::response::{Finisher, Page, Reply, TOO_FAST};
use super::route::{Own, Route, decide, miss};
use super::site::Settings;
use super::streams::{Stream, until_stopped};
use super::upstream::FetchError;
use crate::acme::Challenges;
use crate::cache::{Audience, Found, Lookup, Store};
use crate::hints::{DECLINED, RULES_TYPE};
use crate::time::Timestamp;

pub struct Router {
    pub(super) live: Settings,
    pub(super) store: &'static Store,
    pub(super) fills: Fills,
    pub(super) hints: HintServer,
    pub(super) purger: Purger,
    pub admission: Arc<Admission>,
    pub(super) challenges: Arc<Challenges>,
    pub(super) finisher: Finisher,
    pub(super) accounts: Arc<Accounts>,
}

/// A request whose route has been decided.
pub struct Routed {
    pub(super) request: Arc<Request>,
    pub(super) route: Route,
    /// The head to go on with, if an untrusted peer's forwarding headers had to be removed.
    pub(super) cleaned: Option<Box<RequestHeader>>,
}

pub enum Dispatch {
    Fast(FastHit),
    /// The request needs a Pingora session. It carries its route, if that could be decided already.
    Session(Option<Routed>),
}

impl Router {
    /// Fails with the status to refuse the request with. `default_host` is for HTTP/1.0.
    pub(super) fn route(
        &self,
        head: &RequestHeader,
        has_body: bool,
        peer: IpAddr,
        tls: bool,
        default_host: Option<String>,
    ) -> Result<Routed> {
        let (request, cleaned) = Request::read(&self.live.load(), head, peer, tls, default_host)?;
        let head = cleaned.as_deref().unwrap_or(head);
        let mut is_pending = false;
        let lookup = || match self.in_memory(&request, head) {
            found @ Lookup::Found(_) => found,
            missing => match Recall::visit(self.store, &request, &head.headers).at_once() {
                Poll::Ready(found) => found.map_or(missing, Lookup::Found),
                Poll::Pending => {
                    is_pending = true;
                    missing
                }
            },
        };
        let route = match self.challenges.text(request.key.target.as_str()) {
            Some(answer) => Route::Own(Own::Challenge(answer)),
            None => decide(head, has_body, &request, lookup),
        };
        let route = if is_pending { Route::Disk } else { route };
        Ok(Routed {
            request,
            route,
            cleaned,
        })
    }

    fn in_memory(&self, request: &Request, head: &RequestHeader) -> Lookup {
        let lookup = (self.store).lookup(
            &request.key,
            &head.headers,
            request.audience,
            request.arrived,
        );
        if let Lookup::Found(found) = &lookup
            && !request.is_crawler
        {
            self.store.touch(found);
        }
        lookup
    }

    /// Runs Pingora's handling of one request. Returns `None` if it was a stream, which `stop` ended.
    pub async fn handle<F: Future>(
        &self,
        routed: Option<Routed>,
        handling: F,
        stop: &CancellationToken,
    ) -> Option<F::Output> {
        let log = |stream: Box<Stream>| {
            let sent = Sent {
                status: Some(stream.status),
                bytes: 0,
                cache_status: &[],
            };
            let request = &*stream.request;
            self.accounts
                .log(&stream.asked, request.client.peer, Some(request), &sent);
        };
        until_stopped(with_route(routed, handling), stop)
            .await
            .map_err(log)
            .ok()
    }

    /// Routes a request without a body before it has a Pingora session, and answers it if it is a plain hit.
    pub fn dispatch(&self, head: &RequestHeader, peer: IpAddr, tls: bool) -> Dispatch {
        let routed = is_plainly_addressed(head).then(|| self.route(head, false, peer, tls, None));
        let Some(Ok(mut routed)) = routed else {
            return Dispatch::Session(None);
        };
        let (request, head) = (&routed.request, routed.cleaned.as_deref().unwrap_or(head));
        if let Route::Hit {
            found,
            is_stale: false,
        } = &mut routed.route
            && let Some((hit, report)) =
                FastHit::new(self.store, &self.finisher, request, head, found, tls)
        {
            self.accounts
                .count(request, head, &report, Timestamp::now());
            self.accounts.metrics.quick_hits.inc();
            return Dispatch::Fast(hit);
        }
        Dispatch::Session(Some(routed))
    }

    pub fn log_fast_hit(&self, head: &RequestHeader, hit: &FastHit, bytes: usize) {
        let sent = Sent {
            status: Some(hit.status()),
            bytes,
            cache_status: HIT.as_bytes(),
        };
        self.accounts
            .log(head, hit.request.client.peer, Some(&hit.request), &sent);
    }

    /// Answers the request, or returns the reason why Pingora is to pass it to a backend, and
    /// its expired copy. `read` is set to the fill that answers it, if one does.
    pub(super) async fn execute(
        &self,
        reply: &mut Reply<'_>,
        mut route: Route,
        read: &mut Option<Arc<Fill>>,
    ) -> Result<Option<(Bypass, Option<Found>)>> {
        // The rarer routes are boxed, or every request would hold room for them.
        loop {
            break match route {
                Route::Hit { found, is_stale } => {
                    let found = match can_send(reply.asked(), &found).await {
                        true => self.store.negotiate(found, &reply.asked().headers).await,
                        false => None,
                    };
                    match found {
                        Some(found) if is_stale => {
                            self.renew(reply, &found)?;
                            send_copy(reply, &found, Outcome::Stale).await
                        }
                        Some(found) => serve(reply, self.store, &found, Source::Memory).await,
                        // The copy cannot be read, or decoded for this visitor, which makes it a miss.
                        None => {
                            route = miss(reply.asked(), reply.request, Lookup::Missing);
                            continue;
                        }
                    }
                }
                Route::Disk => {
                    let (request, head) = (reply.request, reply.asked());
                    let found = Recall::visit(self.store, request, &head.headers)
                        .read()
                        .await;
                    let lookup =
                        || found.map_or_else(|| self.in_memory(request, head), Lookup::Found);
                    route = decide(head, false, request, lookup);
                    continue;
                }
                // Every request that is about to need the origin is admitted here, once.
                Route::Fill(old) | Route::Pass(_, old)
                    if let Err(wait) = self.admission.admit(reply.request, reply.asked()) =>
                {
                    Box::pin(self.hold_back(reply, old, wait)).await
                }
                Route::Fill(old) => {
                    let pass = Box::pin(fill::answer(&self.fills, reply, old, read)).await?;
                    return Ok(pass.map(|reason| (reason, None)));
                }
                Route::Own(own) => Box::pin(self.answer_own(reply, own)).await,
                Route::Pass(reason, old) => return Ok(Some((reason, old))),
            }
            .map(|()| None);
        }
    }

    /// Answers a request that is over its address's rate, with its expired copy if that is allowed.
    async fn hold_back(
        &self,
        reply: &mut Reply<'_>,
        old: Option<Found>,
        wait: Duration,
    ) -> Result<()> {
        if let Some(old) =
            old.filter(|old| stands_in(old, reply.request, Err(&FetchError::OVERLOADED)))
            && let Some(old) = self.store.negotiate(old, &reply.asked().headers).await
        {
            return send_copy(reply, &old, Outcome::Stale).await;
        }
        reply.report.retry_after = Some(wait);
        Err(Error::new_down(TOO_FAST))
    }

    fn renew(&self, reply: &Reply<'_>, stale: &Found) -> Result<()> {
        if reply.request.audience == Audience::Anonymous {
            return fill::renew(&self.fills, reply.request, reply.asked(), stale);
        }
        let (request, head) = reply.request.without_identity(reply.asked())?;
        fill::renew(&self.fills, &request, &head, stale)
    }

    async fn answer_own(&self, reply: &mut Reply<'_>, own: Own) -> Result<()> {
        let (request, asked) = (reply.request, reply.asked());
        let (page, outcome) = match own {
            Own::Purge => {
                let count = self.purger.purge_as_requested(request, asked).await?;
                let copies = if count == 1 { "copy" } else { "copies" };
                (
                    Page::text(StatusCode::OK, &format!("Purged {count} {copies}.")),
                    Outcome::Own,
                )
            }
            Own::HttpsRedirect => (
                Page::https_redirect(request, asked, self.live.load().https_port),
                Outcome::Own,
            ),
            Own::Challenge(answer) => (
                Page::new(StatusCode::OK, "text/plain", answer.into()),
                Outcome::Own,
            ),
            Own::Rules => match self.hints.rules(request, asked).await {
                Some(rules) => (Page::new(StatusCode::OK, RULES_TYPE, rules), Outcome::Own),
                None => (
                    Page::text(StatusCode::NOT_FOUND, "This path is Foresail's own."),
                    Outcome::Own,
                ),
            },
            Own::Hinted { may_use_cache } => match self
                .hints
                .find_hinted(&asked.headers, request, may_use_cache)
                .await
            {
                // The copy counts as used, and is promoted, only when the visitor opens it.
                Some(found) => return send_copy(reply, &found, Outcome::Hinted).await,
                None => (
                    Page::text(DECLINED, "This page is not prefetched."),
                    Outcome::Declined,
                ),
            },
            Own::NotCached => return Error::e_explain(HTTPStatus(504), "There is no cached copy."),
        };
        reply.report.outcome = outcome;
        page?.send(reply.session).await
    }
}

/// Pingora checks any other way of naming the host, and may refuse it.
fn is_plainly_addressed(head: &RequestHeader) -> bool {
    let hosts = head.headers.get_all(HOST).iter().count();
    match head.version {
        Version::HTTP_11 => hosts == 1 && head.raw_path().starts_with(b"/"),
        Version::HTTP_2 => hosts == 0,
        _ => false,
    }
}
