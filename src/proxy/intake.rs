//! Decides whether a response from the origin is stored, and stores it. Fills and passed requests
//! both use this.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::StatusCode;
use http::header::{CONTENT_TYPE, SET_COOKIE};
use pingora::Result;
use pingora::http::{RequestHeader, ResponseHeader};
use tokio::time::Instant;

use super::fleet::FleetCache;
use super::request::Request;
use super::upstream::Arrival;
use crate::cache::disk::{Disk, Spilled};
use crate::cache::{
    Audience, Entry, Exchange, Found, Policy, Purpose, Secrets, Store, Unstorable, Writer, Written,
    blockers,
};
use crate::coding::Coding;
use crate::fields::{content_length, text};
use crate::fleet::Claim;
use crate::observation::Kind;
use crate::time::Timestamp;

/// A body of unknown length that is still arriving after this long is taken for a stream.
pub const LONGEST_OPEN_BODY: Duration = Duration::from_secs(10);

const LONGEST_TURN: Duration = Duration::from_micros(200);

pub struct Intake {
    store: &'static Store,
    request: Arc<Request>,
    purpose: Purpose,
    writer: Writer,
    /// The copy that the response replaces.
    old: Option<Found>,
    fleet: Option<FleetCache>,
    claim: Option<Claim>,
    /// When a body of unknown length will be taken for a stream.
    deadline: Option<Instant>,
    ends_at_close: bool,
    /// The time spent on the body since the task last gave way.
    busy: Duration,
}

impl Intake {
    /// Call this before `asked` is sent, so that a purge during the fetch is noticed.
    pub fn new(
        store: &'static Store,
        request: &Arc<Request>,
        asked: &RequestHeader,
        purpose: Purpose,
    ) -> Self {
        request.site.note_host(&request.key);
        let destination = request.site.destination(
            &request.key,
            &asked.headers,
            request.audience,
            request.room(purpose),
        );
        Self {
            store,
            request: Arc::clone(request),
            purpose,
            writer: Writer::new(store, destination),
            old: None,
            fleet: None,
            claim: None,
            deadline: None,
            ends_at_close: false,
            busy: Duration::ZERO,
        }
    }

    /// Has the response replace `old`, and end this node's `claim` on the fetch.
    pub fn replacing(
        self,
        old: Option<Found>,
        fleet: Option<FleetCache>,
        claim: Option<Claim>,
    ) -> Self {
        Self {
            old,
            fleet,
            claim,
            ..self
        }
    }

    fn exchange(&self, origin_time: Duration) -> Exchange<'_> {
        let Request {
            site,
            key,
            settings,
            audience,
            ..
        } = &*self.request;
        let in_memory = self.writer.max_size();
        let disk = self
            .writer
            .disk()
            .filter(|_| !matches!(self.purpose, Purpose::Read { .. }));
        Exchange {
            max_size: in_memory.max(disk.map_or(0, Disk::max_object_size)),
            ..site.exchange(&key.target, settings, *audience, in_memory, origin_time)
        }
    }

    /// What must not be in the body of a response that only `force_ttl` lets be stored.
    pub fn secrets(&self, head: &ResponseHeader, policy: &Policy) -> Option<Secrets> {
        policy
            .forced
            .then(|| Secrets::of(&head.headers, &self.request.keying()))?
    }

    /// Whether a response is an asset that could be stored, had a request without cookies got it.
    pub fn is_plain_asset(&self, head: &ResponseHeader, arrival: &Arrival) -> bool {
        let mut exchange = self.exchange(arrival.origin_time);
        (exchange.audience, exchange.lifetimes.forced) = (Audience::Anonymous, None);
        let is_plain = |policy: Policy| policy.asset && !policy.freshness.span().is_zero();
        head.status == StatusCode::OK
            && !head.headers.contains_key(SET_COOKIE)
            && Policy::of(head.status, &head.headers, &exchange).is_ok_and(is_plain)
    }

    /// The policy that a response would be stored under. Nothing is changed.
    pub fn policy(&self, head: &ResponseHeader, arrival: &Arrival) -> Result<Policy, Unstorable> {
        let exchange = self.exchange(arrival.origin_time);
        // An error may be gone by the time that a visitor asks.
        if matches!(self.purpose, Purpose::Prefetch { .. }) && head.status.as_u16() >= 400 {
            return Err(Unstorable::Status);
        }
        Policy::of(head.status, &head.headers, &exchange)
    }

    /// Acts on the verdict on a response: makes room to store it, or remembers that it cannot be
    /// stored. There is no `arrival` for a revalidated copy, since no body follows.
    pub fn admit(
        &mut self,
        verdict: Result<Policy, Unstorable>,
        head: &ResponseHeader,
        arrival: Option<&Arrival>,
    ) -> Result<Policy, Unstorable> {
        if self.purpose.avoids_cache() {
            return Err(Unstorable::Status);
        }
        let verdict = verdict.and_then(|policy| {
            self.request
                .site
                .variant_headers
                .note_vary(policy.vary.names());
            if let Some(arrival) = arrival {
                self.writer.begin(head)?;
                let is_open = content_length(&head.headers).is_none();
                self.deadline = is_open.then(|| Instant::now() + LONGEST_OPEN_BODY);
                self.ends_at_close = arrival.ends_at_close;
            }
            Ok(policy)
        });
        verdict.inspect_err(|reason| {
            self.advise(*reason, head);
            self.refuse(*reason, head.status);
        })
    }

    /// Tells the advice what else keeps an anonymous visitor's page out of the cache.
    fn advise(&self, reason: Unstorable, head: &ResponseHeader) {
        let (advice, content_type) = (&self.request.site.advice, text(&head.headers, CONTENT_TYPE));
        if (self.request.audience, head.status) == (Audience::Anonymous, StatusCode::OK)
            && !advice.is_resting(Timestamp::now())
            && Kind::of(None, content_type, "") == Kind::Page
        {
            let exchange = self.exchange(Duration::ZERO);
            advice.note_blockers(reason, blockers(head.status, &head.headers, &exchange));
        }
    }

    pub fn is_purged(&self, head: &ResponseHeader) -> bool {
        self.writer.is_purged(&head.headers)
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.deadline
    }

    /// Takes more of the body into account. After an error, the response is no longer being stored.
    pub fn write(&mut self, data: &[u8]) -> Result<(), Unstorable> {
        let written = match self.deadline {
            Some(deadline) if Instant::now() >= deadline => Err(Unstorable::Stream),
            _ => self.writer.write(data),
        };
        written.inspect_err(|reason| self.refuse(*reason, StatusCode::OK))
    }

    /// Whether a response's body is too large for memory, so that only a fill can store it.
    pub fn is_large(&self, head: &ResponseHeader) -> bool {
        self.writer.is_large(head)
    }

    /// Does what [`Self::write`] does, and writes a large body to the disk. Returns how much is there.
    /// It lets the thread's other requests run in between, since scanning a long page takes many milliseconds.
    pub async fn write_or_spill(&mut self, data: &[u8]) -> Result<Option<Spilled>, Unstorable> {
        let mut rest = data;
        loop {
            let (slice, after) = rest.split_at(rest.len().min(self.writer.slice_bytes()));
            let began = Instant::now();
            self.write(slice)?;
            self.busy += began.elapsed();
            if self.busy >= LONGEST_TURN {
                self.busy = Duration::ZERO;
                tokio::task::yield_now().await;
            }
            rest = after;
            if rest.is_empty() {
                break;
            }
        }
        let spilled = self.writer.spill(data).await;
        spilled.inspect_err(|reason| self.refuse(*reason, StatusCode::OK))
    }

    /// Stores the whole response. Returns `None` if the body may have been cut short.
    pub fn finish(
        &mut self,
        head: &ResponseHeader,
        policy: Policy,
        body: Bytes,
    ) -> Result<Option<Written>> {
        // Only a compressed body can show that a closed connection cut it.
        let coding = Coding::of(&head.headers).filter(|coding| *coding != Coding::Identity);
        let is_broken = |coding: Coding| coding.decode(&body, self.writer.max_size()).is_err();
        if self.ends_at_close && coding.is_some_and(is_broken) {
            return Ok(None);
        }
        let written = self.writer.finish(head, policy, body)?;
        // A response in another format has another place, so the old copy would go on hiding it.
        if let Some(old) = self
            .old
            .as_ref()
            .filter(|old| old.entry.id != written.entry.id)
        {
            self.store.remove(old);
        }
        self.end_claim(Some(&written.entry));
        Ok(Some(written))
    }

    /// Stores `old` again, under the head that a revalidation gave it.
    pub fn renew(&mut self, head: &ResponseHeader, policy: Policy, old: &Entry) -> Result<Written> {
        let written = self.writer.renew(head, policy, old)?;
        self.end_claim(Some(&written.entry));
        Ok(written)
    }

    pub fn set_hit_for_miss(&self, reason: Option<Unstorable>) {
        self.store
            .set_hit_for_miss(&self.request.key, reason, self.request.room(self.purpose));
    }

    /// Lets the other nodes go on, with the copy if there is one.
    pub fn end_claim(&mut self, stored: Option<&Arc<Entry>>) {
        if let Some(claim) = self.claim.take() {
            claim.fetched(
                stored.cloned(),
                matches!(self.purpose, Purpose::Prefetch { .. }),
            );
        }
    }

    pub fn refuse(&mut self, reason: Unstorable, status: StatusCode) {
        self.deadline = None;
        self.writer.release();
        self.end_claim(None);
        if self.request.audience != Audience::Anonymous {
            return;
        }
        self.request.site.unstorable.get(reason).inc();
        // These say something about one request or one moment, and nothing about the URL.
        let is_passing = status.is_server_error()
            || matches!(
                status.as_u16(),
                206 | 304 | 400 | 406 | 408 | 416 | 429 | 431
            )
            || reason == Unstorable::Unkeyed;
        if is_passing {
            return;
        }
        self.remove_old();
        // A 403 may be meant for one client only, and room may come free at any time.
        if status != StatusCode::FORBIDDEN && reason != Unstorable::NoRoom {
            self.set_hit_for_miss(Some(reason));
        }
    }

    fn remove_old(&self) {
        if let Some(old) = &self.old {
            self.store.remove(old);
            if let Some(FleetCache { fleet, .. }) = &self.fleet {
                fleet.discard(std::slice::from_ref(&old.entry));
            }
        }
    }
}
