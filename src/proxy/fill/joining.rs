//! A joiner's wait for another request's fill.

use std::future::pending;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use http::StatusCode;
use pingora::Result;
use pingora::proxy::Session;

use super::leaving::leaves_queue;
use super::stale::stands_in;
use super::starting::{Fills, conversion_deadline, is_usable};
use super::state::{Answer, Fill, Reader, State};
use super::writer::Order;
use crate::cache::{RequestDirectives, is_navigation};
use crate::origin::Lease;
use crate::proxy::response::hang_up;
use crate::proxy::upstream::{FetchError, lease};
use crate::time::Timestamp;

/// A page that has not begun in time is far more often slow than a long poll, and a crowd would
/// slow it further. So only this many page views are released after each `lock_timeout`.
const VIEWS_RELEASED_AT_ONCE: u32 = 4;

pub enum Joined {
    /// The joiner reads the response as it arrives. The flag says that it is the first to join.
    Streams(Arc<Answer>, Reader, bool),
    /// The origin failed, and the joiner's stale copy stands in.
    Stale,
    /// A copy may be in the store by now, or another fill may have one for the joiner.
    LooksAgain,
    /// The URL's responses cannot be shared just now, so the joiner fetches its own.
    Released(Option<Arc<Lease>>),
}

/// Fails if the joiner hangs up while they wait for a worker.
pub async fn join(
    fills: &Fills,
    fill: &Arc<Fill>,
    order: &Order,
    session: &mut Session,
) -> Result<Joined> {
    // As a reader, the joiner keeps the fill in the queue if its leader leaves.
    let waiting = Reader::new(fill);
    fill.raise_to(order.request.line().priority);
    tokio::select! {
        biased;
        () = fill.until(State::is_answered) => drop(waiting),
        lease = release(fill, order, session) => return Ok(Joined::Released(Some(lease?))),
    }
    Ok(take_answer(fills, fill, order).await)
}

async fn take_answer(fills: &Fills, fill: &Arc<Fill>, order: &Order) -> Joined {
    let (answer, error) = {
        let state = fill.state.borrow();
        (state.answer.clone(), state.error())
    };
    let status = answer
        .as_ref()
        .map_or(StatusCode::OK, |answer| answer.head.status);
    let stands_in = |old| stands_in(old, &order.request, error.as_ref().map_or(Ok(status), Err));
    if error.as_ref().is_some_and(FetchError::is_for_crawler) && !order.request.is_crawler {
        return Joined::LooksAgain;
    } else if order.old.as_ref().is_some_and(stands_in) {
        return Joined::Stale;
    } else if error.is_some() {
        return Joined::Released(None);
    }
    let Some(answer) = answer else {
        return Joined::LooksAgain;
    };
    let policy = answer.verdict.as_ref().ok().filter(|policy| {
        is_usable(
            policy
                .freshness
                .usability(policy.freshness.received, &RequestDirectives::default()),
        )
    });
    let Some(policy) = policy else {
        return Joined::Released(None);
    };
    if !fills.may_answer(fill, order, &policy.vary) {
        return Joined::LooksAgain;
    }
    if let Some(deadline) = conversion_deadline(policy, order) {
        drop(tokio::time::timeout(deadline.since(Timestamp::now()), fill.closed()).await);
        return Joined::LooksAgain;
    }
    match fill.join(!order.request.is_crawler) {
        Some((reader, is_first)) => Joined::Streams(answer, reader, is_first),
        None => Joined::LooksAgain,
    }
}

/// Ends when the joiner should stop waiting for the head, and has a worker for its own fetch. The
/// joiner stays with the fill while it queues, so a busy origin gets no needless fetches.
async fn release(fill: &Fill, order: &Order, session: &mut Session) -> Result<Arc<Lease>> {
    tokio::select! {
        biased;
        () = overdue(fill, order) => {}
        gone = leaves_queue(fill, session) => return Err(gone),
    }
    tokio::select! {
        biased;
        Ok(lease) = lease(&order.request, &[]) => Ok(lease),
        gone = hang_up(session) => Err(gone),
    }
}

async fn overdue(fill: &Fill, order: &Order) {
    match &order.old {
        // The URL may be a long poll, to which each visitor needs an answer of their own.
        None => {
            let earlier = is_navigation(&order.head.headers)
                .then(|| fill.waiting_views.fetch_add(1, Relaxed));
            let turn = 1 + earlier.unwrap_or(0) / VIEWS_RELEASED_AT_ONCE;
            let wait = order
                .request
                .site
                .config
                .cache
                .lock_timeout
                .saturating_mul(turn);
            let deadline = fill.wait(|state| state.sent).await + wait;
            tokio::time::sleep(deadline.since(Timestamp::now())).await;
        }
        // The fill can tell the joiner only that the origin is failing, which is not worth a wait.
        Some(old) if old.entry.policy.freshness.lifetime.is_zero() => {}
        Some(_) => pending().await,
    }
}
