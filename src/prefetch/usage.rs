//! Follows each prefetched copy until a visitor uses it or it expires.

use std::collections::BTreeMap;
use std::time::Duration;

use prometheus::IntCounter;
use strum::{EnumIter, IntoEnumIterator, IntoStaticStr};

use crate::config::PredictorName;
use crate::metrics::Metrics;
use crate::observation::{CopyInfo, Kind};
use crate::planner::Plan;
use crate::time::Timestamp;

/// Beyond this many, the copy that expires first counts as wasted.
const MAX_COPIES: usize = 65_536;
/// A use is reported once its response is sent, which may be after the copy expires.
const GRACE: Duration = Duration::from_secs(2);
/// Nodes disagree on a copy's expiry by the time that an event takes to arrive.
const SKEW: Duration = Duration::from_millis(500);

/// The part of `blend` that asked for a prefetch.
#[derive(Clone, Copy, EnumIter, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
enum Source {
    Clicks,
    Assets,
    Refresh,
}

impl Source {
    fn of(plan: &Plan) -> Self {
        match plan.kind {
            _ if plan.is_refresh() => Self::Refresh,
            Kind::Asset => Self::Assets,
            Kind::Page | Kind::Data => Self::Clicks,
        }
    }
}

enum State {
    Unused(Source),
    /// The use was reported before the prefetch was.
    UsedEarly,
}

struct Score {
    made: IntCounter,
    right: IntCounter,
}

pub struct UsageTracker {
    /// By expiry and id, which together tell a copy from those that replace it.
    open: BTreeMap<(Timestamp, u64), State>,
    /// By source.
    scores: Vec<Score>,
    used: IntCounter,
    wasted: IntCounter,
}

impl UsageTracker {
    pub fn new(metrics: &Metrics, site: &str, predictor: PredictorName) -> Self {
        let score = |source: Source| {
            let labels: [&str; 2] = match predictor {
                PredictorName::Blend => [site, source.into()],
                other => [site, other.into()],
            };
            Score {
                made: metrics.predictions.with_label_values(&labels),
                right: metrics.predictions_right.with_label_values(&labels),
            }
        };
        Self {
            open: BTreeMap::new(),
            scores: Source::iter().map(score).collect(),
            used: metrics.prefetches_used.with_label_values(&[site]),
            wasted: metrics.prefetches_wasted.with_label_values(&[site]),
        }
    }

    pub fn prefetched(&mut self, plan: &Plan, copy: &CopyInfo) {
        let source = Source::of(plan);
        self.scores[source as usize].made.inc();
        self.record((copy.fresh_until, copy.id), State::Unused(source));
    }

    pub fn first_used(&mut self, copy: &CopyInfo) {
        self.record((copy.fresh_until, copy.id), State::UsedEarly);
    }

    /// Counts a use on another node.
    pub fn used_elsewhere(&mut self, copy: &CopyInfo) {
        let near = (copy.fresh_until - SKEW, 0)..(copy.fresh_until + SKEW, 0);
        let mut near = self.open.range(near);
        let found = near.find(|((_, id), open)| *id == copy.id && matches!(open, State::Unused(_)));
        if let Some((&key, _)) = found {
            self.record(key, State::UsedEarly);
        }
    }

    pub fn expire(&mut self, now: Timestamp) {
        while let Some((&(expiry, _), _)) = self.open.first_key_value()
            && (expiry + GRACE <= now || self.open.len() > MAX_COPIES)
        {
            if let Some((_, State::Unused(_))) = self.open.pop_first() {
                self.wasted.inc();
            }
        }
    }

    fn record(&mut self, key: (Timestamp, u64), state: State) {
        match (self.open.remove(&key), state) {
            (Some(State::Unused(source)), State::UsedEarly)
            | (Some(State::UsedEarly), State::Unused(source)) => {
                self.used.inc();
                self.scores[source as usize].right.inc();
            }
            (_, state) => drop(self.open.insert(key, state)),
        }
    }
}
