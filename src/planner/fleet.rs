//! What happens on the other proxies of a fleet.
//!
//! Each planner hears of every request and every prefetch, so all keep the same model, demand and
//! budget. Only the proxy that answered a request prefetches what may follow it.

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
            demand.widen(seen.at, &mut candidates);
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
        self.settle(now, (url, target), variant, outcome, expected);
    }

    /// False for a URL that may be a one-time link, and that no cache holds.
    pub fn may_be_told(&self, target: &Target) -> bool {
        let url = self.model.find(target).and_then(|id| self.model.url(id));
        url.is_some_and(|url| is_public(url, false) || url.visitors != Visitors::None)
    }
}
