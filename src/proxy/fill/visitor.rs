//! Answers a visitor from a fill, as its leader or as a joiner.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use http::header::{AGE, IF_MODIFIED_SINCE, IF_NONE_MATCH, IF_RANGE, RANGE};
use http::{HeaderMap, StatusCode};
use pingora::Result;
use pingora::http::ResponseHeader;
use tokio::time::timeout;

use super::background::fetch_whole;
use super::joining::{Joined, join};
use super::leaving::{leaves_queue, leaves_stream};
use super::stale::stands_in;
use super::starting::Fills;
use super::state::{Answer, Fill, Reader, State};
use super::table::Role;
use super::writer::Order;
use crate::agent::destination;
use crate::cache::{Found, Lookup, Purpose, Unstorable, Usability, is_partial};
use crate::fields::content_length;
use crate::fleet;
use crate::observation::Kind;
use crate::proxy::hit::{Source, send_copy, send_stored, serve};
use crate::proxy::report::{Bypass, Forward, Outcome};
use crate::proxy::request::Request;
use crate::proxy::response::{Cut, Reply, asks_for_late_range};
use crate::proxy::upstream::FetchError;
use crate::time::Timestamp;

/// The first fill that a visitor joins may be of another variant, so they may join a second.
const MAX_JOINS: usize = 2;
/// How long a head without a length waits for its body, so that it can say whether that was stored.
/// Most such bodies were made whole and then compressed, and come right behind their head.
const LONGEST_HOLD: Duration = Duration::from_millis(10);

/// `old` is the copy that the request could not use. `read` is set to the fill that answers it.
/// If the request has to go to the origin with its cookies after all, this returns the reason.
pub async fn answer(
    fills: &Fills,
    reply: &mut Reply<'_>,
    old: Option<Found>,
    read: &mut Option<Arc<Fill>>,
) -> Result<Option<Bypass>> {
    if old.is_none() && needs_cookies(fills, reply.request, &reply.asked().headers).await {
        return Ok(Some(Bypass::Cookies));
    }
    let mut visitor = Visitor {
        fills,
        reply,
        read,
        pass: None,
    };
    let old = visitor.negotiate(old).await;
    let request = visitor.reply.request;
    visitor.reply.report.forward = match old.as_ref().map(|old| old.entry.freshness()) {
        Some(freshness)
            if freshness.usability(request.arrived, &request.directives) == Usability::Declined =>
        {
            Forward::Request
        }
        Some(_) => Forward::Stale,
        None => Forward::UriMiss,
    };
    visitor.answer(old).await.map(|()| visitor.pass)
}

/// Whether the request has cookies that a fill would leave out, and may be a callback or a one-time
/// link, which must not be sent without them.
async fn needs_cookies(fills: &Fills, request: &Request, headers: &HeaderMap) -> bool {
    if !request.has_other_cookies(headers) || request.key.target.as_str() == "/" {
        return false;
    }
    let (target, variant) = (&request.key.target, request.variant(headers));
    let kind = Kind::of(destination(headers), None, target.path());
    !fills
        .observer
        .is_safe_to_fetch(request.site.id, target, kind, &variant)
        .await
}

struct Visitor<'a, 'b> {
    fills: &'a Fills,
    reply: &'a mut Reply<'b>,
    read: &'a mut Option<Arc<Fill>>,
    /// Set in place of an answer.
    pass: Option<Bypass>,
}

impl Visitor<'_, '_> {
    async fn answer(&mut self, old: Option<Found>) -> Result<()> {
        let fills = self.fills;
        // Another's answer is of no use for a URL that is revalidated on every use, unless it is an error.
        let freshness = old.as_ref().map(|old| old.entry.policy.freshness);
        let is_shared = freshness.is_none_or(|old| !old.lifetime.is_zero());
        let may_join = is_shared || freshness.is_some_and(|old| !old.stale_if_error.is_zero());
        let is_late = asks_for_late_range(self.reply.asked());
        let mut order = self.order(old, is_late)?;
        if is_shared
            && let Some(fleet::Answer::Copy(found, has_waited)) = fills.ask_fleet(&mut order).await
            && let Some(found) = self.negotiate(Some(found)).await
        {
            let source = if has_waited {
                Source::Awaited
            } else {
                Source::Fleet
            };
            return serve(self.reply, fills.store, &found, source).await;
        }
        let (mut joins_left, mut source) = (if may_join { MAX_JOINS } else { 0 }, Source::Memory);
        let mut overdue: Option<Arc<Fill>> = None;
        loop {
            let role = fills.enter(&order, joins_left > 0);
            // A fill stores its copy before it leaves the table, so no request misses both.
            if let Some(found) = self.negotiate(fills.newer_copy(&order)).await {
                drop((role, order));
                return serve(self.reply, fills.store, &found, source).await;
            }
            let fill = match role {
                Role::Join(fill) => fill,
                Role::Lead(lead) => {
                    let (old, reader) = (order.old.clone(), fills.start_reading(lead, order));
                    if !is_overtaken(&reader.fill, overdue.take()).await {
                        return self.lead(reader, old).await;
                    }
                    (order, joins_left) = (self.order(old, is_late)?, 1);
                    continue;
                }
            };
            source = Source::Awaited;
            let began = Timestamp::now();
            let joined = join(fills, &fill, &order, self.reply.session).await?;
            // A joiner has been queueing for as long as they waited for a fill that never got a worker.
            if fill.state.borrow().sent.is_none() {
                order.patience = order.patience.saturating_sub(Timestamp::now().since(began));
            }
            match (joined, &order.old) {
                (Joined::Streams(answer, reader, is_first), _) => {
                    drop(order);
                    return self.stream_shared(&answer, reader, is_first).await;
                }
                (Joined::Stale, Some(old)) => {
                    return send_copy(self.reply, old, Outcome::Stale).await;
                }
                (Joined::Released(lease), old) => {
                    self.reply.check_connected().await?;
                    if self
                        .reply
                        .request
                        .has_other_cookies(&self.reply.asked().headers)
                        && matches!(fills.lookup(&order), Lookup::Uncacheable)
                    {
                        self.pass = Some(Bypass::Uncacheable);
                        return Ok(());
                    }
                    overdue = Some(fill).filter(|_| lease.is_some() && old.is_none());
                    (joins_left, order.lease) = (0, lease);
                }
                (Joined::LooksAgain | Joined::Stale, _) => joins_left -= 1,
            }
        }
    }

    /// The order for the whole response, or else for the visitor's own range.
    fn order(&self, old: Option<Found>, has_range: bool) -> Result<Order> {
        let (request, asked) = (self.reply.request, self.reply.asked());
        let mut head = request.keyed_head(asked)?;
        for (name, value) in asked.headers.iter().filter(|_| has_range) {
            // With a copy to revalidate, the conditions are the copy's.
            let is_condition = [IF_NONE_MATCH, IF_MODIFIED_SINCE].contains(name);
            if [RANGE, IF_RANGE].contains(name) || (is_condition && old.is_none()) {
                head.append_header(name, value)?;
            }
        }
        Ok(Order::new(request, head, Purpose::Visitor, old))
    }

    async fn negotiate(&self, found: Option<Found>) -> Option<Found> {
        self.fills
            .store
            .negotiate(found?, &self.reply.asked().headers)
            .await
    }

    async fn lead(&mut self, mut reader: Reader, old: Option<Found>) -> Result<()> {
        let mut was_whole_refused = false;
        let answer = loop {
            let answer = self.await_answer(&reader.fill).await?;
            let status = answer.as_ref().map(|answer| answer.head.status);
            if let Some(old) = old
                .as_ref()
                .filter(|old| stands_in(old, self.reply.request, status))
            {
                drop(reader);
                return send_copy(self.reply, old, Outcome::Stale).await;
            }
            let answer = answer.map_err(|error| error.told_to(self.reply.request.is_crawler))?;
            let has_dropped_range = self.reply.asked().headers.contains_key(RANGE)
                && !reader.fill.headers.contains_key(RANGE);
            if !(has_dropped_range && wants_range(&answer.head)) {
                break answer;
            }
            let order = self.order(old.clone(), true)?;
            reader = self
                .fills
                .start_reading(self.fills.lead_alone(&order), order);
            was_whole_refused = true;
        };
        let (request, mut head) = (self.reply.request, answer.head.clone());
        // A form has made a new token, where the visitor's other tabs need the one that they have.
        if request.spare_left_out_cookies(&self.reply.asked().headers, &mut head)?
            && answer.verdict.is_err()
            && !head.status.is_server_error()
        {
            self.pass = Some(Bypass::Uncacheable);
            return Ok(());
        }
        *self.read = Some(Arc::clone(&reader.fill));
        if content_length(&answer.head.headers).is_none() {
            timeout(LONGEST_HOLD, reader.fill.closed()).await.ok();
        }
        let (key, began) = (&self.reply.request.key, reader.fill.began);
        let is_purged = self.fills.store.is_purged(began, key, &answer.head.headers);
        let storage = reader.fill.state.borrow().storage();
        let announced = storage.map(|storage| storage.announced(&answer.head, is_purged));
        self.reply.report.fetched(Some(announced));
        if let Some(old) = old.as_ref().filter(|_| answer.is_renewal) {
            self.reply.report.outcome = Outcome::Revalidated;
            return send_stored(self.reply, old, head).await;
        }
        if was_whole_refused && answer.head.status == StatusCode::PARTIAL_CONTENT {
            self.fills.store.set_hit_for_miss(
                key,
                Some(Unstorable::Status),
                request.room(Purpose::Visitor),
            );
        } else if answer.is_part_of_storable && reader.fill.headers.contains_key(RANGE) {
            fetch_whole(self.fills, self.order(old, false)?);
        }
        self.stream(head, &answer, reader).await
    }

    /// Passes on interim responses until the final head comes, or the fetch fails.
    async fn await_answer(&mut self, fill: &Fill) -> Result<Result<Arc<Answer>, FetchError>> {
        for index in 0.. {
            let interim = fill.wait(|state| match state.interim.get(index) {
                Some(head) => Some(Some(head.clone())),
                None => state.is_answered().then_some(None),
            });
            let interim = tokio::select! {
                biased;
                interim = interim => interim,
                gone = leaves_queue(fill, self.reply.session) => return Err(gone),
            };
            match interim {
                Some(head) => self.reply.send_head(head, false).await?,
                None => break,
            }
        }
        let state = fill.state.borrow();
        Ok(state
            .answer
            .clone()
            .ok_or_else(|| state.error().unwrap_or(FetchError::CUT_SHORT)))
    }

    /// A joiner gets the head as the cache would serve it.
    async fn stream_shared(
        &mut self,
        answer: &Answer,
        reader: Reader,
        is_first: bool,
    ) -> Result<()> {
        let mut head = answer.head.clone();
        if let Ok(policy) = &answer.verdict {
            for name in &policy.withheld {
                head.remove_header(name);
            }
            head.insert_header(AGE, policy.freshness.age(Timestamp::now()).as_secs())?;
        }
        let is_prefetch = matches!(reader.fill.purpose, Purpose::Prefetch { .. });
        self.reply.report.outcome = Source::Awaited.outcome(is_prefetch && is_first);
        *self.read = Some(Arc::clone(&reader.fill));
        self.stream(head, answer, reader).await
    }

    async fn stream(
        &mut self,
        mut head: ResponseHeader,
        answer: &Answer,
        mut reader: Reader,
    ) -> Result<()> {
        let reply = &mut *self.reply;
        reply.summarize(&head);
        // One range can be cut from any body as it goes by, but only a stored body can promise more.
        let has_range = reply.asked().headers.contains_key(RANGE);
        let max_ranges = usize::from(answer.verdict.is_ok() || (has_range && !wants_range(&head)));
        let mut wanted: Range<usize> = match reply.cut(&mut head, max_ranges)? {
            Cut::Nothing => 0..0,
            Cut::Range(range) => range,
            Cut::Whole | Cut::Ranges(_) => 0..usize::MAX,
        };
        reply.finish(&mut head, answer.arrival.sticky_cookie.as_deref())?;
        reply.send_head(head, wanted.is_empty()).await?;
        reader.skip_to(wanted.start);
        let fill = Arc::clone(&reader.fill);
        while !wanted.is_empty() {
            let data = tokio::select! {
                biased;
                data = reader.read() => data?,
                gone = leaves_stream(&fill, reply.session) => return Err(gone),
            };
            let Some(mut data) = data else {
                break;
            };
            data.truncate(wanted.len());
            wanted.start += data.len();
            reply.send_body(data, false).await?;
        }
        Ok(())
    }
}

/// Whether the `overdue` fill that a visitor was released from gets a storable head before their `own`.
async fn is_overtaken(own: &Fill, overdue: Option<Arc<Fill>>) -> bool {
    let Some(overdue) = overdue else {
        return false;
    };
    let is_storable = |state: &State| {
        state
            .answer
            .as_ref()
            .is_some_and(|answer| answer.verdict.is_ok())
    };
    tokio::select! {
        biased;
        () = own.until(State::is_answered) => false,
        () = overdue.until(is_storable) => true,
    }
}

/// Whether this answer to a request for the whole body may mean that the origin serves only ranges.
fn wants_range(head: &ResponseHeader) -> bool {
    is_partial(head.status, &head.headers)
        || matches!(head.status.as_u16(), 400 | 403 | 411 | 412 | 416 | 428)
}
