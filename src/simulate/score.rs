//! The counts of one run's scored half, and the measures made from them.

use std::collections::BTreeMap;
use std::time::Duration;

use foldhash::HashMap;

use super::Setup;
use super::guesses::Guesses;
use super::outcome::{Cluster, Outcome};
use crate::cluster::{ClusterMap, REMAINDER, top_directory};
use crate::observation::{Kind, Observation, Served};
use crate::planner::{Planner, Tally};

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

/// Requests, bytes or microseconds: all of them, and those that waited for the origin.
#[derive(Clone, Copy, Default)]
struct Waits {
    all: u64,
    waits: u64,
    plain_waits: u64,
    /// Those answered stale, and the part of them for which a plain cache would have waited.
    stale: u64,
    stale_for_wait: u64,
    /// The plain cache's waits that not even perfect foresight would remove.
    unavoidable: u64,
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
        1.0 - self.relative((self.waits + self.stale_for_wait) as f64)
    }

    fn removed_by_foresight(&self) -> f64 {
        1.0 - self.relative(self.unavoidable as f64)
    }

    /// `amount` as a multiple of the plain cache's waits, or 1 if that had none.
    fn relative(&self, amount: f64) -> f64 {
        match self.plain_waits {
            0 => 1.0,
            plain => amount / plain as f64,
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

/// Fetches that no visitor asked for.
#[derive(Default)]
pub struct Fetches {
    count: f64,
    bytes: f64,
    seconds: f64,
}

impl Fetches {
    pub fn add(&mut self, count: f64, bytes: u64, time: Duration) {
        self.count += count;
        self.bytes += count * bytes as f64;
        self.seconds += count * time.as_secs_f64();
    }
}

#[derive(Default)]
pub struct Score {
    requests: Waits,
    pages: Waits,
    bytes: Waits,
    origin_micros: Waits,
    directories: HashMap<Box<str>, Waits>,
    /// The time from the first scored request to the last.
    pub span: Duration,
    pub prefetching: Fetches,
    pub warming: Fetches,
    pub prefetches_used: u64,
    pub guesses: Guesses,
    pub page_guesses: Guesses,
}

impl Score {
    pub fn request(&mut self, seen: &Observation, bytes: u64, time: Duration, tally: Tally) {
        self.requests.add(1, tally, seen.served);
        self.pages
            .add(u64::from(seen.kind == Kind::Page), tally, seen.served);
        self.bytes.add(bytes, tally, seen.served);
        (self.origin_micros).add(time.as_micros() as u64, tally, seen.served);
        let mut directory = top_directory(seen.target.path());
        if self.directories.len() >= MAX_DIRECTORIES && !self.directories.contains_key(directory) {
            directory = REMAINDER;
        }
        let counts = self.directories.entry(directory.into()).or_default();
        counts.add(1, tally, seen.served);
    }

    /// Counts a request that nothing could have fetched beforehand.
    pub fn unforeseeable(&mut self, kind: Kind, tally: Tally) {
        let waited = tally.plain_wait && tally.wait;
        self.requests.unavoidable += u64::from(waited);
        self.pages.unavoidable += u64::from(waited && kind == Kind::Page);
    }

    /// How many of the origin's workers this much of its time keeps busy, on average.
    fn workers(&self, seconds: f64) -> f64 {
        match self.span {
            Duration::ZERO => 0.0,
            span => seconds / span.as_secs_f64(),
        }
    }

    /// `planner` is as the run left it.
    pub fn outcome(&self, setup: Setup, planner: &Planner) -> Outcome {
        let (requests, pages, bytes) = (self.requests, self.pages, self.bytes);
        let (prefetching, warming) = (&self.prefetching, &self.warming);
        let prefetches = prefetching.count as u64;
        let seconds = |micros| Duration::from_micros(micros).as_secs_f64();
        let plain_seconds = seconds(self.origin_micros.plain_waits);
        let all_seconds =
            seconds(self.origin_micros.fetches()) + prefetching.seconds + warming.seconds;
        let all_fetches = requests.fetches() as f64 + prefetching.count + warming.count;
        let all_bytes = bytes.fetches() as f64 + prefetching.bytes + warming.bytes;
        Outcome {
            setup,
            known_urls: planner.stats().urls,
            fetch_seconds: plain_seconds / requests.plain_waits.max(1) as f64,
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
            stale_page_share: share(pages.stale, pages.all),
            warm_workers: self.workers(warming.seconds),
            warm_fetches: warming.count.round() as u64,
            origin_workers: self.workers(all_seconds),
            plain_origin_workers: self.workers(plain_seconds),
            origin_load: requests.relative(all_fetches),
            foresight_waits_removed: requests.removed_by_foresight(),
            foresight_page_waits_removed: pages.removed_by_foresight(),
            prefetches,
            prefetches_used: self.prefetches_used,
            precision: share(self.prefetches_used, prefetches),
            hit_rate: requests.hit_rate(),
            plain_hit_rate: requests.plain_hit_rate(),
            byte_hit_rate: bytes.hit_rate(),
            plain_byte_hit_rate: bytes.plain_hit_rate(),
            traffic_overhead: bytes.relative(all_bytes) - 1.0,
            clusters: self.by_cluster(&planner.clusters()),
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
