//! The counts of one run's scored half, and the measures made from them.

use std::collections::BTreeMap;
use std::time::Duration;

use foldhash::HashMap;
use serde::Serialize;

use super::Setup;
use super::guesses::{Guesses, Rates};
use crate::cluster::{ClusterMap, REMAINDER, top_directory};
use crate::observation::{Kind, Observation, Served};
use crate::planner::Tally;

/// Later directories count towards the remainder.
const MAX_DIRECTORIES: usize = 10_000;

/// Returns zero if `whole` is zero.
pub fn share(part: u64, whole: u64) -> f64 {
    if whole == 0 {
        0.0
    } else {
        part as f64 / whole as f64
    }
}

/// Requests or bytes: all of them, and those that waited for the origin.
#[derive(Clone, Copy, Default)]
struct Waits {
    all: u64,
    waits: u64,
    plain_waits: u64,
    /// Those answered stale, and the part of them for which a plain cache would have waited.
    stale: u64,
    stale_for_wait: u64,
}

impl Waits {
    fn add(&mut self, amount: u64, tally: Tally, served: Served) {
        let is_stale = served == Served::Stale;
        self.all += amount;
        self.waits += amount * u64::from(tally.wait && !is_stale);
        self.stale += amount * u64::from(is_stale);
        self.stale_for_wait += amount * u64::from(tally.wait && is_stale);
        self.plain_waits += amount * u64::from(tally.plain_wait);
    }

    /// A stale answer is not a wait removed.
    fn removed(&self) -> f64 {
        1.0 - self.relative(self.waits + self.stale_for_wait)
    }

    /// `amount` as a multiple of the plain cache's waits, or 1 if that had none.
    fn relative(&self, amount: u64) -> f64 {
        match self.plain_waits {
            0 => 1.0,
            plain => share(amount, plain),
        }
    }

    /// Each stale answer starts a renewal.
    fn fetches(&self) -> u64 {
        self.waits + self.stale
    }

    fn hit_rate(&self) -> f64 {
        share(self.all - self.fetches(), self.all)
    }

    fn plain_hit_rate(&self) -> f64 {
        share(self.all - self.plain_waits, self.all)
    }
}

#[derive(Default)]
pub struct Score {
    requests: Waits,
    pages: Waits,
    bytes: Waits,
    directories: HashMap<Box<str>, Waits>,
    pub prefetches: u64,
    pub warm_fetches: u64,
    /// The bytes of both.
    pub prefetched_bytes: u64,
    /// The origin time that warming spent, and the time in which it did so.
    pub warming_time: Duration,
    pub warmed_for: Duration,
    pub prefetches_used: u64,
    /// Waits that not even perfect foresight would remove.
    pub unavoidable: u64,
    pub guesses: Guesses,
    pub page_guesses: Guesses,
}

#[derive(Clone, Debug, Serialize)]
pub struct Cluster {
    pub cluster: String,
    pub requests: u64,
    pub hit_rate: f64,
    pub plain_hit_rate: f64,
}

/// The fields are documented in `docs/logs.md`.
#[derive(Clone, Debug, Serialize)]
pub struct Outcome {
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
    pub warm_workers: f64,
    pub warm_fetches: u64,
    pub origin_load: f64,
    pub foresight_waits_removed: f64,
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

impl Score {
    pub fn request(&mut self, seen: &Observation, bytes: u64, tally: Tally) {
        self.requests.add(1, tally, seen.served);
        self.pages
            .add(u64::from(seen.kind == Kind::Page), tally, seen.served);
        self.bytes.add(bytes, tally, seen.served);
        let mut directory = top_directory(seen.target.path());
        if self.directories.len() >= MAX_DIRECTORIES && !self.directories.contains_key(directory) {
            directory = REMAINDER;
        }
        let counts = self.directories.entry(directory.into()).or_default();
        counts.add(1, tally, seen.served);
    }

    /// `clusters` are the model's at the end of the run.
    pub fn outcome(&self, setup: Setup, clusters: &ClusterMap) -> Outcome {
        let (requests, pages, bytes) = (self.requests, self.pages, self.bytes);
        Outcome {
            predictor: setup.predictor.to_string(),
            max_origin_load: setup.max_origin_load,
            cache_size: setup.cache_size,
            warm: setup.warm,
            stale_seconds: setup.stale.map(|time| time.as_secs_f64()),
            waits: requests.waits,
            plain_waits: requests.plain_waits,
            waits_removed: requests.removed(),
            page_waits: pages.waits,
            plain_page_waits: pages.plain_waits,
            page_waits_removed: pages.removed(),
            page_views: pages.all,
            stale_served: requests.stale,
            stale_pages_served: pages.stale,
            stale_share: share(requests.stale, requests.all),
            warm_workers: share(
                self.warming_time.as_micros() as u64,
                self.warmed_for.as_micros() as u64,
            ),
            warm_fetches: self.warm_fetches,
            origin_load: requests
                .relative(requests.fetches() + self.prefetches + self.warm_fetches),
            foresight_waits_removed: 1.0 - requests.relative(self.unavoidable),
            prefetches: self.prefetches,
            prefetches_used: self.prefetches_used,
            precision: share(self.prefetches_used, self.prefetches),
            hit_rate: requests.hit_rate(),
            plain_hit_rate: requests.plain_hit_rate(),
            byte_hit_rate: bytes.hit_rate(),
            plain_byte_hit_rate: bytes.plain_hit_rate(),
            traffic_overhead: bytes.relative(bytes.fetches() + self.prefetched_bytes) - 1.0,
            clusters: self.by_cluster(clusters),
            appleton: self.guesses.rates(),
            appleton_pages: self.page_guesses.rates(),
        }
    }

    fn by_cluster(&self, map: &ClusterMap) -> Vec<Cluster> {
        let mut sums: BTreeMap<&str, Waits> = BTreeMap::new();
        for (directory, counts) in &self.directories {
            let sum = sums.entry(map.cluster_of(directory)).or_default();
            sum.all += counts.all;
            sum.waits += counts.waits;
            sum.stale += counts.stale;
            sum.plain_waits += counts.plain_waits;
        }
        let cluster = |(name, sum): (&str, Waits)| Cluster {
            cluster: name.into(),
            requests: sum.all,
            hit_rate: sum.hit_rate(),
            plain_hit_rate: sum.plain_hit_rate(),
        };
        sums.into_iter().map(cluster).collect()
    }
}
