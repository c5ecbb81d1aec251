//! The fast path: plain hits and 304s answered without a Pingora session, which costs more than the rest
//! of a hit together.
//!
//! It executes the same routing decision as Pingora's path, and its heads get the same last
//! touches. Each head is made once and kept with its copy.

use std::sync::Arc;

use bytes::Bytes;
use http::header::{AGE, CONNECTION, DATE, SET_COOKIE};
use http::{HeaderValue, StatusCode, Version};
use pingora::http::{RequestHeader, ResponseHeader};

use crate::cache::{Form, Found, HeadKind, Prepared, Store};
use crate::proxy::hints::{takes_links, wants_rules};
use crate::proxy::report::{Outcome, Report};
use crate::proxy::request::Request;
use crate::proxy::response::{Cut, Finisher, MAX_RANGES, is_not_modified};

/// A response that is ready to be written.
pub struct FastHit {
    pub prepared: Arc<Prepared>,
    pub age: Option<u64>,
    pub links: [Option<HeaderValue>; 2],
    pub body: Bytes,
    /// The same bytes, if the kernel can send them from a file.
    pub file: Option<Arc<std::fs::File>>,
    pub request: Arc<Request>,
}

impl FastHit {
    pub fn status(&self) -> u16 {
        if self.prepared.kind.is_not_modified {
            304
        } else {
            200
        }
    }

    /// Returns `None` if the hit on this fresh copy needs a Pingora session.
    pub fn new(
        store: &'static Store,
        finisher: &Finisher,
        request: &Arc<Request>,
        asked: &RequestHeader,
        found: &mut Found,
        tls: bool,
    ) -> Option<(Self, Report)> {
        // A person's first use must promote the copy.
        let is_routine = !found.is_unused() || request.is_crawler;
        if !(is_routine && found.entry.head.status == StatusCode::OK && is_plain(asked)) {
            return None;
        }
        found.coding = found.entry.coding_for(&asked.headers);
        let entry = &found.entry;
        let is_not_modified = is_not_modified(asked, &entry.head);
        let whole = entry.encoded(found.coding)?;
        let body = if is_not_modified {
            Bytes::new()
        } else {
            whole.clone()
        };
        let report = Report {
            outcome: Outcome::Hit,
            response: Some(request.summarize(&asked.headers, &entry.head)),
            entry: Some(Arc::clone(entry)),
            ..Report::default()
        };
        let prepared = prepared(finisher, request, asked, found, &report, is_not_modified)?;
        let links = if prepared.has_links {
            finisher.links(request, asked, entry)
        } else {
            [None, None]
        };
        let is_raw = !tls && !is_not_modified && asked.version == Version::HTTP_11;
        let file = entry.spooled(found.coding).filter(|_| is_raw);
        if is_raw && file.is_none() && entry.earns_spool(body.len()) {
            store.spool(found);
        }
        let age = prepared
            .has_age
            .then(|| entry.freshness().age(request.arrived).as_secs());
        let request = Arc::clone(request);
        Some((
            Self {
                prepared,
                age,
                links,
                body,
                file,
                request,
            },
            report,
        ))
    }
}

/// The head for this kind of request, which is made the first time that it is needed.
fn prepared(
    finisher: &Finisher,
    request: &Arc<Request>,
    asked: &RequestHeader,
    found: &Found,
    report: &Report,
    is_not_modified: bool,
) -> Option<Arc<Prepared>> {
    let entry = &found.entry;
    let kind = HeadKind {
        serial: request.site.serial,
        coding: found.coding,
        wants_rules: wants_rules(request, asked),
        is_http2: asked.version == Version::HTTP_2,
        is_not_modified,
    };
    if let Some(prepared) = entry.prepared(kind) {
        return Some(prepared);
    }
    let mut head = entry.head.clone();
    entry.describe(found.coding, &mut head).ok()?;
    // This makes the 304, or else offers ranges.
    Cut::of(asked, &mut head, MAX_RANGES);
    finisher
        .finish_fixed(request, asked, report, None, &mut head)
        .ok()?;
    head.remove_header(&DATE);
    if head.headers.contains_key(SET_COOKIE) {
        return None;
    }
    let form = if kind.is_http2 {
        Form::Fields(Box::new(head.into()))
    } else {
        head.remove_header(&CONNECTION);
        Form::Text(http1_text(&head))
    };
    let head = Arc::new(Prepared {
        kind,
        form,
        has_age: !request.edits_response(&AGE),
        has_links: takes_links(request, entry),
    });
    if !found.is_outside() {
        entry.keep_prepared(&head);
    }
    Some(head)
}

/// The head for a connection that stays open, without the empty line.
fn http1_text(head: &ResponseHeader) -> Box<[u8]> {
    let reason = head.get_reason_phrase().unwrap_or_default();
    let start = [
        "HTTP/1.1 ",
        head.status.as_str(),
        " ",
        reason,
        "\r\nConnection: keep-alive\r\n",
    ];
    let fields = head
        .headers
        .iter()
        .map(|(name, value)| name.as_str().len() + value.len() + ": \r\n".len());
    let mut text = Vec::with_capacity(start.map(str::len).into_iter().chain(fields).sum());
    start
        .iter()
        .for_each(|part| text.extend_from_slice(part.as_bytes()));
    head.header_to_h1_wire(&mut text);
    text.into()
}

/// Whether a request is a `GET` of the whole body or a revalidation, on a connection that stays open.
fn is_plain(head: &RequestHeader) -> bool {
    let is_plain_field =
        |(name, value): (&http::HeaderName, &http::HeaderValue)| match name.as_str() {
            "connection" => value.as_bytes().eq_ignore_ascii_case(b"keep-alive"),
            "range" | "expect" | "upgrade" | "keep-alive" | "content-length"
            | "transfer-encoding" => false,
            "if-none-match" | "if-modified-since" => true,
            name => !name.starts_with("if-"),
        };
    head.method == "GET" && head.headers.iter().all(is_plain_field)
}
