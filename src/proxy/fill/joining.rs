//! A joiner's wait for another request's fill.

use std::future::pending;
use std::sync::Arc;

use http::StatusCode;

use super::stale::stands_in;
use super::starting::{Fills, is_usable};
use super::state::{Answer, Fill, Reader, State};
use super::writer::Order;
use crate::cache::RequestDirectives;
use crate::coding::{Accepted, Coding};
use crate::origin::Lease;
use crate::proxy::upstream::lease;
use crate::time::Timestamp;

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

pub async fn join(fills: &Fills, fill: &Arc<Fill>, order: &Order) -> Joined {
    tokio::select! {
        biased;
        () = fill.until(State::is_answered) => {}
        lease = overdue(fill, order) => return Joined::Released(Some(lease)),
    }
    let (answer, error) = {
        let state = fill.state.borrow();
        (state.answer.clone(), state.error())
    };
    let status = answer
        .as_ref()
        .map_or(StatusCode::OK, |answer| answer.head.status);
    let stands_in = |old| stands_in(old, &order.request, error.as_ref().map_or(Ok(status), Err));
    if order.old.as_ref().is_some_and(stands_in) {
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
    let is_foreign =
        |coding| coding != Coding::Identity && !Accepted::of(&order.head.headers).allows(coding);
    if policy.coding.is_some_and(is_foreign) {
        // Only a whole copy can be converted to a coding that the joiner accepts.
        let limit = order.request.site.config.cache.lock_timeout;
        if tokio::time::timeout(limit, fill.closed()).await.is_err() {
            return Joined::Released(None);
        }
    }
    match fill.join() {
        Some((reader, is_first)) => Joined::Streams(answer, reader, is_first),
        None => Joined::LooksAgain,
    }
}

/// Ends when the joiner should stop waiting for the head, and has a worker for its own fetch.
///
/// A URL without a copy may be a long poll, which each visitor needs their own answer to. The joiner
/// stays with the fill while it queues, so that a slow page is still fetched once on a busy origin.
async fn overdue(fill: &Fill, order: &Order) -> Arc<Lease> {
    if order.old.is_none() {
        let deadline =
            fill.wait(|state| state.sent).await + order.request.site.config.cache.lock_timeout;
        tokio::time::sleep(deadline.since(Timestamp::now())).await;
        if let Ok(lease) = lease(&order.request, &[]).await {
            return lease;
        }
    }
    pending().await
}
