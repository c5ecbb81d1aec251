//! ARC, the Adaptive Rate Controller (Lee, An and Kim), sets how likely a candidate must be.
//!
//! The paper's inequality (10) says that prefetching shortens the mean response time if
//!
//! ```text
//! H_pred > H_buf · N(R) / N(B)  +  F_sys − F_sys / (1 + λ_pref · F_sys · DS)
//! ```
//!
//! `H_pred` is a share of all requests. At `λ` requests a second, prefetches of probability `p`
//! give `H_pred = p · λ_pref / λ`. Solving for `p` gives one term for the cache and one for the
//! origin. Both depart from the paper:
//!
//! The paper sends only `F_sys` of the prefetches to disk, but all of ours reach the origin, so its
//! term is too low for a busy origin behind a good cache. The chance that every worker is busy is
//! therefore a floor: if one visitor in five finds no idle worker, a page needs a 20% chance.
//!
//! The paper assumes that all bytes earn equal hits, but the coldest are evicted first. Under
//! Zipf's law the coldest of `n` copies earns `1 / ln n` of the mean (Breslau et al., *Web Caching
//! and Zipf-like Distributions*), so `N(R)` is scaled by that.

use std::collections::VecDeque;
use std::time::Duration;

use strum::{EnumIter, IntoStaticStr};

use crate::observation::{Observation, OriginLoad, Served};
use crate::time::Timestamp;

const STEP: Duration = Duration::from_millis(250);
/// Rates are averaged over 10 s, unless a window of 1, 2 or 4 s shows a surge.
const STEPS: usize = 40;
const SURGE_WINDOWS: [usize; 3] = [4, 8, 16];
/// The weight of a new sample in the moving averages.
const SMOOTHING: f64 = 0.05;

/// What sets the threshold, or otherwise holds prefetching back.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, EnumIter, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Limit {
    #[default]
    None,
    /// `prefetch.threshold`.
    Fixed,
    Origin,
    Cache,
    Capacity,
    Budget,
    Paused,
}

/// The state of the origin and the cache, which the caller measures.
#[derive(Clone, Copy, Debug, Default)]
pub struct Conditions {
    pub origin: OriginLoad,
    /// `N(B)`, if a new copy would push others out; `None` while there is room.
    pub full_weighing_room: Option<u64>,
}

#[derive(Clone, Copy, Debug, Default)]
struct Counts {
    weighing_hits: f64,
    waiting_hits: f64,
    misses: f64,
    prefetches: f64,
}

#[derive(Debug, Default)]
pub struct Controller {
    fixed: Option<f64>,
    /// Newest first.
    steps: VecDeque<Counts>,
    current: Counts,
    step_ends: Timestamp,
    visitor_requests: Option<u64>,
    /// Moving averages of a copy's size, and of the seconds from a prefetch to its first use.
    size: f64,
    residence: f64,
    threshold: f64,
    load_threshold: f64,
    limit: Limit,
}

impl Controller {
    pub fn new(fixed: Option<f64>) -> Self {
        let limit = fixed.map_or(Limit::None, |_| Limit::Fixed);
        Self {
            fixed,
            threshold: fixed.unwrap_or(0.0),
            limit,
            ..Self::default()
        }
    }

    pub fn threshold(&self) -> f64 {
        self.threshold
    }

    /// What the origin's load alone asks of a fetch, even where the threshold is fixed.
    pub fn load_threshold(&self) -> f64 {
        self.load_threshold
    }

    /// Which term sets the threshold.
    pub fn limit(&self) -> Limit {
        self.limit
    }

    /// Counts a hit. Misses come from the origin's own count, which has bypassed requests too.
    pub fn observe(&mut self, seen: &Observation) {
        let Some(copy) = &seen.copy else { return };
        smooth(&mut self.size, copy.size as f64);
        match seen.served {
            Served::Hit | Served::Stale => self.current.weighing_hits += 1.0,
            Served::Prefetched | Served::Joined => {
                self.current.waiting_hits += 1.0;
                let waited = seen.at.since(copy.fresh_until - copy.lifetime);
                smooth(&mut self.residence, waited.as_secs_f64());
            }
            Served::Fetched => {}
        }
    }

    pub fn prefetched(&mut self) {
        self.current.prefetches += 1.0;
    }

    pub fn is_due(&self, now: Timestamp) -> bool {
        now >= self.step_ends
    }

    /// Ends a step and recomputes the threshold. Call it when [`Self::is_due`].
    pub fn regulate(&mut self, now: Timestamp, conditions: &Conditions) {
        let total = conditions.origin.visitor_requests;
        let before = self.visitor_requests.replace(total).unwrap_or(total);
        self.current.misses = total.saturating_sub(before) as f64;
        let skipped = now.since(self.step_ends).div_duration_f64(STEP) as usize;
        self.step_ends = if skipped < STEPS {
            self.step_ends + STEP * (skipped as u32 + 1)
        } else {
            now + STEP
        };
        self.steps.push_front(std::mem::take(&mut self.current));
        (0..skipped.min(STEPS)).for_each(|_| self.steps.push_front(Counts::default()));
        self.steps.truncate(STEPS);

        let rates = self.rates();
        let origin = &conditions.origin;
        let (workers, service) = (origin.workers.max(1), origin.service_time.as_secs_f64());
        let requests = rates.weighing_hits + rates.waiting_hits + rates.misses;
        let miss_rate = if requests > 0.0 {
            rates.misses / requests
        } else {
            0.0
        };
        let per_request = service / f64::from(workers);
        let queueing = rates.misses * miss_rate * per_request
            / (1.0 + rates.prefetches * miss_rate * per_request);
        let saturation = erlang_c(workers, rates.misses * service);
        self.load_threshold = queueing.max(saturation);
        if self.fixed.is_some() {
            return;
        }
        // While a prefetch waits to be used, the bytes that it pushed out would have earned hits.
        let displaced = conditions.full_weighing_room.map_or(0.0, |bytes| {
            let copies = bytes.max(1) as f64 / self.size.max(1.0);
            1.0 / (copies * copies.ln().max(1.0))
        });
        let eviction = rates.weighing_hits * self.residence * displaced;
        self.threshold = (self.load_threshold + eviction).min(1.0);
        let terms = [
            (queueing, Limit::Origin),
            (saturation, Limit::Capacity),
            (eviction, Limit::Cache),
        ];
        let largest = terms.into_iter().max_by(|a, b| a.0.total_cmp(&b.0));
        self.limit = largest.map_or(Limit::None, |term| term.1);
    }

    /// Returns rates per second, from the window with the most misses. Two standard deviations are
    /// subtracted in the short windows, so that they react to a surge but not to noise.
    fn rates(&self) -> Counts {
        let over = |steps: usize, deviations: f64| {
            let seconds = STEP.as_secs_f64() * steps as f64;
            let sum =
                |count: fn(&Counts) -> f64| self.steps.iter().take(steps).map(count).sum::<f64>();
            let misses = sum(|step| step.misses);
            Counts {
                weighing_hits: sum(|step| step.weighing_hits) / seconds,
                waiting_hits: sum(|step| step.waiting_hits) / seconds,
                misses: (misses - deviations * misses.sqrt()) / seconds,
                prefetches: sum(|step| step.prefetches) / seconds,
            }
        };
        let surges = SURGE_WINDOWS.map(|steps| over(steps, 2.0));
        surges.into_iter().fold(over(STEPS, 0.0), |most, rates| {
            if rates.misses > most.misses {
                rates
            } else {
                most
            }
        })
    }
}

fn smooth(mean: &mut f64, value: f64) {
    *mean += (value - *mean) * if *mean == 0.0 { 1.0 } else { SMOOTHING };
}

/// The chance that a request finds all `workers` busy, when on average `busy` of them are.
fn erlang_c(workers: u32, busy: f64) -> f64 {
    let capacity = f64::from(workers);
    if busy >= capacity {
        return 1.0;
    }
    let blocked = (1..=workers.min(4096)).fold(1.0, |b, n| busy * b / (f64::from(n) + busy * b));
    blocked / (1.0 - busy / capacity * (1.0 - blocked))
}

#[cfg(test)]
mod tests;
