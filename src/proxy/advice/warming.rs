//! The last minutes of a site's warming: what it costs, and whether the known site fits in its
//! budget and in the cache.

use std::collections::VecDeque;
use std::time::Duration;

use super::finding::Finding;
use super::wording;
use crate::config::Warm;
use crate::planner::Progress;
use crate::time::Timestamp;

const WINDOW: Duration = Duration::from_secs(300);
/// A shortfall is worth advice from this many pages, if they are also a tenth of the site.
const MIN_PAGES: u64 = 10;
/// A limit is what holds warming back if this share of it is used.
const USED_UP: f64 = 0.8;
/// The advised size of a limit leaves this much to spare.
const MARGIN: f64 = 1.25;
/// The bounds on how many times larger a limit is advised to be.
const GROWTH: (f64, f64) = (2.0, 10.0);
/// Warming is never advised to take more than this share of the origin's workers.
const MAX_ORIGIN_SHARE: f64 = 0.5;

/// Warming's state on this node at one time.
pub struct WarmingReading {
    pub at: Timestamp,
    pub progress: Progress,
    /// The origin's seconds and the fetches that it has spent since start-up.
    pub seconds: f64,
    pub fetches: u64,
}

/// What bounds a site's warming.
pub struct WarmingLimits<'a> {
    pub settings: &'a Warm,
    /// This node's part of `settings.workers`.
    pub own_workers: f64,
    pub origin_workers: u32,
    pub cache_size: u64,
}

#[derive(Default)]
pub struct WarmingTrend {
    /// The oldest first. They span at least [`WINDOW`], once that much time has passed.
    readings: VecDeque<WarmingReading>,
    was_over_budget: bool,
}

impl WarmingTrend {
    pub fn add(&mut self, reading: WarmingReading) {
        while (self.readings.get(1)).is_some_and(|second| second.at + WINDOW <= reading.at) {
            self.readings.pop_front();
        }
        self.readings.push_back(reading);
    }

    /// The workers that warming has kept busy, and its fetches a second. It takes two readings.
    pub fn rates(&self) -> Option<(f64, f64)> {
        let (first, last) = (self.readings.front()?, self.readings.back()?);
        let span = last.at.since(first.at).as_secs_f64();
        let fetches = last.fetches.saturating_sub(first.fetches) as f64;
        (span > 0.0).then(|| ((last.seconds - first.seconds) / span, fetches / span))
    }

    pub(super) fn judge(&mut self, limits: &WarmingLimits) -> Vec<Finding> {
        let budget = self.judge_budget(limits);
        self.was_over_budget = budget.is_some();
        budget.into_iter().chain(self.judge_room(limits)).collect()
    }

    fn judge_budget(&self, limits: &WarmingLimits) -> Option<Finding> {
        let (progress, settings) = (&self.readings.back()?.progress, limits.settings);
        let is_stuck = progress.over_budget || self.was_over_budget || self.has_levelled_off();
        if !is_stuck || !lacks_turns(progress) || limits.own_workers <= 0.0 {
            return None;
        }
        let nodes = settings.workers / limits.own_workers;
        let (workers, rate) = self.rates().map(|(w, r)| (w * nodes, r * nodes))?;
        // Otherwise a busy or failing origin holds it back, and a larger budget would go unspent.
        if workers < USED_UP * settings.workers && rate < USED_UP * settings.max_rate {
            return None;
        }
        let most = MAX_ORIGIN_SHARE * f64::from(limits.origin_workers);
        let growth = growth(progress.fresh_pages, awaiting_turn(progress)).min(most / workers);
        let raised = |key, used: f64, limit: f64| {
            let steps = if used * growth < 2.0 { 20.0 } else { 1.0 };
            let needed = (used * growth * steps).ceil() / steps;
            (growth >= MARGIN && needed > limit).then_some((key, needed))
        };
        let keys = [
            raised("workers", workers, settings.workers),
            raised("max_rate", rate, settings.max_rate),
        ];
        let keys: Vec<_> = keys.into_iter().flatten().collect();
        Some(wording::small_warm_budget(progress, &keys))
    }

    /// Whether pages have lacked their turn for a whole window, in which no more became fresh. A
    /// site that keeps gaining pages never shows as a stalled round, but it does show here.
    fn has_levelled_off(&self) -> bool {
        let ends = self.readings.front().zip(self.readings.back());
        ends.is_some_and(|(first, last)| {
            first.at + WINDOW <= last.at
                && last.progress.fresh_pages <= first.progress.fresh_pages
                && self.readings.iter().all(|each| lacks_turns(&each.progress))
        })
    }

    fn judge_room(&self, limits: &WarmingLimits) -> Option<Finding> {
        let progress = &self.readings.back()?.progress;
        let growth = growth(progress.fresh_pages, progress.pages_without_room);
        is_notable(progress.pages_without_room, progress)
            .then(|| wording::no_room_to_warm(progress, limits.cache_size as f64 * growth))
    }
}

/// The pages that could be fetched and kept, and are not fresh.
fn awaiting_turn(progress: &Progress) -> u64 {
    let others = progress.fresh_pages + progress.failed_pages + progress.pages_without_room;
    progress.known_pages.saturating_sub(others)
}

fn lacks_turns(progress: &Progress) -> bool {
    is_notable(awaiting_turn(progress), progress)
}

fn is_notable(pages: u64, progress: &Progress) -> bool {
    pages >= MIN_PAGES.max(progress.known_pages / 10)
}

/// How many times larger a limit must be, if it keeps `fresh` pages and leaves `missing` out.
fn growth(fresh: u64, missing: u64) -> f64 {
    (MARGIN * (fresh + missing) as f64 / fresh.max(1) as f64).clamp(GROWTH.0, GROWTH.1)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::model::tests::at;

    /// The advice after ten minutes of default settings on a site of 1,000 pages, in which warming
    /// spends these `(workers, fetches)` each second and `fresh` gives the fresh pages at a time.
    fn advice(spent: (f64, u64), origin_workers: u32, fresh: fn(u64) -> u64) -> Vec<Finding> {
        let (mut trend, settings) = (WarmingTrend::default(), Warm::default());
        let limits = WarmingLimits {
            settings: &settings,
            own_workers: settings.workers,
            origin_workers,
            cache_size: 1 << 20,
        };
        let judge_at = |second: u64| {
            let progress = Progress {
                known_pages: 1000,
                fresh_pages: fresh(second),
                ..Progress::default()
            };
            trend.add(WarmingReading {
                at: at(second),
                progress,
                seconds: spent.0 * second as f64,
                fetches: spent.1 * second,
            });
            trend.judge(&limits)
        };
        let all: Vec<_> = (0..=600).step_by(2).map(judge_at).collect();
        assert!(all[..150].iter().all(Vec::is_empty));
        all[300].clone()
    }

    #[test]
    fn the_limits_that_the_whole_site_would_pass_are_raised() {
        let keys = |spent| advice(spent, 8, |_| 250).remove(0).change.unwrap().value;
        assert_eq!(keys((0.25, 1)), json!({ "enabled": true, "workers": 1.25 }));
        assert_eq!(
            keys((0.01, 10)),
            json!({ "enabled": true, "max_rate": 50.0 })
        );
        assert_eq!(
            keys((0.25, 4)),
            json!({ "enabled": true, "workers": 1.25, "max_rate": 20.0 })
        );
    }

    #[test]
    fn half_of_the_origin_is_left_to_visitors() {
        let change = |origin_workers| advice((0.25, 1), origin_workers, |_| 250).remove(0).change;
        assert_eq!(change(1).unwrap().value["workers"], 0.5);
        assert!(change(0).is_none());
    }

    #[test]
    fn a_site_that_fits_or_is_still_filling_or_leaves_the_budget_unspent_gets_none() {
        assert!(advice((0.25, 1), 8, |_| 950).is_empty());
        assert!(advice((0.25, 1), 8, |second| second).is_empty());
        let purged = |second: u64| second.checked_sub(500).unwrap_or(1000);
        assert!(advice((0.25, 1), 8, purged).is_empty());
        assert!(advice((0.05, 1), 8, |_| 250).is_empty());
    }

    #[test]
    fn advice_stays_while_the_fresh_pages_waver() {
        let wavering = |second: u64| 250 + second.saturating_sub(590);
        assert_eq!(advice((0.25, 1), 8, wavering).len(), 1);
    }
}
