//! Learns from the other nodes of a fleet.
//!
//! Every planner receives every request and prefetch, so all keep the same model, demand and
//! budget. Only the node that answered a request prefetches what may follow it.

use std::sync::Arc;

use super::eligibility::is_public;
use super::{Planner, Shadow};
use crate::model::Visitors;
use crate::observation::{Kind, Observation, Prefetched, Variant};
use crate::target::Target;
use crate::time::Timestamp;

impl Planner {
    pub fn observed_elsewhere(&mut self, seen: &Observation, shadow: &mut Shadow) {
        let (_, mut candidates) = self.learn(seen, shadow);
        candidates.retain(|candidate| candidate.probability >= super::MIN_PROBABILITY);
        if let Some(demand) = &mut self.demand {
            demand.boost(seen.at, &mut candidates);
        }
    }

    pub fn prefetched_elsewhere(
        &mut self,
        now: Timestamp,
        target: &Target,
        variant: &Arc<Variant>,
        outcome: Prefetched,
    ) {
        self.advance(now);
        if !matches!(outcome, Prefetched::Disallowed | Prefetched::NotSent) {
            self.arc.prefetched();
        }
        let url = self.model.intern(target);
        let expected = self.costs.estimate(url, Kind::Page);
        if let (Some(cost), _) = self.settle(now, (url, target), variant, outcome, expected) {
            self.budget.spend(cost);
        }
    }

    /// Whether a URL may be sent to other nodes. An uncached URL may be a one-time link.
    pub fn may_publish(&self, target: &Target) -> bool {
        let url = self.model.find(target).and_then(|id| self.model.url(id));
        url.is_some_and(|url| is_public(url, false) || url.visitors != Visitors::None)
    }
}
