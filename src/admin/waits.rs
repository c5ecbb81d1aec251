//! A site's answers and waits since start-up, as the metrics of the same names count them.

use serde::Serialize;
use strum::IntoEnumIterator;

use crate::metrics::{ByLabel, Metrics};
use crate::observation::Kind;

#[derive(Clone, Copy, Serialize)]
pub struct Waits {
    pub answers: u64,
    pub stale_answers: u64,
    pub waits: u64,
    pub stale_waits: u64,
    pub plain_waits: u64,
}

impl Waits {
    pub fn of(metrics: &Metrics, site: &str, is_counted: fn(Kind) -> bool) -> Self {
        let sum = |metric| {
            let series = ByLabel::<Kind>::new(metric, site);
            let kinds = Kind::iter().filter(|kind| is_counted(*kind));
            kinds.map(|kind| series.get(kind).get()).sum()
        };
        Self {
            answers: sum(&metrics.answers),
            stale_answers: sum(&metrics.stale_answers),
            waits: sum(&metrics.waits),
            stale_waits: sum(&metrics.stale_waits),
            plain_waits: sum(&metrics.plain_waits),
        }
    }
}
