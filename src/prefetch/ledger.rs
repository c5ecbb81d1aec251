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

/// Past this, the copy that expires first counts as wasted.
const MAX_COPIES: usize = 65_536;
/// A use is heard of only when its response has been sent.
const GRACE: Duration = Duration::from_secs(2);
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

enum Open {
    Unused(Source),
    /// The visitor's news overtook the fetcher's.
    UsedEarly,
}

struct Score {
    made: IntCounter,
    right: IntCounter,
}

pub struct Ledger {
    /// By expiry and id, which together tell a copy from those that replace it.
    open: BTreeMap<(Timestamp, u64), Open>,
    /// By source.
    scores: Vec<Score>,
    used: IntCounter,
    wasted: IntCounter,
}

impl Ledger {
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
        self.enter(copy, Open::Unused(source));
    }

    pub fn first_used(&mut self, copy: &CopyInfo) {
        self.enter(copy, Open::UsedEarly);
    }

    /// Another node's idea of when it expires differs by the time that the news took.
    pub fn used_elsewhere(&mut self, copy: &CopyInfo) {
        let mut near = self
            .open
            .range((copy.fresh_until - SKEW, 0)..(copy.fresh_until + SKEW, 0));
        if let Some((&(fresh_until, _), _)) =
            near.find(|((_, id), open)| *id == copy.id && matches!(open, Open::Unused(_)))
        {
            self.first_used(&CopyInfo {
                fresh_until,
                ..copy.clone()
            });
        }
    }

    pub fn expire(&mut self, now: Timestamp) {
        while let Some((&(expiry, _), _)) = self.open.first_key_value()
            && (expiry + GRACE <= now || self.open.len() > MAX_COPIES)
        {
            if let Some((_, Open::Unused(_))) = self.open.pop_first() {
                self.wasted.inc();
            }
        }
    }

    fn enter(&mut self, copy: &CopyInfo, news: Open) {
        let key = (copy.fresh_until, copy.id);
        match (self.open.remove(&key), news) {
            (Some(Open::Unused(source)), Open::UsedEarly)
            | (Some(Open::UsedEarly), Open::Unused(source)) => {
                self.used.inc();
                self.scores[source as usize].right.inc();
            }
            (_, news) => drop(self.open.insert(key, news)),
        }
    }
}
