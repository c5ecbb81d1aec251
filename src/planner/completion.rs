//! Handles a finished prefetch.

use std::sync::Arc;
use std::time::Duration;

use super::backoff::Backoff;
use super::{CacheView, MAX_DEPTH, Plan, Planner};
use crate::model::{Candidate, UrlId};
use crate::observation::{Prefetched, Variant};
use crate::target::Target;
use crate::time::Timestamp;

/// Scales the probability of a prefetched page's assets, because a view of the page gives them
/// another chance to be prefetched.
const ASSET_DISCOUNT: f32 = 0.5;

impl Planner {
    /// Settles the cost of a plan, and queues the assets or the redirect that it brought.
    pub fn finished(
        &mut self,
        now: Timestamp,
        plan: Plan,
        outcome: Prefetched,
        cache: &impl CacheView,
    ) {
        let (candidate, depth) = (plan.task.candidate, plan.task.depth);
        self.advance(now);
        self.in_flight.remove(&plan.task.key());
        let is_redirect = matches!(outcome, Prefetched::Redirected { .. });
        self.budget.refund(plan.charged);
        let (cost, mut following) = self.learn_from(now, &plan, outcome);
        if let Some(cost) = cost {
            self.budget.spend(cost);
        }
        for next in &mut following {
            if is_redirect {
                (next.kind, next.probability) = (candidate.kind, candidate.probability);
            } else {
                next.probability *= candidate.probability * ASSET_DISCOUNT;
            }
        }
        if depth < MAX_DEPTH {
            self.offer_all(now, following, &plan.variant, depth + 1, cache);
        }
    }

    /// As [`Self::settle`], for a plan of this node.
    pub(super) fn learn_from(
        &mut self,
        now: Timestamp,
        plan: &Plan,
        outcome: Prefetched,
    ) -> (Option<Duration>, Vec<Candidate>) {
        let id = plan.task.candidate.url;
        if let Some(url) = self.model.url(id) {
            self.unused.prefetched(url, &plan.task, &outcome);
        }
        self.settle(
            now,
            (id, &plan.target),
            &plan.variant,
            outcome,
            plan.charged,
        )
    }

    /// Learns from a fetch. Returns its cost if it was sent, and its assets or where it redirects.
    pub(super) fn settle(
        &mut self,
        now: Timestamp,
        (url, target): (UrlId, &Target),
        variant: &Arc<Variant>,
        outcome: Prefetched,
        expected: Duration,
    ) -> (Option<Duration>, Vec<Candidate>) {
        let mut following = Vec::new();
        let (cost, backoff) = match outcome {
            Prefetched::Stored { kind, copy } => {
                self.costs.record(url, kind, copy.origin_time);
                following = self.model.fetched(now, url, copy.links.as_ref());
                (Some(copy.origin_time), self.backoff_for(&copy))
            }
            Prefetched::Redirected { location, copy } => {
                let to = self.model.redirected(url, location.as_ref());
                following.extend(to.map(|url| Candidate::page(url, 1.0)));
                match copy {
                    Some(copy) => (Some(copy.origin_time), self.backoff_for(&copy)),
                    None => (Some(expected), Some(Backoff::Useless)),
                }
            }
            Prefetched::Useless { origin_time } => (Some(origin_time), Some(Backoff::Useless)),
            Prefetched::Failed { origin_time } => (Some(origin_time), Some(Backoff::Failed)),
            Prefetched::Disallowed => (None, Some(Backoff::Disallowed)),
            Prefetched::NotSent => (None, None),
        };
        if let Some(backoff) = backoff {
            self.backoffs.record(now, target, variant, backoff);
        }
        (cost, following)
    }
}
