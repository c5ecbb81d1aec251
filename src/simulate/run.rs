//! One pass over a trace, which stands in for the proxy, the learner's thread and the origin.

use std::time::Duration;

use indicatif::ProgressBar;

use super::cache::{Cache, copy_id};
use super::catalogue::Catalogue;
use super::score::{Outcome, Score};
use super::{Setup, Trace};
use crate::cache::rooms::Room;
use crate::logs::Record;
use crate::observation::{CopyInfo, Kind, Observation, Prefetched, Served};
use crate::planner::{Planner, Shadow};
use crate::target::Target;
use crate::time::Timestamp;

/// About what a copy's headers and keys take in the proxy's cache.
pub const OVERHEAD_BYTES: u64 = 1024;
const TICK: Duration = Duration::from_millis(250);
const PROGRESS_STEP: u64 = 1024;

pub struct Run<'a> {
    trace: &'a Trace,
    setup: Setup,
    planner: Planner,
    shadow: Shadow,
    cache: Cache,
    catalogue: Catalogue,
    waiting_limit: u64,
    score: Score,
    scoring: bool,
    now: Timestamp,
}

impl<'a> Run<'a> {
    pub fn new(trace: &'a Trace, setup: Setup) -> Self {
        let mut site = trace.site.clone();
        site.prefetch.enabled = true;
        site.prefetch.predictor = setup.predictor;
        site.prefetch.max_origin_load = setup.max_origin_load;
        let capacity = setup.cache_size.unwrap_or(u64::MAX);
        let waiting_limit = (capacity as f64 * trace.waiting_room) as u64;
        let mut planner = Planner::new(&site, waiting_limit);
        planner.assume_linked();
        Self {
            trace,
            setup,
            planner,
            shadow: Shadow::new(capacity),
            cache: Cache::new(setup.cache_size, trace.waiting_room),
            catalogue: Catalogue::new(),
            waiting_limit,
            score: Score::default(),
            scoring: false,
            now: trace.first,
        }
    }

    pub fn finish(mut self, progress: &ProgressBar) -> anyhow::Result<Outcome> {
        for (record, index) in self.trace.records().zip(0..) {
            let record = record?;
            self.wait_until(record.at);
            self.scoring = index >= self.trace.warm_up();
            self.request(&record);
            self.work();
            if (index + 1) % PROGRESS_STEP == 0 {
                progress.inc(PROGRESS_STEP);
            }
        }
        progress.inc(self.trace.requests % PROGRESS_STEP);
        Ok(self.score.outcome(self.setup, &self.planner.clusters()))
    }

    /// Runs the learner's timer: once for the work that a request left, then for each refresh.
    fn wait_until(&mut self, next_request: Timestamp) {
        let mut wake = Some(self.now + TICK);
        while let Some(at) = wake.filter(|at| *at < next_request) {
            self.now = at;
            self.work();
            wake = self.planner.next_refresh().map(|due| due.max(at + TICK));
        }
        self.now = next_request;
    }

    fn request(&mut self, record: &Record) {
        let kind = record.kind();
        let asked_before = self.catalogue.note(record, kind);
        let copy = self.copy(&record.host, &record.target, kind);
        let found = self.cache.serve(self.now, copy.id);
        if found.is_none() {
            self.store(&copy, Room::Weighing);
        }
        let size = copy.size;
        let served = found.map_or(Served::Fetched, |(served, _)| served);
        let seen = record.observation(served, Some(copy));
        let tally = self.planner.observe(&seen, &mut self.shadow, &self.cache);
        if !self.scoring {
            return;
        }
        self.score.request(&seen, size - OVERHEAD_BYTES, tally);
        if let Some((Served::Prefetched, held)) = found {
            self.score.prefetches_used += u64::from(held.scored);
        }
        let known = asked_before || self.trace.links.links_to(&seen.target);
        let avoidable = known && size <= self.waiting_limit;
        self.score.unavoidable += u64::from(tally.plain_wait && tally.wait && !avoidable);
        self.score_guesses(&seen);
    }

    fn score_guesses(&mut self, seen: &Observation) {
        let (visitor, target) = (seen.visitor, &seen.target);
        let any = self.planner.likeliest(|_| true);
        self.score.guesses.request(visitor, target, any);
        if seen.kind == Kind::Page {
            let page = self.planner.likeliest(|kind| kind == Kind::Page);
            self.score.page_guesses.request(visitor, target, page);
        }
    }

    /// What the learner does whenever it wakes, with an origin that answers at once.
    fn work(&mut self) {
        if let Some(job) = self.planner.job(self.now) {
            self.planner.apply(job.run());
        }
        while let Some(plan) = self.planner.next(self.now, &self.cache) {
            let kind = Kind::of(None, None, plan.target.path());
            let copy = self.copy(&plan.variant.host, &plan.target, kind);
            self.store(&copy, Room::Waiting);
            if self.scoring {
                self.score.prefetches += 1;
                self.score.prefetched_bytes += copy.size - OVERHEAD_BYTES;
            }
            let outcome = Prefetched::Stored { kind, copy };
            self.planner.finished(self.now, plan, outcome, &self.cache);
        }
    }

    fn store(&mut self, copy: &CopyInfo, room: Room) {
        self.cache.store(self.now, copy, room, self.scoring);
    }

    /// What the origin would answer now.
    fn copy(&self, host: &str, target: &Target, kind: Kind) -> CopyInfo {
        let (bytes, origin_time) = self.catalogue.estimate(target, kind);
        let lifetime = self.trace.lifetime(target.path());
        CopyInfo {
            id: copy_id(host, target),
            size: bytes + OVERHEAD_BYTES,
            lifetime,
            fresh_until: self.now + lifetime,
            origin_time,
            links: self.trace.links.of(target),
        }
    }
}
