//! The measures of one run.

use serde::Serialize;

use super::Setup;
use super::guesses::Rates;

#[derive(Clone, Debug, Serialize)]
pub struct Cluster {
    pub cluster: String,
    pub requests: u64,
    pub hit_rate: f64,
    pub plain_hit_rate: f64,
}

/// The fields that go into the JSON are documented in `docs/logs.md`.
#[derive(Clone, Debug, Serialize)]
pub struct Outcome {
    #[serde(skip)]
    pub setup: Setup,
    /// How many URLs the model held at the end.
    #[serde(skip)]
    pub known_urls: usize,
    /// The origin's mean time for one of the plain cache's fetches.
    #[serde(skip)]
    pub fetch_seconds: f64,
    pub predictor: String,
    pub max_origin_load: f64,
    pub cache_size: Option<u64>,
    pub warm: Option<f64>,
    pub stale_seconds: Option<f64>,
    pub waits: u64,
    pub plain_waits: u64,
    pub waits_removed: f64,
    pub page_waits: u64,
    pub plain_page_waits: u64,
    pub page_waits_removed: f64,
    pub page_views: u64,
    pub stale_served: u64,
    pub stale_pages_served: u64,
    pub stale_share: f64,
    pub stale_page_share: f64,
    pub warm_workers: f64,
    pub warm_fetches: u64,
    pub origin_workers: f64,
    pub plain_origin_workers: f64,
    pub origin_load: f64,
    pub foresight_waits_removed: f64,
    pub foresight_page_waits_removed: f64,
    pub prefetches: u64,
    pub prefetches_used: u64,
    pub precision: f64,
    pub hit_rate: f64,
    pub plain_hit_rate: f64,
    pub byte_hit_rate: f64,
    pub plain_byte_hit_rate: f64,
    pub traffic_overhead: f64,
    pub clusters: Vec<Cluster>,
    pub appleton: Rates,
    pub appleton_pages: Rates,
}

impl Outcome {
    /// The page waits that are not removed. A stale answer in place of a wait is one of them.
    pub fn page_waits_left(&self) -> f64 {
        (1.0 - self.page_waits_removed) * self.plain_page_waits as f64
    }

    /// Sorts the better outcome first. Pages decide, and other requests break a tie.
    pub fn rank(&self, other: &Self) -> std::cmp::Ordering {
        (other.page_waits_removed.total_cmp(&self.page_waits_removed))
            .then(other.waits_removed.total_cmp(&self.waits_removed))
    }
}
