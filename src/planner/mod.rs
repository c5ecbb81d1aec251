//! Turns one site's observations into prefetches that are safe, likely and inside the budget.
//!
//! There is no I/O, clock or lock here, so a log can drive it just as the proxy does.

mod arc;
mod backoff;
mod budget;
mod completion;
mod costs;
mod demand;
mod deny;
mod dry_run;
mod eligibility;
mod fleet;
mod queue;
mod shadow;
mod skip;
#[cfg(test)]
mod tests;
mod traffic;
mod unused;
mod warm;

use std::sync::Arc;
use std::time::Duration;

use arc::Controller;
pub use arc::{Conditions, Limit};
use backoff::{Backoff, Backoffs};
use budget::Budget;
use costs::Costs;
use demand::Demand;
pub use dry_run::Prediction;
use eligibility::Eligibility;
pub use eligibility::{deny_list, links_to_follow};
use foldhash::HashSet;
use queue::{Key, Queue, Task};
pub use shadow::{Shadow, Tally};
pub use skip::Skip;
use skip::Skips;
use unused::UnusedAssets;
pub use warm::{Progress, WarmCache};
use warm::{WarmFetch, Warmer};

use crate::cache::rooms::Room;
use crate::cluster::ClusterMap;
use crate::config;
use crate::model::{Candidate, Model};
pub use crate::model::{Job, JobResult};
use crate::observation::{Agent, CopyInfo, Kind, Observation, Variant};
use crate::target::Target;
use crate::time::Timestamp;

/// A less likely prefetch is not worth its place in the cache, even with tokens to spare.
const MIN_PROBABILITY: f32 = 0.01;
/// The longest chain of prefetches: a redirect, a page, its stylesheet, an import and a font.
const MAX_DEPTH: u8 = 4;
/// The most refresh timers handled in one call.
const MAX_TIMERS: usize = 1024;

/// What the planner needs to know about the real cache.
pub trait CacheView {
    /// Returns `None` if there is no copy.
    fn fresh_until(&self, target: &Target, variant: &Variant) -> Option<Timestamp>;
}

/// One prefetch to make. It goes back exactly once: to [`Planner::warmed`] if it is for warming,
/// and otherwise to [`Planner::finished`].
#[derive(Debug)]
pub struct Plan {
    pub target: Target,
    pub variant: Arc<Variant>,
    pub kind: Kind,
    task: Task,
    /// The origin time that the budget was charged.
    charged: Duration,
    warming: Option<WarmFetch>,
}

impl Plan {
    pub fn is_warming(&self) -> bool {
        self.warming.is_some()
    }

    /// Where its copy goes.
    pub fn room(&self) -> Room {
        (self.warming).map_or(Room::Waiting, |fetch| Room::Warming(fetch.worth))
    }

    /// The prefetch is unnecessary if a copy stays fresh for this long.
    pub fn lead(&self) -> Duration {
        self.task.lead
    }

    /// Whether it comes from refresh-ahead rather than from a page view.
    pub fn is_refresh(&self) -> bool {
        !self.task.lead.is_zero()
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
    /// The same rules, for a site that has prefetching turned off too.
    safety: Eligibility,
    backoffs: Backoffs,
    unused: UnusedAssets,
    /// How many rounds of candidates have been offered.
    rounds: u64,
    costs: Costs,
    /// Only `blend` refreshes ahead.
    demand: Option<Demand>,
    budget: Budget,
    warmer: Option<Warmer>,
    arc: Controller,
    queue: Queue,
    in_flight: HashSet<Key>,
    skips: Skips,
    max_object_size: u64,
    /// The likeliest page and asset predicted from the last observation.
    predicted: [Option<Candidate>; 2],
}

impl Planner {
    pub fn new(site: &config::Site, max_object_size: u64) -> Self {
        let mut settings = site.prefetch.clone();
        if !site.prefetches() {
            settings.predictor = config::PredictorName::None;
        }
        let mut model = Model::new(&settings);
        let rules = site.clone();
        model.is_forced =
            Box::new(move |target| rules.settings_for(target.path()).lifetimes.forced.is_some());
        if site.warms() {
            model.serve_warming();
        }
        Self {
            model,
            warmer: site.warms().then(|| Warmer::new(site)),
            eligibility: Eligibility::new(site),
            safety: Eligibility::even_without_prefetching(site),
            backoffs: Backoffs::new(),
            unused: UnusedAssets::new(),
            rounds: 0,
            costs: Costs::default(),
            demand: (settings.predictor == config::PredictorName::Blend).then(Demand::default),
            budget: Budget::new(settings.max_origin_load),
            arc: Controller::new(settings.threshold),
            queue: Queue::default(),
            in_flight: HashSet::default(),
            skips: Skips::default(),
            max_object_size,
            predicted: [None; 2],
        }
    }

    /// Treats every URL as publicly linked. Simulations need this, because a log shows no links.
    pub fn assume_linked(&mut self) {
        self.eligibility.assume_linked = true;
        if let Some(warmer) = &mut self.warmer {
            warmer.eligibility.assume_linked = true;
        }
    }

    /// The last observation's likeliest candidate of a wanted kind, cached or not.
    pub fn likeliest(&self, wanted: impl Fn(Kind) -> bool) -> Option<&Target> {
        let best = likeliest(self.predicted.iter().flatten().filter(|c| wanted(c.kind)))?;
        Some(&self.model.url(best.url)?.target)
    }

    /// Learns from one request, queues what may follow it, and compares it with the shadow cache.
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

    /// Updates the model and the budget, and returns the candidates for prefetching.
    fn learn(&mut self, seen: &Observation, shadow: &mut Shadow) -> (Tally, Vec<Candidate>) {
        self.arc.observe(seen);
        // A bot's request would warm a plain cache too.
        let tally = seen.copy.as_ref().map(|copy| shadow.tally(seen, copy));
        if seen.agent == Agent::Bot {
            return Default::default();
        }
        // Nobody waits for what a browser fetches ahead, so that neither earns nor spends.
        let tally = tally
            .filter(|_| seen.agent == Agent::Person)
            .unwrap_or_default();
        self.advance(seen.at);
        self.note_use(seen);
        let mut candidates = self.model.observe(seen);
        self.predicted = [Kind::Page, Kind::Asset]
            .map(|kind| likeliest(candidates.iter().filter(|c| c.kind == kind)));
        if let Some(copy) = &seen.copy {
            self.account(seen, copy, tally);
        }
        self.update_backoff(seen);
        if let Some(mut warming) = self.warming() {
            warming.observe(seen);
        }
        if !self.model.starts_prefetches(seen) {
            candidates.clear();
        }
        (tally, candidates)
    }

    /// Takes the best prefetch that the budget affords, and charges the budget for it.
    pub fn next(&mut self, now: Timestamp, cache: &impl CacheView) -> Option<Plan> {
        self.advance(now);
        self.offer_refreshes(now, cache);
        while let Some(task) = self.queue.pop() {
            if let Some(plan) = self.plan(now, task, cache) {
                return Some(plan);
            }
        }
        None
    }

    fn plan(&mut self, now: Timestamp, task: Task, cache: &impl CacheView) -> Option<Plan> {
        let checked = self.check(now, &task, cache);
        let (target, charged) = checked.inspect_err(|skip| self.skips.add(*skip, 1)).ok()?;
        self.budget.spend(charged);
        self.arc.prefetched();
        self.in_flight.insert(task.key());
        let (variant, kind) = (Arc::clone(&task.variant), task.candidate.kind);
        Some(Plan {
            target,
            variant,
            kind,
            task,
            charged,
            warming: None,
        })
    }

    /// Schedules a refresh of the purged copies that are popular, or warmed.
    pub fn purged(&mut self, now: Timestamp, copies: &[(u64, Target)], shadow: &mut Shadow) {
        let ids: Vec<_> = copies.iter().map(|(id, _)| *id).collect();
        ids.iter().for_each(|copy| shadow.forget(*copy));
        if let Some(demand) = &mut self.demand {
            demand.purged(now, &ids);
        }
        if let Some(mut warming) = self.warming() {
            (copies.iter()).for_each(|(_, target)| warming.purged(now, target));
        }
    }

    /// When [`Self::next`] may have a refresh, if nothing is observed until then.
    pub fn next_refresh(&self) -> Option<Timestamp> {
        self.demand.as_ref()?.next_due()
    }

    /// Updates ARC's threshold. `conditions` is called a few times a second at most.
    pub fn regulate(&mut self, now: Timestamp, conditions: impl FnOnce() -> Conditions) {
        if self.arc.is_due(now) {
            self.arc.regulate(now, &conditions());
        }
    }

    /// Returns heavy work for another thread. No other job starts until its result is applied.
    pub fn job(&mut self, now: Timestamp) -> Option<Job> {
        self.advance(now);
        self.model.job(now)
    }

    pub fn apply(&mut self, result: JobResult) {
        if let (JobResult::Ranked(_), Some(warmer)) = (&result, &mut self.warmer) {
            warmer.is_outdated = true;
        }
        self.model.apply(result);
    }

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

    /// The limit that demands the highest probability of a candidate.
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

    fn note_use(&mut self, seen: &Observation) {
        let is_good = seen.status < 400 && seen.copy.is_some();
        if (seen.kind, seen.agent, is_good) == (Kind::Asset, Agent::Person, true) {
            self.asset_used(&seen.target);
        }
    }

    /// Notes that prefetching an asset, and others like it, is of use. The model learns nothing.
    pub fn asset_used(&mut self, target: &Target) {
        if let Some(url) = self.model.find(target).and_then(|id| self.model.url(id)) {
            self.unused.used(url);
        }
    }

    /// Learns from a visitor's response whether a prefetch of the same URL would be of use.
    fn update_backoff(&mut self, seen: &Observation) {
        let backoff = match (seen.status, &seen.copy) {
            (404 | 410, _) | (..400, None) => Some(Backoff::Useless),
            (..400, Some(copy)) => self.backoff_for(copy),
            // Other errors may pass, or be this visitor's own.
            _ => return,
        };
        match backoff {
            Some(backoff) if seen.kind != Kind::Data && self.model.find(&seen.target).is_some() => {
                self.backoffs
                    .record(seen.at, &seen.target, &seen.variant, backoff);
            }
            Some(_) => {}
            None => self.backoffs.clear(&seen.target, &seen.variant),
        }
    }

    fn backoff_for(&self, copy: &CopyInfo) -> Option<Backoff> {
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
            if let Some(task) = demand.pop_due(now, fresh_until) {
                self.offer(now, task, cache);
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
            demand.boost(now, &mut candidates);
        }
        self.rounds += 1;
        for candidate in candidates {
            let task = Task {
                round: self.rounds,
                ..Task::new(candidate, variant, depth)
            };
            self.offer(now, task, cache);
        }
    }

    fn offer(&mut self, now: Timestamp, mut task: Task, cache: &impl CacheView) {
        let checked = self.check(now, &task, cache);
        let Err(skip) = checked.and_then(|_| self.queue.push(now, task.clone())) else {
            return;
        };
        self.skips.add(skip, 1);
        // A redirect that need not be fetched may still lead to something that does.
        if matches!(skip, Skip::Cached | Skip::Useless)
            && task.depth < MAX_DEPTH
            && let Some(url) = self.model.url(task.candidate.url)
            && let Some(to) = url.redirect
        {
            task.candidate.url = to;
            task.depth += 1;
            self.offer(now, task, cache);
        }
    }

    /// Returns the target and its expected cost, or the reason to skip it. A task is checked on
    /// entering the queue and again on leaving, since any answer can change in between.
    fn check(
        &mut self,
        now: Timestamp,
        task: &Task,
        cache: &impl CacheView,
    ) -> Result<(Target, Duration), Skip> {
        let (candidate, variant) = (task.candidate, &task.variant);
        let url = self.model.url(candidate.url).ok_or(Skip::Unlikely)?;
        self.eligibility.check(candidate.url, url)?;
        self.backoffs.check(now, &url.target, variant)?;
        let cost = self.costs.estimate(candidate.url, candidate.kind);
        if cache.fresh_until(&url.target, variant) > Some(now + task.lead) {
            Err(Skip::Cached)
        } else if self.unused.is_stopped(url) {
            Err(Skip::Unused)
        } else if self.in_flight.contains(&task.key()) {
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

/// A tie goes to the first candidate.
fn likeliest<'a>(candidates: impl Iterator<Item = &'a Candidate>) -> Option<Candidate> {
    (candidates.copied()).min_by(|a, b| b.probability.total_cmp(&a.probability))
}
