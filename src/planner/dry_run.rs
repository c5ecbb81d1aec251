//! Queries to the planner, for hints and for the operator.

use std::sync::Arc;

use super::queue::Task;
use super::{CacheView, Plan, Planner, Skip};
use crate::model::{Candidate, Evidence, Visitors};
use crate::observation::{Kind, Variant};
use crate::target::Target;
use crate::time::Timestamp;

/// Assumed for a page that a browser fetches on a hint, which is likely or under the pointer.
const HINTED_PROBABILITY: f32 = 0.5;

/// A page or asset that is predicted to follow a page view.
#[derive(Clone, Debug)]
pub struct Prediction {
    pub target: Target,
    pub kind: Kind,
    pub probability: f32,
    pub evidence: Evidence,
    /// Why it would not be prefetched now.
    pub skip: Option<Skip>,
}

impl Planner {
    /// Predicts what follows a first view of `page`, likeliest first. Nothing is learned or spent.
    pub fn dry_run(
        &mut self,
        now: Timestamp,
        page: &Target,
        variant: &Arc<Variant>,
        cache: &impl CacheView,
    ) -> Vec<Prediction> {
        let mut predicted = self.model.predict(now, page);
        predicted.sort_by(|a, b| b.0.probability.total_cmp(&a.0.probability));
        let prediction = |(candidate, evidence): (Candidate, Evidence)| {
            let task = Task::new(candidate, variant, 0);
            let mut skip = self.check(now, &task, cache).err();
            if candidate.probability < super::MIN_PROBABILITY && !skip.is_some_and(Skip::is_ban) {
                skip = Some(Skip::Unlikely);
            }
            Some(Prediction {
                target: self.model.url(candidate.url)?.target.clone(),
                kind: candidate.kind,
                probability: candidate.probability,
                evidence,
                skip,
            })
        };
        predicted.into_iter().filter_map(prediction).collect()
    }

    /// Whether the safety rules let a URL be prefetched, whatever the budget.
    pub fn may_prefetch(
        &mut self,
        now: Timestamp,
        target: &Target,
        variant: &Arc<Variant>,
    ) -> Result<(), Skip> {
        let id = self.model.find(target).ok_or(Skip::TooFewVisitors)?;
        self.eligibility
            .check(id, self.model.url(id).ok_or(Skip::TooFewVisitors)?)?;
        self.backoffs.check(now, target, variant)
    }

    /// Whether the safety rules let a URL be fetched for nobody in particular.
    pub fn is_safe_to_fetch(&mut self, target: &Target) -> bool {
        let id = self.model.find(target);
        match id.and_then(|id| Some((id, self.model.url(id)?))) {
            Some((id, url)) => self.safety.check(id, url).is_ok(),
            None => self.safety.allows_unknown(target),
        }
    }

    pub fn has_visitors(&self, target: &Target) -> bool {
        let url = self.model.find(target).and_then(|id| self.model.url(id));
        url.is_some_and(|url| url.visitors != Visitors::None)
    }

    /// Plans a page that a browser asks for on a hint. The usual rules and the budget apply.
    pub fn plan_hinted(
        &mut self,
        now: Timestamp,
        target: &Target,
        variant: &Arc<Variant>,
        cache: &impl CacheView,
    ) -> Option<Plan> {
        self.advance(now);
        let candidate = Candidate::page(self.model.find(target)?, HINTED_PROBABILITY);
        self.plan(now, Task::new(candidate, variant, 0), cache)
    }
}
