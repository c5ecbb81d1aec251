//! The lane: plain requests answered without a Pingora session, which costs more than the rest together.
//!
//! It decides nothing by itself. The key, the audience, freshness, the head's last touches and the
//! accounting are the main path's functions, and whatever is in the least unusual is left to that.

use std::net::IpAddr;
use std::sync::Arc;

use bytes::Bytes;
use http::header::{ACCEPT_RANGES, AGE, CONNECTION, DATE, HOST, SET_COOKIE};
use http::{Method, StatusCode, Version};
use pingora::http::{RequestHeader, ResponseHeader};

use super::Proxy;
use super::context::{Context, Route};
use super::observe::note_response;
use super::request::Request;
use super::route::reason_to_bypass;
use super::status::{HIT, Outcome};
use crate::access_log::Line;
use crate::cache::{Form, Found, Lookup, Prepared, Usability};
use crate::time::Timestamp;

/// Stands in for the age while a head is prepared, to show whether a rule leaves it alone.
const ANY_AGE: &str = "any";

/// A response that is ready to be written.
pub struct QuickHit {
    pub prepared: Arc<Prepared>,
    pub age: Option<u64>,
    pub body: Bytes,
    /// The same bytes, if the kernel can send them from a file.
    pub file: Option<Arc<std::fs::File>>,
    request: Arc<Request>,
    started: std::time::Instant,
}

impl Proxy {
    /// For a request without a body. `None` leaves it to the main path, as it came.
    pub fn quick(
        self: &Arc<Self>,
        head: &RequestHeader,
        peer: IpAddr,
        tls: bool,
    ) -> Option<QuickHit> {
        if !is_plain(head) {
            return None;
        }
        let (ctx, now) = (Context::new(), Timestamp::now());
        let live = self.live.load();
        let (request, cleaned) = live.read_request(head, peer, tls, None).ok()?;
        let head = cleaned.as_ref().unwrap_or(head);
        if request.needs_https() || request.is_reserved() || request.hinted {
            return None;
        }
        if reason_to_bypass(head, false, &request).is_some() {
            return None;
        }
        match self
            .store
            .lookup(&request.key, &head.headers, request.audience, now)
        {
            Lookup::Found(found) => self.quick_hit(head, request, found, tls, ctx, now),
            _ => None,
        }
    }

    fn quick_hit(
        self: &Arc<Self>,
        head: &RequestHeader,
        request: Request,
        mut found: Found,
        tls: bool,
        mut ctx: Context,
        now: Timestamp,
    ) -> Option<QuickHit> {
        let hints = &request.site.config.hints;
        if hints.link_prefetch || hints.link_preload {
            return None;
        }
        let freshness = found.entry.freshness();
        let is_usable = freshness.usability(now, &request.directives) == Usability::Fresh;
        if !is_usable || found.entry.head.status != StatusCode::OK || found.is_waiting() {
            return None;
        }
        found.coding = found.entry.coding_for(&head.headers);
        let body = found.entry.encoded(found.coding)?.clone();
        let request = Arc::new(request);
        let prepared = self.prepared(head, &request, &found)?;

        let is_raw = !tls && head.version == Version::HTTP_11;
        let file = found.entry.spooled(found.coding).filter(|_| is_raw);
        if is_raw && file.is_none() && found.entry.earns_spool(body.len()) {
            self.store.spool(&found);
        }

        ctx.request = Some(Arc::clone(&request));
        note_response(head, &found.entry.head, &mut ctx).ok()?;
        (ctx.route, ctx.outcome, ctx.fetched.entry) =
            (Route::Hit, Some(Outcome::Hit), Some(found.entry));
        self.account(head, &mut ctx);
        self.metrics.quick_hits.inc();
        let age = prepared.has_age.then(|| freshness.age(now).as_secs());
        Some(QuickHit {
            prepared,
            age,
            body,
            file,
            request,
            started: ctx.started,
        })
    }

    pub fn log_quick_hit(&self, head: &RequestHeader, hit: &QuickHit, bytes: usize) {
        if let Some(log) = &self.live.load().access_log {
            let Request { client, key, .. } = &*hit.request;
            let (address, https, duration) = (client.address, client.https, hit.started.elapsed());
            log.record(&Line {
                head,
                address,
                https,
                host: &key.host,
                status: 200,
                bytes,
                duration,
                cache_status: HIT.as_bytes(),
            });
        }
    }

    /// The head for this kind of request, made on first need.
    fn prepared(
        self: &Arc<Self>,
        asked: &RequestHeader,
        request: &Arc<Request>,
        found: &Found,
    ) -> Option<Arc<Prepared>> {
        let (entry, http2) = (&found.entry, asked.version == Version::HTTP_2);
        let kind = (
            request.site.serial,
            found.coding,
            request.wants_hints(asked),
            http2,
        );
        if let Some(prepared) = entry.prepared(kind) {
            return Some(prepared);
        }
        let mut head: ResponseHeader = entry.head.clone();
        entry.describe(found.coding, &mut head).ok()?;
        head.insert_header(ACCEPT_RANGES, "bytes").ok()?;
        head.insert_header(AGE, ANY_AGE).ok()?;
        head.append_header("Cache-Status", HIT).ok()?;
        self.add_hints(asked, request, Some(entry), &mut head)
            .ok()?;
        request.edit_response(&mut head).ok()?;
        head.remove_header(&DATE);
        let has_age = head.headers.get(AGE).is_some_and(|age| age == ANY_AGE)
            && head.remove_header(&AGE).is_some();
        if head.headers.contains_key(SET_COOKIE) {
            return None;
        }
        let form = if http2 {
            Form::Fields(Box::new(head))
        } else {
            let mut text = format!("HTTP/1.1 200 {}\r\n", head.get_reason_phrase()?).into_bytes();
            head.insert_header(CONNECTION, "keep-alive").ok()?;
            head.header_to_h1_wire(&mut text);
            Form::Text(text.into())
        };
        Some(entry.keep_prepared(Prepared {
            kind,
            form,
            has_age,
        }))
    }
}

/// A whole `GET` on a connection that stays open, with nothing for Pingora to evaluate.
fn is_plain(head: &RequestHeader) -> bool {
    let hosts = head.headers.get_all(HOST).iter().count();
    let is_addressed = match head.version {
        Version::HTTP_11 => hosts == 1 && head.raw_path().starts_with(b"/"),
        Version::HTTP_2 => hosts == 0,
        _ => false,
    };
    let is_plain_field =
        |(name, value): (&http::HeaderName, &http::HeaderValue)| match name.as_str() {
            "connection" => value.as_bytes().eq_ignore_ascii_case(b"keep-alive"),
            "range" | "expect" | "upgrade" | "keep-alive" | "content-length"
            | "transfer-encoding" => false,
            name => !name.starts_with("if-"),
        };
    head.method == Method::GET && is_addressed && head.headers.iter().all(is_plain_field)
}
