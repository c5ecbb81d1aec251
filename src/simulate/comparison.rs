//! The runs that are set beside those asked for: a cache with grace, and settings that may do better.
//!
//! Runs with warming are the slow ones, so each is made only if the runs before it leave it something
//! to gain, and only if it would not take too long.

use std::time::Duration;

use anyhow::Context;
use indicatif::ProgressBar;

use super::silence::Silence;
use super::words::DAY;
use super::{Outcome, Setup, Trace, run_all};
use crate::config::{PredictorName, Warm};

/// A change of settings is worth making if it takes away this share of a plain cache's page waits.
pub const WORTHWHILE: f64 = 0.05;
const GRACE: Duration = DAY;
/// The first of these that at least doubles the lifetime is tried.
const LIFETIMES: [Duration; 2] = [Duration::from_secs(3600), DAY];
/// Warming that spends this share of its budget is held back by it, and is tried with a larger one.
const EXHAUSTED: f64 = 0.8;
const MORE_WORKERS: f64 = 4.0;
/// A run that nobody asked for is left out if it might simulate more warming fetches than this.
const MAX_UNASKED_FETCHES: f64 = 1e7;

/// What a trial changes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Change {
    /// Warming is turned on.
    Warming,
    /// Each of the others starts from the run with warming.
    MoreWorkers,
    LongerLifetime,
    Stale,
}

pub struct Comparison {
    /// The setups that were asked for.
    pub results: Vec<Outcome>,
    /// The first of the results that remove the most page waits. The trials start from it.
    pub best: Outcome,
    /// A cache that serves expired copies while it renews them, and fetches nothing ahead.
    pub grace: Outcome,
    pub trials: Vec<(Change, Outcome)>,
    /// The trials that would have taken too long.
    pub untried: Vec<Setup>,
}

impl Comparison {
    pub fn run(
        trace: &Trace,
        results: Vec<Outcome>,
        progress: &ProgressBar,
    ) -> anyhow::Result<Self> {
        let best = results.iter().min_by(|a, b| a.rank(b));
        let best = best.context("no predictor was chosen")?.clone();
        let asked = best.setup;
        let grace = Setup {
            predictor: PredictorName::None,
            warm: None,
            stale: stale_time(asked).or(Some(GRACE)),
            ..asked
        };
        let grace = run_all(trace, &[grace], progress)?.pop();
        let mut comparison = Self {
            results,
            best,
            grace: grace.context("the cache with grace was not simulated")?,
            trials: Vec::new(),
            untried: Vec::new(),
        };
        if asked.warm.is_none() {
            let warm = Some(trace.site.warm.workers);
            let trial = (Change::Warming, Setup { warm, ..asked });
            comparison.try_all(trace, vec![trial], progress)?;
        }
        let further = comparison.warmed().map(further_trials);
        comparison.try_all(trace, further.unwrap_or_default(), progress)?;
        Ok(comparison)
    }

    pub fn trial(&self, change: Change) -> Option<&Outcome> {
        let found = self.trials.iter().find(|(made, _)| *made == change);
        found.map(|(_, outcome)| outcome)
    }

    /// The run with warming, whether it was asked for or tried.
    pub fn warmed(&self) -> Option<&Outcome> {
        let asked = self.best.warm.map(|_| &self.best);
        asked.or(self.trial(Change::Warming))
    }

    /// Every run that has been made.
    pub fn outcomes(&self) -> impl Iterator<Item = &Outcome> {
        let trials = self.trials.iter().map(|(_, outcome)| outcome);
        self.results.iter().chain([&self.grace]).chain(trials)
    }

    fn try_all(
        &mut self,
        trace: &Trace,
        trials: Vec<(Change, Setup)>,
        progress: &ProgressBar,
    ) -> anyhow::Result<()> {
        let (mut changes, mut setups) = (Vec::new(), Vec::new());
        for (change, setup) in trials {
            if self.warming_fetches(trace, setup)? > MAX_UNASKED_FETCHES {
                self.untried.push(setup);
            } else {
                changes.push(change);
                setups.push(setup);
            }
        }
        let outcomes = run_all(trace, &setups, progress)?;
        self.trials.extend(changes.into_iter().zip(outcomes));
        Ok(())
    }

    /// Estimates how many warming fetches a run would simulate.
    fn warming_fetches(&self, trace: &Trace, setup: Setup) -> anyhow::Result<f64> {
        let (mut simulated, mut last) = (Duration::ZERO, trace.first);
        for record in trace.records() {
            let at = record?.at;
            simulated += at.since(Silence::between(last, at, setup.ttl).warms_from);
            last = at;
        }
        let affordable = setup.warm.unwrap_or(0.0) / self.best.fetch_seconds;
        let needed = self.best.known_urls as f64 / setup.ttl.as_secs_f64();
        Ok(trace.site.warm.max_rate.min(affordable).min(needed) * simulated.as_secs_f64())
    }
}

/// `None` if the setup allows no stale answers of its own.
pub fn stale_time(setup: Setup) -> Option<Duration> {
    setup.stale.filter(|time| !time.is_zero())
}

/// What may remove the page waits that warming leaves. Nothing removes those for pages that are unknown.
fn further_trials(warmed: &Outcome) -> Vec<(Change, Setup)> {
    if warmed.foresight_page_waits_removed - warmed.page_waits_removed < WORTHWHILE {
        return Vec::new();
    }
    let setup = warmed.setup;
    let exhausted = setup
        .warm
        .filter(|budget| warmed.warm_workers >= EXHAUSTED * budget);
    let more = exhausted.and_then(|budget| valid_workers(MORE_WORKERS * budget));
    let longer = LIFETIMES.into_iter().find(|ttl| *ttl / 2 >= setup.ttl);
    let stale = stale_time(setup).is_none().then_some(GRACE);
    let trials = [
        more.map(|_| {
            (
                Change::MoreWorkers,
                Setup {
                    warm: more,
                    ..setup
                },
            )
        }),
        longer.map(|ttl| (Change::LongerLifetime, Setup { ttl, ..setup })),
        stale.map(|_| (Change::Stale, Setup { stale, ..setup })),
    ];
    trials.into_iter().flatten().collect()
}

/// The nearest round value of `warm.workers`, if a configuration may have it.
pub fn valid_workers(workers: f64) -> Option<f64> {
    Warm::parse_workers(&format!("{workers:.3}")).ok()
}
