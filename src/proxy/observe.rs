//! Accounts for a finished request: metrics, advice, and the learner's observation.

use std::net::IpAddr;
use std::sync::Arc;

use http::header::{
    ACCEPT, ACCEPT_ENCODING, ACCEPT_LANGUAGE, CONTENT_TYPE, LOCATION, REFERER, USER_AGENT,
};
use http::{HeaderMap, HeaderName, HeaderValue, Method};
use pingora::Result;
use pingora::http::{RequestHeader, ResponseHeader};
use url::Url;

use super::Proxy;
use super::context::{Context, Route};
use super::fetch::Purpose;
use super::request::Request;
use super::site::Site;
use super::status::Outcome;
use super::upstream::same_host;
use crate::access_log::Line;
use crate::agent::is_bot;
use crate::cache::{Audience, Key, Usability, is_keyed_forwarding};
use crate::fields::{SEC_FETCH_DEST, text};
use crate::observation::{Agent, Kind, Observation, Served, Variant, VisitorId};
use crate::target::{MAX_TARGET_BYTES, Target};
use crate::time::Timestamp;

/// The variant headers of every site. Those that its responses name in `Vary` are added.
pub const NEGOTIATION: [HeaderName; 3] = [ACCEPT, ACCEPT_ENCODING, ACCEPT_LANGUAGE];
const MAX_VARIANT_HEADERS: usize = 16;
const MAX_VARIANT_VALUE_BYTES: usize = 512;

/// How browsers and frameworks mark a request that no person has made yet.
const SPECULATIVE: [&str; 6] = [
    "sec-purpose",
    "purpose",
    "x-purpose",
    "x-moz",
    "x-sec-purpose",
    "next-router-prefetch",
];

impl Site {
    pub(super) fn note_vary(&self, names: &[HeaderName]) {
        let known = self.variant_headers.load();
        let mut new = names
            .iter()
            .filter(|name| !known.contains(name) && is_repeatable(name))
            .peekable();
        if known.len() < MAX_VARIANT_HEADERS && new.peek().is_some() {
            let all = known.iter().chain(new).take(MAX_VARIANT_HEADERS).cloned();
            self.variant_headers.store(Arc::new(all.collect()));
        }
    }
}

/// Whether a header describes the visitor's device or preferences, and not this one request.
/// Credentials need no mention: a request that has one is never observed.
fn is_repeatable(name: &HeaderName) -> bool {
    let name = name.as_str();
    let of_request = [
        "if-",
        "content-",
        "x-forwarded",
        "sec-fetch-",
        "access-control-",
        "next-",
        "hx-",
    ];
    let particular = [
        "cookie",
        "host",
        "referer",
        "origin",
        "range",
        "connection",
        "transfer-encoding",
        "te",
        "upgrade",
        "expect",
        "cache-control",
        "pragma",
        "forwarded",
        "via",
        "x-real-ip",
        "x-client-ip",
        "true-client-ip",
        "cf-connecting-ip",
        "fastly-client-ip",
    ];
    !(of_request.iter().any(|prefix| name.starts_with(prefix))
        || particular.contains(&name)
        || SPECULATIVE.contains(&name))
}

/// Notes what a response is, before any 304 or range is cut from it.
pub fn note_response(
    head: &RequestHeader,
    response: &ResponseHeader,
    ctx: &mut Context,
) -> Result<()> {
    let request = ctx.request()?;
    let destination = text(&head.headers, SEC_FETCH_DEST);
    // A stored head is seldom in the processor's cache, so it is read only if that decides.
    let is_needed = destination.is_none() && response.status.is_success();
    let content_type = is_needed
        .then(|| text(&response.headers, CONTENT_TYPE))
        .flatten();
    ctx.kind = Some(if request.key.fragment {
        Kind::Data
    } else {
        Kind::of(destination, content_type, request.key.target.path())
    });
    ctx.fetched.status = Some(response.status);
    if response.status.is_redirection() {
        ctx.fetched.location = same_host(&request, response, LOCATION);
    }
    Ok(())
}

impl Proxy {
    pub(super) fn account(&self, head: &RequestHeader, ctx: &mut Context) {
        if let Some(stored) = ctx.fill.as_ref().and_then(|fill| fill.stored()) {
            ctx.fetched.entry = Some(Arc::clone(stored));
        }
        match (&ctx.request, &ctx.route) {
            (None, _) => self.metrics.refused.inc(),
            (Some(_), Route::Relayed) => {}
            (Some(request), _) if ctx.purpose() == Purpose::Visitor => {
                let outcome = ctx.outcome.unwrap_or(Outcome::Error);
                request.site.requests.get(outcome).inc();
                request
                    .site
                    .durations
                    .get(outcome)
                    .observe(ctx.started.elapsed().as_secs_f64());
                self.advise(head, request, ctx);
                if let Some(observation) = self.observation(head, request, ctx) {
                    self.observer.observe(request.site.id, observation);
                }
            }
            (Some(_), _) => {}
        }
        if let Route::Fetch(fetch) = &ctx.route {
            ctx.end_claim();
            fetch.finish(std::mem::take(&mut ctx.fetched));
        }
    }

    pub(super) fn write_access_log(
        &self,
        head: &RequestHeader,
        peer: IpAddr,
        response: Option<&ResponseHeader>,
        bytes: usize,
        ctx: &Context,
    ) {
        let (live, request) = (self.live.load(), ctx.request.as_deref());
        let Some(log) = &live.access_log else {
            return;
        };
        let cache_status =
            response.and_then(|head| head.headers.get_all("cache-status").iter().next_back());
        log.record(&Line {
            head,
            address: request.map_or(peer, |request| request.client.address),
            https: request.is_some_and(|request| request.client.https),
            host: request.map_or("", |request| &request.key.host),
            // As nginx logs a visitor who left before the response.
            status: response.map_or(499, |head| head.status.as_u16()),
            bytes,
            duration: ctx.started.elapsed(),
            cache_status: cache_status.map_or(&[][..], HeaderValue::as_bytes),
        });
    }

    pub(super) fn visitor(
        &self,
        request: &Request,
        headers: &HeaderMap,
        now: Timestamp,
    ) -> VisitorId {
        self.visitors
            .identify(request.client.address, user_agent(headers), now)
    }

    fn observation(
        &self,
        head: &RequestHeader,
        request: &Request,
        ctx: &Context,
    ) -> Option<Observation> {
        // A forced reload waits behind any cache, and is no step in a visit.
        let reload = matches!(ctx.found, Some((_, Usability::Declined)));
        if head.method != Method::GET || request.audience != Audience::Anonymous || reload {
            return None;
        }
        let (headers, now) = (&head.headers, Timestamp::now());
        let (served, visitor) = (ctx.outcome?.served()?, self.visitor(request, headers, now));
        // Neither earns nor spends budget.
        let is_routine = served == Served::Hit || ctx.outcome == Some(Outcome::Uncacheable);
        if is_routine && !self.observer.samples(visitor) {
            return None;
        }
        Some(Observation {
            at: now,
            served,
            status: ctx.fetched.status?.as_u16(),
            kind: ctx.kind?,
            target: request.key.target.clone(),
            variant: Arc::new(variant(request, headers)),
            visitor,
            agent: agent(headers),
            referrer: referrer(request, headers),
            location: ctx.fetched.location.clone(),
            copy: ctx.fetched.entry.as_ref().and_then(|entry| entry.info()),
        })
    }
}

fn user_agent(headers: &HeaderMap) -> &[u8] {
    headers
        .get(USER_AGENT)
        .map_or(&[][..], HeaderValue::as_bytes)
}

pub fn agent(headers: &HeaderMap) -> Agent {
    if is_bot(user_agent(headers)) {
        Agent::Bot
    } else if headers
        .keys()
        .any(|name| SPECULATIVE.contains(&name.as_str()))
    {
        Agent::Speculative
    } else {
        Agent::Person
    }
}

/// The `Referer`, if it is on the request's host.
pub fn referrer(request: &Request, headers: &HeaderMap) -> Option<Target> {
    let referrer = text(headers, REFERER)?;
    if let Some(path) = plain_path(referrer, &request.key) {
        return Some(path.into());
    }
    let referrer = Url::parse(referrer).ok()?;
    request
        .site
        .ignored
        .same_host(&request.key.url()?, &referrer)
}

/// The path of a URL on the key's own scheme and host, if parsing would leave it as it is.
fn plain_path<'a>(url: &'a str, key: &Key) -> Option<&'a str> {
    let rest = url.strip_prefix(if key.https { "https://" } else { "http://" })?;
    let path = rest.strip_prefix(&**key.public_host())?;
    let is_plain = path
        .bytes()
        .all(|byte| byte.is_ascii_alphanumeric() || b"/-_.".contains(&byte));
    (is_plain && path.starts_with('/') && !path.contains("/.") && path.len() <= MAX_TARGET_BYTES)
        .then_some(path)
}

/// Values are copied, since the parsed ones keep the whole request alive, cookies and all.
pub fn variant(request: &Request, headers: &HeaderMap) -> Variant {
    let wanted = request.site.variant_headers.load();
    let repeated = headers.iter().filter(|(name, value)| {
        (wanted.contains(name) || is_keyed_forwarding(name))
            && value.len() <= MAX_VARIANT_VALUE_BYTES
    });
    let copied = |(name, value): (&HeaderName, &HeaderValue)| {
        Some((
            name.clone(),
            HeaderValue::from_bytes(value.as_bytes()).ok()?,
        ))
    };
    Variant {
        https: request.key.https,
        host: request.key.host.as_ref().into(),
        headers: repeated
            .filter_map(copied)
            .take(2 * MAX_VARIANT_HEADERS)
            .collect(),
    }
}
