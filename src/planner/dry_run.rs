//! Questions put to a planner from outside: for hints, and for the operator.

use std::sync::Arc;
use std::time::Duration;

use super::queue::Wish;
use super::{CacheView, Plan, Planner, Skip};
use crate::model::{Candidate, Evidence, Visitors};
use crate::observation::{Kind, Variant};
use crate::target::Target;
use crate::time::Timestamp;

/// What a browser's request for a hinted page counts as. The page is likely or under the pointer.
const HINTED: f32 = 0.5;

/// Something that a view of a page may lead to.
#[derive(Clone, Debug)]
pub struct Prospect {
    pub target: Target,
    pub kind: Kind,
    pub probability: f32,
    pub evidence: Evidence,
    /// Why a view now would not have it prefetched.
    pub skip: Option<Skip>,
}

impl Planner {
    /// What a first view of `page` would foretell, the likeliest first. Nothing is learned or spent.
    pub fn dry_run(
        &mut self,
        now: Timestamp,
        page: &Target,
        variant: &Arc<Variant>,
        cache: &impl CacheView,
    ) -> Vec<Prospect> {
        let mut foreseen = self.model.foresee(now, page);
        foreseen.sort_by(|a, b| b.0.probability.total_cmp(&a.0.probability));
        let prospect = |(candidate, evidence): (Candidate, Evidence)| {
            let Candidate {
                url,
                kind,
                probability,
            } = candidate;
            let skip = self.check(now, &Wish::new(candidate, variant), cache).err();
            let skip = if probability < super::MIN_PROBABILITY && !skip.is_some_and(Skip::is_ban) {
                Some(Skip::Unlikely)
            } else {
                skip
            };
            Some(Prospect {
                target: self.model.url(url)?.target.clone(),
                kind,
                probability,
                evidence,
                skip,
            })
        };
        foreseen.into_iter().filter_map(prospect).collect()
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
        self.setbacks.check(now, target, variant)
    }

    pub fn has_visitors(&self, target: &Target) -> bool {
        let url = self.model.find(target).and_then(|id| self.model.url(id));
        url.is_some_and(|url| url.visitors != Visitors::None)
    }

    /// A plan for a page that a browser asks for on a hint, under every rule and from the budget.
    pub fn plan_hinted(
        &mut self,
        now: Timestamp,
        target: &Target,
        variant: &Arc<Variant>,
        cache: &impl CacheView,
    ) -> Option<Plan> {
        self.advance(now);
        let candidate = Candidate {
            url: self.model.find(target)?,
            kind: Kind::Page,
            probability: HINTED,
        };
        self.plan(now, Wish::new(candidate, variant), cache)
    }
}

impl Wish {
    fn new(candidate: Candidate, variant: &Arc<Variant>) -> Self {
        Self {
            candidate,
            variant: Arc::clone(variant),
            depth: 0,
            lead: Duration::ZERO,
        }
    }
}
