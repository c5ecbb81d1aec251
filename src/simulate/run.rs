//! One pass over a trace, which stands in for the proxy, the learner's thread and the origin.

use std::time::Duration;

use indicatif::ProgressBar;

use super::cache::{Cache, Entry, copy_id};
use super::catalogue::{Catalogue, charge};
use super::score::Score;
use super::silence::Silence;
use super::{Outcome, Setup, Trace};
use crate::cache::rooms::Room;
use crate::config::Site;
use crate::logs::Record;
use crate::observation::{CopyInfo, Kind, Observation, Prefetched, Served};
use crate::planner::{Plan, Planner, Shadow};
use crate::target::Target;
use crate::time::Timestamp;

/// About what a copy's headers and keys take in the proxy's cache.
pub const OVERHEAD_BYTES: u64 = 1024;
const TICK: Duration = Duration::from_millis(250);
/// The learner wakes for warming at most this often.
const WARMING_TICK: Duration = Duration::from_millis(10);
const PROGRESS_STEP: u64 = 1024;

pub struct Run<'a> {
    trace: &'a Trace,
    setup: Setup,
    site: Site,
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
        site.warm.enabled = setup.warm.is_some();
        site.warm.workers = setup.warm.unwrap_or(site.warm.workers);
        site.cache.default_ttl = Some(setup.ttl);
        site.cache.allow_stale(setup.stale);
        let capacity = setup.cache_size.unwrap_or(u64::MAX);
        let waiting_limit = (capacity as f64 * trace.cache.waiting_room) as u64;
        let mut planner = Planner::new(&site, waiting_limit);
        planner.assume_linked();
        Self {
            trace,
            setup,
            site,
            planner,
            shadow: Shadow::new(capacity),
            cache: Cache::new(setup.cache_size, &trace.cache),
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
            self.prefetch();
            self.warm(1.0);
            if (index + 1) % PROGRESS_STEP == 0 {
                progress.inc(PROGRESS_STEP);
            }
        }
        progress.inc(self.trace.requests % PROGRESS_STEP);
        Ok(self.score.outcome(self.setup, &self.planner))
    }

    /// Runs the learner's timer: once for the work that a request left, then for each refresh and
    /// each turn of warming.
    fn wait_until(&mut self, next_request: Timestamp) {
        let silence = Silence::between(self.now, next_request, self.setup.ttl);
        if self.scoring {
            self.score.span += next_request.since(self.now);
        }
        let mut timer = Some(self.now + TICK);
        loop {
            let earliest = silence.warms_from.max(self.now + WARMING_TICK);
            let warming = self.planner.next_warming().map(|due| due.max(earliest));
            let wake = timer.into_iter().chain(warming).min();
            let Some(at) = wake.filter(|at| *at < next_request) else {
                break;
            };
            self.now = at;
            self.prefetch();
            if at >= silence.warms_from {
                self.warm(silence.weight(at));
            }
            timer = self.planner.next_refresh().map(|due| due.max(at + TICK));
        }
        self.now = next_request;
    }

    fn request(&mut self, record: &Record) {
        // A 304 has no type.
        let kind = if record.status == 200 {
            record.kind()
        } else {
            self.catalogue.kind(&record.target)
        };
        let asked_before = self.catalogue.note(record, kind);
        let copy = self.copy(&record.host, &record.target, kind);
        let found = self.cache.serve(self.now, copy.id);
        let served = found.map_or(Served::Fetched, |(served, _)| served);
        if matches!(served, Served::Fetched | Served::Stale) {
            self.store(&record.target, &copy, Room::Weighing);
        }
        let (size, time) = (copy.size, charge(copy.origin_time, kind));
        let seen = Observation {
            kind,
            ..record.observation(served, Some(copy))
        };
        let tally = self.planner.observe(&seen, &mut self.shadow, &self.cache);
        if !self.scoring {
            return;
        }
        self.score
            .request(&seen, size - OVERHEAD_BYTES, time, tally);
        self.score.prefetches_used += u64::from(found == Some((Served::Prefetched, true)));
        let known = asked_before || self.trace.links.links_to(&seen.target);
        if !known || size > self.waiting_limit {
            self.score.unforeseeable(kind, tally);
        }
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

    /// What the learner does whenever it wakes.
    fn prefetch(&mut self) {
        if let Some(job) = self.planner.job(self.now) {
            self.planner.apply(job.run());
        }
        while let Some(plan) = self.planner.next(self.now, &self.cache) {
            let outcome = self.fetch(&plan, 1.0);
            self.planner.finished(self.now, plan, outcome, &self.cache);
        }
    }

    fn warm(&mut self, weight: f64) {
        while let Some(mut warming) = self.planner.warming()
            && let Some(plan) = warming.next(self.now, &self.cache)
        {
            let outcome = self.fetch(&plan, weight);
            self.planner.warmed(self.now, plan, outcome, &self.cache);
        }
    }

    /// Carries out a plan, with an origin that answers at once. It is scored as `weight` fetches.
    fn fetch(&mut self, plan: &Plan, weight: f64) -> Prefetched {
        let kind = self.catalogue.kind(&plan.target);
        let copy = self.copy(&plan.variant.host, &plan.target, kind);
        self.store(&plan.target, &copy, plan.room());
        if self.scoring {
            let fetches = match plan.is_warming() {
                true => &mut self.score.warming,
                false => &mut self.score.prefetching,
            };
            let time = charge(copy.origin_time, kind);
            fetches.add(weight, copy.size - OVERHEAD_BYTES, time);
        }
        Prefetched::Stored { kind, copy }
    }

    fn store(&mut self, target: &Target, copy: &CopyInfo, room: Room) {
        let entry = Entry {
            copy: copy.clone(),
            grace: self
                .site
                .settings_for(target.path())
                .lifetimes
                .grace
                .while_revalidate,
            scored: self.scoring && room == Room::Waiting,
        };
        self.cache.store(self.now, entry, room);
    }

    /// What the origin would answer now.
    fn copy(&self, host: &str, target: &Target, kind: Kind) -> CopyInfo {
        let (bytes, origin_time) = self.catalogue.estimate(target, kind);
        let times = self.site.settings_for(target.path()).lifetimes;
        let of_assets = self.trace.asset_ttl.filter(|_| kind == Kind::Asset);
        let lifetime = self
            .catalogue
            .lifetime(target)
            .or(of_assets)
            .or(times.forced)
            .or(times.default);
        let lifetime = lifetime
            .unwrap_or(self.setup.ttl)
            .min(times.max.unwrap_or(Duration::MAX));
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
