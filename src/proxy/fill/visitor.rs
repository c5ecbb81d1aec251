//! Answers a visitor from a fill, as its leader or as a joiner.

use std::ops::Range;
use std::sync::Arc;

use http::header::{AGE, IF_RANGE, RANGE};
use pingora::Result;
use pingora::http::ResponseHeader;

use super::background::fetch_whole;
use super::joining::{Joined, join};
use super::stale::stands_in;
use super::starting::Fills;
use super::state::{Answer, Fill, Reader};
use super::table::{Lead, Role};
use super::writer::{Order, wants_range};
use crate::cache::{Found, Purpose, Usability};
use crate::fleet;
use crate::proxy::hit::{Source, send_copy, send_stored, serve};
use crate::proxy::report::{Forward, Outcome};
use crate::proxy::response::{Cut, Reply, asks_for_late_range};
use crate::proxy::upstream::FetchError;
use crate::time::Timestamp;

/// The first fill that a visitor joins may be of another variant, so they may join a second.
const MAX_JOINS: usize = 2;

/// `old` is the copy that the request could not use. `read` is set to the fill that answers it.
pub async fn answer(
    fills: &Fills,
    reply: &mut Reply<'_>,
    old: Option<Found>,
    read: &mut Option<Arc<Fill>>,
) -> Result<()> {
    let mut visitor = Visitor { fills, reply, read };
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
    visitor.answer(old).await
}

struct Visitor<'a, 'b> {
    fills: &'a Fills,
    reply: &'a mut Reply<'b>,
    read: &'a mut Option<Arc<Fill>>,
}

impl Visitor<'_, '_> {
    async fn answer(&mut self, old: Option<Found>) -> Result<()> {
        let fills = self.fills;
        // Nobody may use another's answer to a URL that is revalidated on every use.
        let is_shared = old
            .as_ref()
            .is_none_or(|old| !old.entry.policy.freshness.lifetime.is_zero());
        let mut order = self.order(old)?;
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
        if asks_for_late_range(self.reply.asked()) {
            return self.fetch_range(order).await;
        }
        let (mut joins_left, mut source) = (if is_shared { MAX_JOINS } else { 0 }, Source::Memory);
        loop {
            let role = fills.enter(&order, joins_left > 0);
            // A fill stores its copy before it leaves the table, so no request misses both.
            if let Some(found) = self.negotiate(fills.newer_copy(&order)).await {
                drop((role, order));
                return serve(self.reply, fills.store, &found, source).await;
            }
            let fill = match role {
                Role::Lead(lead) => return self.lead(lead, order).await,
                Role::Join(fill) => fill,
            };
            source = Source::Awaited;
            match (join(fills, &fill, &order).await, &order.old) {
                (Joined::Streams(answer, reader, is_first), _) => {
                    drop(order);
                    return self.stream_shared(&answer, reader, is_first).await;
                }
                (Joined::Stale, Some(old)) => {
                    return send_copy(self.reply, old, Outcome::Stale).await;
                }
                (Joined::Released(lease), _) => (joins_left, order.lease) = (0, lease),
                (Joined::LooksAgain | Joined::Stale, _) => joins_left -= 1,
            }
        }
    }

    /// The order for the whole response.
    fn order(&self, old: Option<Found>) -> Result<Order> {
        let (request, asked) = (self.reply.request, self.reply.asked());
        Ok(Order {
            drops_range: asked.headers.contains_key(RANGE),
            ..Order::new(request, request.keyed_head(asked)?, Purpose::Visitor, old)
        })
    }

    async fn negotiate(&self, found: Option<Found>) -> Option<Found> {
        self.fills
            .store
            .negotiate(found?, &self.reply.asked().headers)
            .await
    }

    /// Asks the origin for the visitor's own range. If it sends the whole body, that is stored as usual.
    async fn fetch_range(&mut self, mut order: Order) -> Result<()> {
        for name in [RANGE, IF_RANGE] {
            for value in self.reply.asked().headers.get_all(&name) {
                order.head.append_header(&name, value)?;
            }
        }
        order.drops_range = false;
        Box::pin(self.lead(self.fills.lead_alone(&order), order)).await
    }

    async fn lead(&mut self, lead: Lead, order: Order) -> Result<()> {
        let (old, drops_range) = (order.old.clone(), order.drops_range);
        let reader = Reader::lead(&lead.fill);
        self.fills.start(lead, order);
        let answer = self.await_answer(&reader.fill).await?;
        let status = answer.as_ref().map(|answer| answer.head.status);
        if let Some(old) = old
            .as_ref()
            .filter(|old| stands_in(old, self.reply.request, status))
        {
            drop(reader);
            return send_copy(self.reply, old, Outcome::Stale).await;
        }
        let answer = answer?;
        if drops_range && wants_range(&answer.head) {
            drop(reader);
            return self.fetch_range(self.order(old)?).await;
        }
        *self.read = Some(Arc::clone(&reader.fill));
        self.reply.report.fetched(Some(
            answer.verdict.as_ref().map(drop).map_err(|reason| *reason),
        ));
        if let Some(old) = old.as_ref().filter(|_| answer.is_renewal) {
            self.reply.report.outcome = Outcome::Revalidated;
            return send_stored(self.reply, old, answer.head.clone()).await;
        }
        if answer.is_part_of_storable {
            fetch_whole(self.fills, self.order(old)?);
        }
        self.stream(answer.head.clone(), &answer, reader).await
    }

    /// Passes on interim responses until the final head comes, or the fetch fails.
    async fn await_answer(&mut self, fill: &Fill) -> Result<Result<Arc<Answer>, FetchError>> {
        for index in 0.. {
            let interim = fill.wait(|state| match state.interim.get(index) {
                Some(head) => Some(Some(head.clone())),
                None => state.is_answered().then_some(None),
            });
            match interim.await {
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
        let mut wanted: Range<usize> = match Cut::of(reply.asked(), &mut head, max_ranges) {
            Cut::Nothing => 0..0,
            Cut::Range(range) => range,
            Cut::Whole | Cut::Ranges(_) => 0..usize::MAX,
        };
        reply.finish(&mut head, answer.arrival.sticky_cookie.as_deref())?;
        reply.send_head(head, wanted.is_empty()).await?;
        reader.skip_to(wanted.start);
        while !wanted.is_empty()
            && let Some(mut data) = reader.read().await?
        {
            data.truncate(wanted.len());
            wanted.start += data.len();
            reply.send_body(data, false).await?;
        }
        Ok(())
    }
}
