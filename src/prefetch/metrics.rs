//! One site's results, as metrics.

use prometheus::{Counter, Gauge, IntGauge};
use strum::{EnumIter, IntoEnumIterator, IntoStaticStr};

use super::usage::UsageTracker;
use crate::cache::Purpose;
use crate::cache::rooms::Room;
use crate::config;
use crate::metrics::{ByLabel, Metrics};
use crate::observation::{Agent, Kind, Observation, PrefetchOutcome, Prefetched, Served};
use crate::origin::Pool;
use crate::planner::{Limit, Plan, Planner, Skip, Tally};

#[derive(Clone, Copy, PartialEq, EnumIter, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Cause {
    Visitor,
    Prefetch,
    Warm,
}

impl Cause {
    /// The cause of a fetch that the learner asked for.
    pub fn of(purpose: Purpose) -> Self {
        match (purpose, purpose.room()) {
            (Purpose::Read { afresh: true, .. }, _) | (_, Room::Warming(_)) => Self::Warm,
            _ => Self::Prefetch,
        }
    }
}

pub struct SiteMetrics {
    pub in_flight: IntGauge,
    pub usage: UsageTracker,
    time_saved: Counter,
    time_lost: Counter,
    waits: ByLabel<Kind>,
    plain_waits: ByLabel<Kind>,
    answers: ByLabel<Kind>,
    /// The share of visitors whose hits are observed.
    sampled: Gauge,
    stale_answers: ByLabel<Kind>,
    stale_waits: ByLabel<Kind>,
    fetches: ByLabel<Cause>,
    outcomes: ByLabel<PrefetchOutcome>,
    skips: ByLabel<Skip>,
    waits_removed: Gauge,
    origin_load: Gauge,
    budget: Gauge,
    threshold: Gauge,
    limits: ByLabel<Limit, IntGauge>,
    queued: IntGauge,
    urls: IntGauge,
    links: IntGauge,
    visits: IntGauge,
}

impl SiteMetrics {
    pub fn new(metrics: &Metrics, config: &config::Site) -> Self {
        let site = config.name.as_str();
        Self {
            usage: UsageTracker::new(metrics, site, config.prefetch.predictor),
            time_saved: metrics.time_saved.with_label_values(&[site]),
            time_lost: metrics.time_lost.with_label_values(&[site]),
            in_flight: metrics.prefetches_in_flight.with_label_values(&[site]),
            waits: ByLabel::new(&metrics.waits, site),
            plain_waits: ByLabel::new(&metrics.plain_waits, site),
            answers: ByLabel::new(&metrics.answers, site),
            sampled: metrics.sampled.clone(),
            stale_answers: ByLabel::new(&metrics.stale_answers, site),
            stale_waits: ByLabel::new(&metrics.stale_waits, site),
            fetches: ByLabel::new(&metrics.origin_fetches, site),
            outcomes: ByLabel::new(&metrics.prefetches, site),
            skips: ByLabel::new(&metrics.prefetches_skipped, site),
            waits_removed: metrics.waits_removed.with_label_values(&[site]),
            origin_load: metrics.origin_load.with_label_values(&[site]),
            budget: metrics.budget.with_label_values(&[site]),
            threshold: metrics.threshold.with_label_values(&[site]),
            limits: ByLabel::new(&metrics.limit, site),
            queued: metrics.prefetches_queued.with_label_values(&[site]),
            urls: metrics.model_urls.with_label_values(&[site]),
            links: metrics.model_links.with_label_values(&[site]),
            visits: metrics.model_visits.with_label_values(&[site]),
        }
    }

    pub fn observed(&mut self, seen: &Observation, tally: &Tally) {
        let (kind, is_stale) = (seen.kind, seen.served == Served::Stale);
        // A copy that was never fresh saves no wait, but can be a stale answer.
        if seen.agent == Agent::Person && (is_stale || seen.copy.is_some()) {
            self.answers.get(kind).inc_by(self.weight(seen.served));
            self.stale_answers.get(kind).inc_by(is_stale.into());
        }
        let Some(copy) = &seen.copy else {
            return;
        };
        if matches!(seen.served, Served::Prefetched | Served::Joined) {
            self.usage.first_used(copy);
        }
        match (tally.plain_wait, tally.wait) {
            (true, false) => self.time_saved.inc_by(copy.origin_time.as_secs_f64()),
            (false, true) => self.time_lost.inc_by(copy.origin_time.as_secs_f64()),
            _ => {}
        }
        (self.stale_waits.get(kind)).inc_by((is_stale && tally.wait).into());
        self.waits.get(kind).inc_by(tally.wait.into());
        self.plain_waits.get(kind).inc_by(tally.plain_wait.into());
        self.fetches.get(Cause::Visitor).inc_by(tally.fetch.into());
    }

    /// How many answers an observed one stands for. A busy learner sees a sample of the hits and
    /// every stale answer, so counting each once would overstate the stale share.
    fn weight(&self, served: Served) -> u64 {
        match self.sampled.get() {
            share if served == Served::Hit && share > 0.0 => share.recip().round() as u64,
            _ => 1,
        }
    }

    pub fn ended(&mut self, plan: &Plan, outcome: &Prefetched) {
        if let Prefetched::Stored { copy, .. }
        | Prefetched::Redirected {
            copy: Some(copy), ..
        } = outcome
        {
            self.usage.prefetched(plan, copy);
        }
        self.outcomes.get(outcome.into()).inc();
    }

    /// Brings the gauges and the skips up to date.
    pub fn publish(&self, planner: &mut Planner, pool: &Pool) {
        for (reason, count) in planner.take_skips() {
            self.skips.get(reason).inc_by(count);
        }
        let stats = planner.stats();
        self.budget.set(stats.tokens);
        self.threshold.set(stats.threshold);
        let binding = match (pool.is_paused(), stats.queued) {
            (true, _) => Limit::Paused,
            (false, 0) => stats.limit,
            (false, _) => Limit::Capacity,
        };
        Limit::iter().for_each(|limit| self.limits.get(limit).set((limit == binding).into()));
        self.queued.set(stats.queued as i64);
        self.urls.set(stats.urls as i64);
        self.links.set(stats.links as i64);
        self.visits.set(stats.visits as i64);
        let plain = self.plain_waits.total() as f64;
        if plain > 0.0 {
            self.waits_removed
                .set(1.0 - self.waits.total() as f64 / plain);
            self.origin_load.set(self.fetches.total() as f64 / plain);
        }
    }
}
