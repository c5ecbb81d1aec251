//! Estimates a backend's workers from how its latency rises with concurrency.
//!
//! With `c` workers, a request that makes `n` in flight takes `max(1, n / c)` times as long as it
//! would alone. That curve is fitted to the logarithms of the latencies, which damps slow outliers.
//! Until the data rule out a flat curve, the estimate stays somewhat above the concurrency shown to
//! be harmless, so that it can grow. Pages that differ in cost can bend the curve too, so the
//! estimate falls only to a count at which [`Queueing`] has seen requests wait.

use std::collections::BTreeMap;
use std::time::Duration;

use super::queueing::{Queueing, Sent};
use crate::time::Timestamp;

const START: u32 = 4;
const GROWTH: f64 = 1.5;
const HALF_LIFE: Duration = Duration::from_secs(600);
const REFIT_EVERY: Duration = Duration::from_millis(50);
/// Each level averages over about this many requests, and so follows a change.
const MAX_WEIGHT: f64 = 50.0;
/// Added to each latency, so that the jitter of a very fast backend is not read as queueing.
const JITTER: Duration = Duration::from_millis(5);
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
    pub queueing: Queueing,
    workers: u32,
    fitted: Timestamp,
    changed: bool,
}

impl Default for Estimate {
    fn default() -> Self {
        Self {
            levels: BTreeMap::new(),
            queueing: Queueing::default(),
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

    pub fn record(&mut self, now: Timestamp, sent: Sent, latency: Duration) {
        self.queueing.record(now, sent, latency, JITTER);
        let concurrency = sent.concurrency;
        let coarse = concurrency.max(1).ilog2().saturating_sub(3);
        let step = concurrency.max(1) >> coarse << coarse;
        let level = self.levels.entry(step).or_default();
        let deviation = (latency + JITTER).as_secs_f64().ln() - level.mean;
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
        let fitted = self.fit().unwrap_or(START);
        // Below the start, the evidence has to last, so that a mistake is not kept for ever.
        let unshown = self.workers.max(START).max(fitted);
        let mut lower = fitted..unshown;
        let shown = lower.find(|&workers| self.queueing.is_shown_at(workers));
        self.workers = shown.unwrap_or(unshown);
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

    /// When a request arrives, its page, and the seconds of work that it needs.
    type Arrival = (f64, u64, f64);

    /// Plays requests to a first-come, first-served backend. Returns the lowest estimate on the way.
    fn play(estimate: &mut Estimate, workers: usize, arrivals: &[Arrival]) -> u32 {
        let at = |seconds| Timestamp::default() + Duration::from_secs_f64(seconds);
        let (mut free_at, mut open) = (vec![0.0f64; workers], Vec::<(f64, Sent)>::new());
        let mut lowest = estimate.workers();
        let mut answer_until = |estimate: &mut Estimate, open: &mut Vec<(f64, Sent)>, now| {
            open.sort_by(|a, b| a.0.total_cmp(&b.0));
            for (end, sent) in open.extract_if(.., |(end, _)| *end <= now) {
                estimate.queueing.ended(at(end), sent.ticket);
                estimate.record(at(end), sent, at(end).since(sent.at));
                lowest = lowest.min(estimate.workers());
            }
        };
        for (ticket, &(now, page, cost)) in (0..).zip(arrivals) {
            answer_until(estimate, &mut open, now);
            free_at.sort_by(f64::total_cmp);
            free_at[0] = free_at[0].max(now) + cost;
            let sent = Sent {
                ticket,
                at: at(now),
                page,
                concurrency: open.len() as u32 + 1,
            };
            estimate.queueing.began(sent.at, ticket);
            open.push((free_at[0], sent));
        }
        answer_until(estimate, &mut open, f64::MAX);
        lowest
    }

    /// Random arrivals for different pages, which take 100 ms on average.
    fn learn(estimate: &mut Estimate, start: f64, workers: usize, busy_workers: f64, noisy: bool) {
        let (mut random, mut now) = (fastrand::Rng::with_seed(5), start);
        let arrival = |page| {
            now -= (1.0 - random.f64()).ln() * 0.1 / busy_workers;
            let cost = if noisy {
                0.02 + random.f64() * 0.16
            } else {
                0.1
            };
            (now, page + start as u64 * 3000, cost)
        };
        play(
            estimate,
            workers,
            &(0..3000).map(arrival).collect::<Vec<_>>(),
        );
    }

    /// A cheap page now and then, followed by a few costly ones together, out of `pages`.
    fn quiet_visits(seed: u64, pages: u64, spacing: f64) -> Vec<Arrival> {
        let (mut random, mut arrivals) = (fastrand::Rng::with_seed(seed), Vec::new());
        for visit in 0..300 {
            let mut now = f64::from(visit) * 10.0;
            arrivals.push((now, u64::MAX, 0.02));
            now += 1.0;
            for _ in 0..random.u32(..=3) {
                let page = random.u64(..pages);
                let cost = 0.05 * 20f64.powf(fastrand::Rng::with_seed(page).f64());
                now += spacing * random.f64();
                arrivals.push((now, page, cost));
            }
        }
        arrivals
    }

    #[test]
    fn pages_that_differ_in_cost_lower_it_only_where_they_queue() {
        for seed in 0..10 {
            for (pages, spacing) in [(20, 0.001), (20, 0.2), (1 << 40, 0.001), (1 << 40, 0.2)] {
                let visits = quiet_visits(seed, pages, spacing);
                assert_falls_only_with_a_queue(&visits, &format!("{seed} {pages} {spacing}"));
            }
        }
    }

    #[test]
    fn a_costly_page_that_always_follows_a_cheap_one_is_no_queue() {
        let pair = |visit: u64| {
            [
                (visit as f64, visit, 0.02),
                (visit as f64 + 0.001, !visit, 0.3),
            ]
        };
        let visits: Vec<_> = (0..300).flat_map(pair).collect();
        assert!(play(&mut Estimate::default(), 3, &visits) >= 3);
    }

    /// A cheap page now and then, followed by three requests `spacing` apart. `request` gives the
    /// page and cost of each, from its place in the visit.
    fn visits_of_three(spacing: f64, mut request: impl FnMut(u32) -> (u64, f64)) -> Vec<Arrival> {
        let places = (0..300).flat_map(|visit| (0..4).map(move |place| (visit, place)));
        let arrival = |(visit, place): (u32, u32)| {
            let offset = f64::from(place.min(1)) + f64::from(place) * spacing;
            let (page, cost) = request(place);
            (f64::from(visit) * 10.0 + offset, page, cost)
        };
        places.map(arrival).collect()
    }

    #[track_caller]
    fn assert_falls_only_with_a_queue(visits: &[Arrival], case: &str) {
        let lowest = play(&mut Estimate::default(), 3, visits);
        assert!(lowest >= 3, "{case}: {lowest}");
        let mut estimate = Estimate::default();
        play(&mut estimate, 1, visits);
        assert_eq!(estimate.workers(), 1, "{case}");
    }

    #[test]
    fn responses_that_end_in_turn_because_they_began_in_turn_are_no_queue() {
        for seed in 0..10 {
            for (spacing, spread) in [(0.03, 0.0), (0.03, 0.02), (0.1, 0.06), (0.1, 0.2)] {
                let mut random = fastrand::Rng::with_seed(seed);
                let visits = visits_of_three(spacing, |place| match place {
                    0 => (0, 0.02),
                    _ => (random.u64(..), 0.3 + spread * random.f64()),
                });
                assert_falls_only_with_a_queue(&visits, &format!("{seed} {spacing} {spread}"));
            }
        }
    }

    #[test]
    fn one_page_whose_cost_varies_is_no_queue() {
        for seed in 0..10 {
            for (spacing, least, most) in [
                (0.001, 0.3, 0.3),
                (0.03, 0.3, 0.3),
                (0.001, 0.05, 0.5),
                (0.03, 0.05, 0.5),
                (0.001, 0.02, 0.1),
            ] {
                let mut random = fastrand::Rng::with_seed(seed);
                let visits = visits_of_three(spacing, |place| match place {
                    0 => (0, 0.02),
                    _ => (0, least + (most - least) * random.f64()),
                });
                assert_falls_only_with_a_queue(&visits, &format!("{seed} {spacing} {least}"));
            }
            let mut visits = quiet_visits(seed, 1 << 40, 0.03);
            visits.iter_mut().for_each(|(_, page, _)| *page = 0);
            assert_falls_only_with_a_queue(&visits, &format!("{seed}"));
        }
    }

    #[test]
    fn it_falls_for_a_backend_that_shares_one_core_among_its_requests() {
        let (mut estimate, mut random) = (Estimate::default(), fastrand::Rng::with_seed(5));
        let mut open = Vec::<(f64, Sent)>::new();
        for ticket in 0..300_000 {
            let at = Timestamp::default() + Duration::from_millis(2 * ticket);
            let share = 0.002 / open.len() as f64;
            open.iter_mut().for_each(|(work, _)| *work -= share);
            for (_, sent) in open.extract_if(.., |(work, _)| *work <= 0.0) {
                estimate.queueing.ended(at, sent.ticket);
                estimate.record(at, sent, at.since(sent.at));
            }
            if random.f64() < 0.01 {
                let (page, concurrency) = (random.u64(..20), open.len() as u32 + 1);
                let sent = Sent {
                    ticket,
                    at,
                    page,
                    concurrency,
                };
                estimate.queueing.began(at, ticket);
                open.push((0.05 + 0.005 * page as f64, sent));
            }
        }
        assert!(estimate.workers() <= 2, "{}", estimate.workers());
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
