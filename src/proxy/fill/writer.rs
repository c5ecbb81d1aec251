//! A fill's writer: sends the request, stores the response, and passes it to the readers.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::OptionFuture;
use http::header::{
    CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_RANGE, CONTENT_TYPE, ETAG, IF_MODIFIED_SINCE,
    IF_NONE_MATCH, LAST_MODIFIED, VARY,
};
use http::{HeaderMap, StatusCode};
use pingora::http::{RequestHeader, ResponseHeader};
use pingora::{Error, ErrorType, Result};
use tokio::time::{sleep_until, timeout};

use super::pacing::Pacer;
use super::stale::{covers, stands_in};
use super::state::{Answer, End, State};
use super::table::Lead;
use crate::cache::{Found, MAX_SEARCHED_BYTES, Purpose, Store, Unstorable, content_range};
use crate::fields::content_length;
use crate::fleet::Claim;
use crate::origin::{Lease, Line, Priority};
use crate::proxy::fleet::FleetCache;
use crate::proxy::intake::{Intake, LONGEST_OPEN_BODY};
use crate::proxy::request::Request;
use crate::proxy::upstream::{
    Arrival, Attempts, FetchError, Part, Response, Subrequests, lease_in,
};
use crate::time::Timestamp;

/// Further interim responses are dropped.
const MAX_INTERIM: usize = 8;

/// What a fill is to fetch.
pub struct Order {
    pub request: Arc<Request>,
    pub head: RequestHeader,
    pub purpose: Purpose,
    /// The copy to revalidate.
    pub old: Option<Found>,
    /// Without a lease, the fill queues for a worker.
    pub lease: Option<Arc<Lease>>,
    /// How much longer it may queue.
    pub patience: Duration,
    pub claim: Option<Claim>,
    /// The headers of the asset that a request with cookies got for the same URL.
    pub with_cookies: Option<HeaderMap>,
}

impl Order {
    pub fn new(
        request: &Arc<Request>,
        head: RequestHeader,
        purpose: Purpose,
        old: Option<Found>,
    ) -> Self {
        Self {
            request: Arc::clone(request),
            head,
            purpose,
            old,
            lease: None,
            patience: request.site.config.queue.timeout,
            claim: None,
            with_cookies: None,
        }
    }
}

pub struct Writer {
    store: &'static Store,
    lead: Lead,
    order: Order,
    intake: Intake,
}

impl Writer {
    pub fn new(
        store: &'static Store,
        fleet: Option<FleetCache>,
        lead: Lead,
        mut order: Order,
    ) -> Self {
        let intake = Intake::new(store, &order.request, &order.head, order.purpose);
        let intake = intake.replacing(order.old.clone(), fleet, order.claim.take());
        Self {
            store,
            lead,
            order,
            intake,
        }
    }

    pub async fn run(mut self, subrequests: Arc<Subrequests>) {
        if let Err(error) = self.fetch(&subrequests).await {
            self.publish(|state| {
                state
                    .end
                    .get_or_insert(End::Failed(FetchError::from(&*error)));
            });
        }
        if self.lead.fill.state.borrow().sent.is_some() {
            self.intake.end_claim(None);
        }
    }

    async fn fetch(&mut self, subrequests: &Subrequests) -> Result<()> {
        let Some(lease) = self.take_worker().await? else {
            return Ok(());
        };
        let mut response = self.send(subrequests, lease)?;
        let (head, arrival) = loop {
            match response.next().await? {
                Part::Interim(head) => self.publish(|state| {
                    state.interim.push(head);
                    state.interim.truncate(MAX_INTERIM);
                }),
                Part::Head(head, arrival) => break (head, arrival),
                Part::Body(_) | Part::End => {
                    return Err(Error::new_up(ErrorType::InvalidHTTPHeader));
                }
            }
        };
        let length = match head.status {
            StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED => Some(0),
            _ => content_length(&head.headers),
        };
        let holds_secret = self.holds_secret(&head, &arrival, &mut response).await;
        let answer = Arc::new(self.judge(head, arrival, holds_secret)?);
        if length == Some(0) {
            self.finish(&answer, &[])?;
        } else {
            // Until the body begins, an old copy can still stand in if the origin dies.
            if self.order.old.is_none() || answer.verdict.is_err() {
                self.publish(|state| announce(state, &answer));
            }
            if !self.receive_body(&mut response, &answer, length).await? {
                return Ok(());
            }
        }
        // Pingora keeps the backend's connection only if the subrequest runs to its end.
        while !matches!(response.next().await?, Part::End) {}
        Ok(())
    }

    /// Returns `None` if the visitors who wanted the fill have all left while it was queued. If one
    /// of a higher priority joins it, it queues again at that priority.
    async fn take_worker(&mut self) -> Result<Option<Arc<Lease>>> {
        if let Some(given) = self.order.lease.take() {
            return Ok(Some(given));
        }
        let (
            fill,
            Order {
                request,
                purpose,
                old,
                ..
            },
        ) = (&self.lead.fill, &self.order);
        let is_awaited = *purpose == Purpose::Visitor;
        let has_stand_in = |old: &Found| stands_in(old, request, Err(&FetchError::OVERLOADED));
        loop {
            let priority = fill.state.borrow().priority;
            // A crawler does not queue for what a stale copy can answer.
            let may_wait = priority > Priority::Crawler
                || (is_awaited && !old.as_ref().is_some_and(has_stand_in));
            let patience = if may_wait {
                self.order.patience
            } else {
                Duration::ZERO
            };
            let is_deserted = |state: &State| is_awaited && !state.body.has_readers();
            let changed = async {
                self.publish(|state| state.is_queued = is_awaited);
                fill.until(|state| is_deserted(state) || state.priority > priority)
                    .await;
            };
            tokio::select! {
                biased;
                lease = lease_in(Line { priority, ..request.line() }, patience, request, &[]) => return lease.map(Some),
                () = changed => if is_deserted(&fill.state.borrow()) {
                    return Ok(None);
                }
            }
        }
    }

    fn send(&self, subrequests: &Subrequests, lease: Arc<Lease>) -> Result<Response> {
        let Order {
            request,
            purpose,
            old,
            ..
        } = &self.order;
        let mut head = self.order.head.clone();
        for (validator, condition) in [(ETAG, IF_NONE_MATCH), (LAST_MODIFIED, IF_MODIFIED_SINCE)] {
            if let Some(value) = old
                .as_ref()
                .and_then(|old| old.entry.head.headers.get(validator))
            {
                head.insert_header(condition, value)?;
            }
        }
        self.publish(|state| (state.is_queued, state.sent) = (false, Some(Timestamp::now())));
        subrequests.start(
            head,
            Attempts::new(Arc::clone(request), *purpose, Some(lease)),
        )
    }

    /// Whether a forced page has in it the value of a cookie that it sets. No joiner may see any of
    /// such a body, so it is read whole before its head is passed on.
    async fn holds_secret(
        &self,
        head: &ResponseHeader,
        arrival: &Arrival,
        response: &mut Response,
    ) -> bool {
        let may_be_forced = self.order.request.settings.lifetimes.forced.is_some();
        let policy = may_be_forced
            .then(|| self.intake.policy(head, arrival).ok())
            .flatten();
        let Some(secrets) = policy.and_then(|policy| self.intake.secrets(head, &policy)) else {
            return false;
        };
        let body = timeout(LONGEST_OPEN_BODY, response.peek_body(MAX_SEARCHED_BYTES)).await;
        (body.ok().flatten()).is_none_or(|body| secrets.are_in(&head.headers, &body))
    }

    fn judge(
        &mut self,
        mut head: ResponseHeader,
        arrival: Arrival,
        holds_secret: bool,
    ) -> Result<Answer> {
        let old = self.order.old.as_ref();
        let renewed = old.filter(|_| head.status == StatusCode::NOT_MODIFIED);
        if let Some(old) = renewed {
            head = old.entry.head_updated_by(&head)?;
        } else if (self.order.with_cookies.as_ref()).is_some_and(|theirs| is_another(&head, theirs))
        {
            // The origin did not say so, and those with cookies must not get this in place of theirs.
            head.append_header(VARY, "Cookie")?;
        }
        let verdict = match old {
            // An error must not replace the copy that stands in for it.
            Some(old) if renewed.is_none() && covers(old, &self.order.request, Ok(head.status)) => {
                Err(Unstorable::Status)
            }
            _ if holds_secret => Err(Unstorable::SetsCookie),
            _ => self.intake.policy(&head, &arrival),
        };
        let verdict = self
            .intake
            .admit(verdict, &head, renewed.is_none().then_some(&arrival));
        let whole = whole_of(&head).and_then(|whole| self.intake.policy(&whole, &arrival).ok());
        let is_part_of_storable = whole.is_some_and(|whole| !whole.freshness.span().is_zero());
        Ok(Answer {
            head,
            arrival,
            verdict,
            is_renewal: renewed.is_some(),
            is_part_of_storable,
        })
    }

    /// Passes the body on. Returns true if the subrequest is still to be run to its end.
    async fn receive_body(
        &mut self,
        response: &mut Response,
        answer: &Arc<Answer>,
        length: Option<u64>,
    ) -> Result<bool> {
        let (fill, mut received) = (Arc::clone(&self.lead.fill), 0);
        let (mut is_storing, mut pacer) = (answer.verdict.is_ok(), Pacer::default());
        if let Some(length) = length.filter(|_| is_storing && !self.intake.is_large(&answer.head)) {
            self.publish(|state| state.body.reserve(length as usize));
        }
        loop {
            if !is_storing {
                pacer.wait(&fill).await;
            }
            let deadline = self.intake.deadline();
            let data = tokio::select! {
                biased;
                () = fill.until(|state| !state.body.has_readers()), if !is_storing => return Ok(false),
                // The write below then finds that the deadline has passed.
                Some(()) = OptionFuture::from(deadline.map(sleep_until)) => Bytes::new(),
                part = response.next() => match part? {
                    Part::Body(data) => data,
                    Part::End if length.is_none() => return self.finish(answer, &[]).map(|()| false),
                    _ => return Err(FetchError::CUT_SHORT.into()),
                },
            };
            let mut spilled = None;
            if is_storing {
                spilled = self
                    .intake
                    .write_or_spill(&data)
                    .await
                    .unwrap_or_else(|reason| {
                        is_storing = false;
                        self.publish(|state| state.unstorable = Some(reason));
                        None
                    });
            }
            received += data.len() as u64;
            if Some(received) == length {
                return self.finish(answer, &data).map(|()| true);
            }
            self.publish(|state| {
                announce(state, answer);
                state.body.push(&data);
                if let Some(spilled) = spilled {
                    state.body.drop_before(spilled.length);
                    state.spilled = Some(spilled);
                }
                if !is_storing {
                    state.body.trim();
                }
            });
        }
    }

    /// Stores the response before any reader gets its `last` bytes, so that whoever has read it
    /// all finds it in the cache.
    fn finish(&mut self, answer: &Arc<Answer>, last: &[u8]) -> Result<()> {
        let fill = Arc::clone(&self.lead.fill);
        let policy = answer.verdict.clone().ok().filter(|_| fill.is_open());
        let written = match (
            policy,
            self.order.old.as_ref().filter(|_| answer.is_renewal),
        ) {
            (Some(policy), Some(old)) => {
                Some(self.intake.renew(&answer.head, policy, &old.entry)?)
            }
            (Some(policy), None) => {
                let mut body = Bytes::new();
                // Only a buffer that was made for the body's length has no room to spare.
                if content_length(&answer.head.headers).is_some() {
                    self.publish(|state| body = state.body.take_with(last));
                } else {
                    body = [fill.state.borrow().body.held(), last].concat().into();
                }
                self.intake.finish(&answer.head, policy, body)?
            }
            (None, _) => None,
        };
        self.publish(|state| {
            announce(state, answer);
            let Some(written) = written else {
                state.body.push(last);
                state.end = Some(End::Complete);
                return;
            };
            // What a person has joined is in use already, even if it began as a prefetch or a crawler's.
            if let Some(kept) = written.kept.as_ref().filter(|_| state.is_joined) {
                self.store.promote(kept);
            }
            state.body.clear();
            state.end = Some(End::Stored(written));
        });
        Ok(())
    }

    fn publish(&self, change: impl FnOnce(&mut State)) {
        let mut has_closed = false;
        self.lead.fill.state.send_modify(|state| {
            let was_open = state.is_open();
            change(state);
            has_closed = was_open && !state.is_open();
        });
        if has_closed {
            self.lead.unlist();
        }
    }
}

fn announce(state: &mut State, answer: &Arc<Answer>) {
    state.unstorable = state.unstorable.or(answer.verdict.as_ref().err().copied());
    state.answer = Some(Arc::clone(answer));
}

/// Whether `head` describes another asset than the one that came with the headers `theirs`.
fn is_another(head: &ResponseHeader, theirs: &HeaderMap) -> bool {
    let differs = |name| head.headers.get(&name) != theirs.get(&name);
    head.status != StatusCode::OK
        || differs(CONTENT_TYPE)
        || (!differs(CONTENT_ENCODING) && (differs(CONTENT_LENGTH) || differs(ETAG)))
}

/// The head that the whole body would have, if `head` is that of a range.
fn whole_of(head: &ResponseHeader) -> Option<ResponseHeader> {
    let (length, _) =
        content_range(&head.headers).filter(|_| head.status == StatusCode::PARTIAL_CONTENT)?;
    let mut whole = head.clone();
    whole.remove_header(&CONTENT_RANGE);
    whole.set_status(StatusCode::OK).ok()?;
    whole.set_content_length(length.try_into().ok()?).ok()?;
    Some(whole)
}
