//! Turns one site's observations into prefetches that are safe, likely and inside the budget.
//!
//! There is no I/O, clock or lock here, so a log can drive it just as the proxy does.

mod arc;
mod backoff;
mod budget;
mod costs;
mod demand;
mod deny;
mod dry_run;
mod eligibility;
mod ending;
mod fleet;
mod queue;
mod shadow;
mod skip;
#[cfg(test)]
mod tests;
mod traffic;

use std::sync::Arc;
use std::time::Duration;

use arc::Controller;
pub use arc::{Conditions, Limit};
use backoff::{Backoff, Backoffs};
use budget::Budget;
use costs::Costs;
use demand::Demand;
pub use dry_run::Prospect;
use eligibility::Eligibility;
pub use eligibility::deny_list;
use foldhash::HashSet;
use queue::{Key, Queue, Wish};
pub use shadow::{Shadow, Tally};
pub use skip::Skip;
use skip::Skips;

use crate::cluster::ClusterMap;
use crate::config;
use crate::model::{Candidate, Model};
pub use crate::model::{Job, JobResult};
use crate::observation::{Agent, CopyInfo, Kind, Observation, Variant};
use crate::target::Target;
use crate::time::Timestamp;

/// Below this a prefetch is not worth its place in the cache, even with tokens to spare.
const MIN_PROBABILITY: f32 = 0.01;
/// Enough for a redirect, a page, its stylesheet, an import and a font.
const MAX_DEPTH: u8 = 4;
/// The most copies looked at for a refresh in one call.
const MAX_TIMERS: usize = 1024;

/// The real cache, as far as planning needs it.
pub trait CacheView {
    /// `None` without a copy.
    fn fresh_until(&self, target: &Target, variant: &Variant) -> Option<Timestamp>;
}

/// One prefetch to make. It goes back to [`Planner::finished`] exactly once.
#[derive(Debug)]
pub struct Plan {
    pub target: Target,
    pub variant: Arc<Variant>,
    pub kind: Kind,
    wish: Wish,
    /// The origin time that the budget was charged.
    charged: Duration,
}

impl Plan {
    /// A copy that stays fresh for this long makes it needless.
    pub fn lead(&self) -> Duration {
        self.wish.lead
    }

    /// Whether demand asked for it, and no view.
    pub fn is_refresh(&self) -> bool {
        !self.wish.lead.is_zero()
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Stats {
    pub urls: usize,
    pub links: usize,
    pub visits: usize,
    pub queued: usize,
    /// Fetches left in the budget; negative when in debt.
    pub tokens: f64,
    pub threshold: f64,
    pub limit: Limit,
}

pub struct Planner {
    model: Model,
    eligibility: Eligibility,
    setbacks: Backoffs,
    costs: Costs,
    /// Only `blend` refreshes ahead.
    demand: Option<Demand>,
    budget: Budget,
    arc: Controller,
    queue: Queue,
    in_flight: HashSet<Key>,
    skips: Skips,
    max_object_size: u64,
    /// The likeliest page and asset that the last observation foretold.
    foretold: [Option<Candidate>; 2],
}

impl Planner {
    pub fn new(site: &config::Site, max_object_size: u64) -> Self {
        let mut settings = site.prefetch.clone();
        let by_rule = site.rules.iter().any(|r| r.prefetch.enabled == Some(true));
        if !settings.enabled && !by_rule {
            settings.predictor = config::PredictorName::None;
        }
        Self {
            model: Model::new(&settings),
            eligibility: Eligibility::new(site),
            setbacks: Backoffs::new(),
            costs: Costs::default(),
            demand: (settings.predictor == config::PredictorName::Blend).then(Demand::default),
            budget: Budget::new(settings.max_origin_load),
            arc: Controller::new(settings.threshold),
            queue: Queue::default(),
            in_flight: HashSet::default(),
            skips: Skips::default(),
            max_object_size,
            foretold: [None; 2],
        }
    }

    /// For a simulation: a log shows no pages, so each of its URLs counts as publicly linked.
    pub fn assume_linked(&mut self) {
        self.eligibility.assume_linked = true;
    }

    /// The last observation's likeliest candidate of a wanted kind, cached or not.
    pub fn likeliest(&self, wanted: impl Fn(Kind) -> bool) -> Option<&Target> {
        let best = likeliest(self.foretold.iter().flatten().filter(|c| wanted(c.kind)))?;
        Some(&self.model.url(best.url)?.target)
    }

    /// Learns from one request, queues what may follow it, and says what it adds to the measures.
    pub fn observe(
        &mut self,
        seen: &Observation,
        shadow: &mut Shadow,
        cache: &impl CacheView,
    ) -> Tally {
        let (tally, candidates) = self.learn(seen, shadow);
        self.offer_all(seen.at, candidates, &seen.variant, 0, cache);
        tally
    }

    /// Also returns what is worth prefetching after it.
    fn learn(&mut self, seen: &Observation, shadow: &mut Shadow) -> (Tally, Vec<Candidate>) {
        self.arc.observe(seen);
        // A bot's request would warm a plain cache too.
        let tally = seen.copy.as_ref().map(|copy| shadow.tally(seen, copy));
        if seen.agent == Agent::Bot {
            return Default::default();
        }
        let tally = tally.unwrap_or_default();
        self.advance(seen.at);
        let candidates = self.model.observe(seen);
        self.foretold = [Kind::Page, Kind::Asset]
            .map(|kind| likeliest(candidates.iter().filter(|c| c.kind == kind)));
        if let Some(copy) = &seen.copy {
            self.account(seen, copy, tally);
        }
        self.judge(seen);
        (
            tally,
            if self.model.starts_prefetches(seen) {
                candidates
            } else {
                Vec::new()
            },
        )
    }

    /// The best prefetch that the budget affords, which is charged for it.
    pub fn next(&mut self, now: Timestamp, cache: &impl CacheView) -> Option<Plan> {
        self.advance(now);
        self.offer_refreshes(now, cache);
        while let Some(wish) = self.queue.pop() {
            if let Some(plan) = self.plan(now, wish, cache) {
                return Some(plan);
            }
        }
        None
    }

    fn plan(&mut self, now: Timestamp, wish: Wish, cache: &impl CacheView) -> Option<Plan> {
        let checked = self.check(now, &wish, cache);
        let (target, charged) = checked.inspect_err(|skip| self.skips.add(*skip, 1)).ok()?;
        self.budget.spend(charged);
        self.arc.prefetched();
        self.in_flight.insert(wish.key());
        let (variant, kind) = (Arc::clone(&wish.variant), wish.candidate.kind);
        Some(Plan {
            target,
            variant,
            kind,
            wish,
            charged,
        })
    }

    /// Has the popular ones among purged copies offered for a refresh.
    pub fn purged(&mut self, now: Timestamp, copies: &[u64], shadow: &mut Shadow) {
        copies.iter().for_each(|copy| shadow.forget(*copy));
        if let Some(demand) = &mut self.demand {
            demand.purged(now, copies);
        }
    }

    /// When [`Self::next`] may have a refresh, if nothing is observed until then.
    pub fn next_refresh(&self) -> Option<Timestamp> {
        self.demand.as_ref()?.next_due()
    }

    /// Lets ARC follow the origin and the cache. `conditions` is called a few times a second at most.
    pub fn regulate(&mut self, now: Timestamp, conditions: impl FnOnce() -> Conditions) {
        if self.arc.is_due(now) {
            self.arc.regulate(now, &conditions());
        }
    }

    /// Heavy work for another thread. There is no more until its result is applied.
    pub fn job(&mut self, now: Timestamp) -> Option<Job> {
        self.advance(now);
        self.model.job(now)
    }

    pub fn apply(&mut self, result: JobResult) {
        self.model.apply(result);
    }

    /// For saving it, and merging saved ones.
    pub fn model_mut(&mut self) -> &mut Model {
        &mut self.model
    }

    pub fn clusters(&self) -> ClusterMap {
        self.model.clusters()
    }

    /// How many candidates were skipped since the last call, for each reason that had any.
    pub fn take_skips(&mut self) -> impl Iterator<Item = (Skip, u64)> + use<> {
        self.skips.take()
    }

    pub fn stats(&self) -> Stats {
        Stats {
            urls: self.model.urls(),
            links: self.model.links(),
            visits: self.model.visits(),
            queued: self.queue.len(),
            tokens: self.budget.tokens(),
            threshold: self.arc.threshold(),
            limit: self.limit(),
        }
    }

    /// Whichever asks the most of a candidate.
    fn limit(&self) -> Limit {
        let threshold = (self.arc.threshold() as f32).max(MIN_PROBABILITY);
        if !self.budget.affords(threshold, Duration::ZERO) {
            Limit::Budget
        } else if threshold > MIN_PROBABILITY {
            self.arc.limit()
        } else {
            Limit::None
        }
    }

    fn advance(&mut self, now: Timestamp) {
        self.budget.advance(now);
        self.skips.add(Skip::Expired, self.queue.expire(now));
    }

    fn account(&mut self, seen: &Observation, copy: &CopyInfo, tally: Tally) {
        if seen.kind == Kind::Page {
            self.budget.see_page(copy.origin_time);
        }
        if tally.plain_wait {
            self.budget.earn(copy.origin_time);
        }
        if tally.fetch {
            self.budget.spend(copy.origin_time);
        }
        let Some(url) = self.model.find(&seen.target) else {
            return;
        };
        if tally.fetch {
            self.costs.record(url, seen.kind, copy.origin_time);
        }
        let is_wanted = seen.agent == Agent::Person && seen.kind != Kind::Data && seen.status < 400;
        if let Some(demand) = self.demand.as_mut().filter(|_| is_wanted) {
            demand.request(url, seen, copy);
        }
    }

    /// Learns from a visitor's response whether a prefetch of the same URL would be of use.
    fn judge(&mut self, seen: &Observation) {
        let setback = match (seen.status, &seen.copy) {
            (404 | 410, _) | (..400, None) => Some(Backoff::Useless),
            (..400, Some(copy)) => self.fault(copy),
            // Other errors may pass, or be this visitor's own.
            _ => return,
        };
        match setback {
            Some(setback) if seen.kind != Kind::Data && self.model.find(&seen.target).is_some() => {
                self.setbacks
                    .record(seen.at, &seen.target, &seen.variant, setback);
            }
            Some(_) => {}
            None => self.setbacks.clear(&seen.target, &seen.variant),
        }
    }

    fn fault(&self, copy: &CopyInfo) -> Option<Backoff> {
        if copy.size > self.max_object_size {
            Some(Backoff::TooLarge)
        } else {
            copy.lifetime.is_zero().then_some(Backoff::Useless)
        }
    }

    fn offer_refreshes(&mut self, now: Timestamp, cache: &impl CacheView) {
        for _ in 0..MAX_TIMERS {
            let is_due = |demand: &&mut Demand| demand.next_due().is_some_and(|due| due <= now);
            let Some(demand) = self.demand.as_mut().filter(is_due) else {
                return;
            };
            let fresh_until =
                |url, variant: &_| cache.fresh_until(&self.model.url(url)?.target, variant);
            if let Some(wish) = demand.ring(now, fresh_until) {
                self.offer(now, wish, cache);
            }
        }
    }

    fn offer_all(
        &mut self,
        now: Timestamp,
        mut candidates: Vec<Candidate>,
        variant: &Arc<Variant>,
        depth: u8,
        cache: &impl CacheView,
    ) {
        let offered = candidates.len();
        candidates.retain(|candidate| candidate.probability >= MIN_PROBABILITY);
        self.skips
            .add(Skip::Unlikely, (offered - candidates.len()) as u64);
        if let Some(demand) = self.demand.as_mut().filter(|_| depth == 0) {
            demand.widen(now, &mut candidates);
        }
        for candidate in candidates {
            let variant = Arc::clone(variant);
            self.offer(
                now,
                Wish {
                    candidate,
                    variant,
                    depth,
                    lead: Duration::ZERO,
                },
                cache,
            );
        }
    }

    fn offer(&mut self, now: Timestamp, mut wish: Wish, cache: &impl CacheView) {
        let checked = self.check(now, &wish, cache);
        let Err(skip) = checked.and_then(|_| self.queue.push(now, wish.clone())) else {
            return;
        };
        self.skips.add(skip, 1);
        // A redirect that need not be fetched may still lead to something that does.
        if matches!(skip, Skip::Cached | Skip::Useless)
            && wish.depth < MAX_DEPTH
            && let Some(to) = self
                .model
                .url(wish.candidate.url)
                .and_then(|url| url.redirect)
        {
            wish.candidate.url = to;
            wish.depth += 1;
            self.offer(now, wish, cache);
        }
    }

    /// Every reason not to fetch now; without one, the target and its likely cost. It is asked on
    /// entering the queue and again on leaving, since any answer can change in between.
    fn check(
        &mut self,
        now: Timestamp,
        wish: &Wish,
        cache: &impl CacheView,
    ) -> Result<(Target, Duration), Skip> {
        let Wish {
            candidate, variant, ..
        } = wish;
        let url = self.model.url(candidate.url).ok_or(Skip::Unlikely)?;
        self.eligibility.check(candidate.url, url)?;
        self.setbacks.check(now, &url.target, variant)?;
        let cost = self.costs.estimate(candidate.url, candidate.kind);
        if cache.fresh_until(&url.target, variant) > Some(now + wish.lead) {
            Err(Skip::Cached)
        } else if self.in_flight.contains(&wish.key()) {
            Err(Skip::Pending)
        } else if f64::from(candidate.probability) < self.arc.threshold() {
            Err(Skip::Threshold)
        } else if !self.budget.affords(candidate.probability, cost) {
            Err(Skip::Budget)
        } else {
            Ok((url.target.clone(), cost))
        }
    }
}

/// The first of equals.
fn likeliest<'a>(candidates: impl Iterator<Item = &'a Candidate>) -> Option<Candidate> {
    (candidates.copied()).min_by(|a, b| b.probability.total_cmp(&a.probability))
}
