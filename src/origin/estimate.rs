//! Estimates a backend's workers from how its latency rises with concurrency.
//!
//! With `c` workers, a request that makes `n` in flight takes `max(1, n / c)` times as long as it
//! would alone. That curve is fitted to the logarithms of the latencies, which damps slow outliers.
//! Until the data rule out a flat curve, the estimate stays somewhat above the concurrency shown to
//! be harmless, so that it can grow.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::time::Timestamp;

const START: u32 = 4;
const GROWTH: f64 = 1.5;
const HALF_LIFE: Duration = Duration::from_secs(600);
const REFIT_EVERY: Duration = Duration::from_millis(50);
/// Each level averages over about this many requests, and so follows a change.
const MAX_WEIGHT: f64 = 50.0;
/// Added to each latency, so that the jitter of a very fast backend is not read as queueing.
const JITTER: f64 = 0.005;
/// The standard deviation of log latencies that is assumed at first, and its lower bound.
const PRIOR_SPREAD: f64 = 0.3;
const MIN_SPREAD: f64 = 0.05;
/// A fit is ruled out when it is this much worse than the best: two standard errors, squared.
const RULED_OUT: f64 = 4.0;

#[derive(Clone, Copy, Debug, Default)]
struct Level {
    weight: f64,
    mean: f64,
    variance: f64,
}

#[derive(Debug)]
pub struct Estimate {
    /// By concurrency: exact up to 16, then eight steps to each doubling.
    levels: BTreeMap<u32, Level>,
    workers: u32,
    fitted: Timestamp,
    changed: bool,
}

impl Default for Estimate {
    fn default() -> Self {
        Self {
            levels: BTreeMap::new(),
            workers: START,
            fitted: Timestamp::default(),
            changed: false,
        }
    }
}

impl Estimate {
    pub fn workers(&self) -> u32 {
        self.workers
    }

    /// `concurrency` counts the request itself, at the time when it was sent.
    pub fn record(&mut self, now: Timestamp, concurrency: u32, latency: Duration) {
        let coarse = concurrency.max(1).ilog2().saturating_sub(3);
        let step = concurrency.max(1) >> coarse << coarse;
        let level = self.levels.entry(step).or_default();
        let deviation = (latency.as_secs_f64() + JITTER).ln() - level.mean;
        level.weight = (level.weight + 1.0).min(MAX_WEIGHT);
        let share = 1.0 / level.weight;
        level.mean += share * deviation;
        level.variance = (1.0 - share) * (level.variance + share * deviation * deviation);
        self.changed = true;
        self.advance(now);
    }

    /// Takes in the latencies recorded since the last fit.
    pub fn advance(&mut self, now: Timestamp) {
        let elapsed = now.since(self.fitted);
        if !self.changed || elapsed < REFIT_EVERY {
            return;
        }
        // Decay by at most half, so that a long idle period does not erase the data.
        let decay = 0.5f64.powf(elapsed.div_duration_f64(HALF_LIFE).min(1.0));
        self.levels
            .values_mut()
            .for_each(|level| level.weight *= decay);
        self.levels.retain(|_, level| level.weight > 0.25);
        (self.fitted, self.changed) = (now, false);
        self.workers = self.fit().unwrap_or(START);
    }

    fn fit(&self) -> Option<u32> {
        let top = *self.levels.last_key_value()?.0;
        let candidates = std::iter::once(1).chain(self.levels.keys().copied());
        let errors: Vec<(u32, f64)> = candidates.map(|c| (c, self.error(c))).collect();
        let &(best, least) = errors.iter().min_by(|a, b| a.1.total_cmp(&b.1))?;
        let tolerated = least + RULED_OUT * self.variance();
        if self.error(top) > tolerated {
            return Some(best);
        }
        let &(harmless, _) = errors.iter().find(|(_, error)| *error <= tolerated)?;
        Some(((f64::from(harmless) * GROWTH).ceil() as u32).max(START))
    }

    /// The squared error of the curve for this many workers, with the best-fitting base latency.
    fn error(&self, workers: u32) -> f64 {
        let unqueued = self.levels.iter().map(|(&concurrency, level)| {
            let slowdown = (f64::from(concurrency) / f64::from(workers)).max(1.0);
            (level.weight, level.mean - slowdown.ln())
        });
        let weight: f64 = self.levels.values().map(|level| level.weight).sum();
        let height = unqueued.clone().map(|(w, value)| w * value).sum::<f64>() / weight;
        unqueued
            .map(|(w, value)| w * (value - height).powi(2))
            .sum()
    }

    fn variance(&self) -> f64 {
        let levels = || self.levels.values();
        let squares: f64 = levels().map(|l| l.weight * l.variance).sum();
        let freedom: f64 = levels().map(|l| (l.weight - 1.0).max(0.0)).sum();
        ((squares + PRIOR_SPREAD.powi(2)) / (freedom + 1.0)).max(MIN_SPREAD.powi(2))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Random arrivals at a first-come, first-served backend whose requests take 100 ms on average.
    fn learn(estimate: &mut Estimate, start: f64, workers: usize, busy_workers: f64, noisy: bool) {
        let mut random = fastrand::Rng::with_seed(5);
        let (mut now, mut free_at, mut ends) = (start, vec![0.0f64; workers], Vec::new());
        for _ in 0..3000 {
            now -= (1.0 - random.f64()).ln() * 0.1 / busy_workers;
            ends.retain(|end| *end > now);
            free_at.sort_by(f64::total_cmp);
            let service = if noisy {
                0.02 + random.f64() * 0.16
            } else {
                0.1
            };
            free_at[0] = free_at[0].max(now) + service;
            ends.push(free_at[0]);
            let at = Timestamp::default() + Duration::from_secs_f64(now);
            let latency = Duration::from_secs_f64(free_at[0] - now);
            estimate.record(at, ends.len() as u32, latency);
        }
    }

    #[test]
    fn the_knee_is_found_where_the_workers_run_out() {
        for (workers, noisy, expected) in [
            (1, false, 1..=1),
            (4, false, 4..=4),
            (4, true, 3..=5),
            (24, false, 22..=28),
        ] {
            let mut estimate = Estimate::default();
            learn(&mut estimate, 0.0, workers, workers as f64 * 0.85, noisy);
            let found = estimate.workers();
            assert!(expected.contains(&found), "{workers}: {found}");
        }
    }

    #[test]
    fn it_starts_at_a_handful_and_grows_while_latency_stays_flat() {
        let mut estimate = Estimate::default();
        learn(&mut estimate, 0.0, 1000, 0.01, true);
        assert_eq!(estimate.workers(), START);
        learn(&mut estimate, 40_000.0, 1000, 20.0, true);
        assert!(estimate.workers() >= 30, "{}", estimate.workers());
    }

    #[test]
    fn it_follows_a_backend_that_loses_workers() {
        let mut estimate = Estimate::default();
        learn(&mut estimate, 0.0, 8, 6.8, false);
        learn(&mut estimate, 1000.0, 2, 1.8, false);
        let found = estimate.workers();
        assert!((2..=3).contains(&found), "{found}");
    }
}
