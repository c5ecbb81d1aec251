//! One backend's capacity, and how much of it is taken.

use std::time::Duration;

use foldhash::HashMap;

use super::estimate::Estimate;
use super::health::Health;
use super::peer_load::BackendPeers;
use super::status_page::{Reader, Report, Workers};
use crate::config;
use crate::time::Timestamp;

/// A transfer stops counting as a worker after this long, or a few slow clients could hold them all.
const LONGEST_TRANSFER: Duration = Duration::from_secs(3);
/// How long a response that has been read in full may keep its worker while the visitor takes the rest.
const LONGEST_HANDOVER: Duration = Duration::from_millis(100);

#[derive(Default)]
pub struct Load {
    pub in_flight: u32,
    /// The prefetches among them.
    pub prefetches: u32,
    /// The crawlers' requests among them.
    pub crawlers: u32,
    pub peers: BackendPeers,
    pub health: Health,
    pub estimate: Estimate,
    /// Requests that await a response, and the time since which the backend has answered none.
    pub unanswered: u32,
    pub silent_since: Timestamp,
    /// For each lease, when its upload or download began, or `None` once it no longer counts.
    transfers: HashMap<u64, Option<Timestamp>>,
    configured: Option<u32>,
    reported: Option<Workers>,
    /// What the status page has shown so far.
    pub status_reader: Reader,
    /// Workers that the status page shows busy with requests from elsewhere.
    others: u32,
    /// The status page does not answer, so no worker counts as idle.
    may_be_full: bool,
    slow_start: Duration,
}

impl Load {
    pub fn new(backend: &config::Backend, slow_start: Duration) -> Self {
        Self {
            configured: backend.workers.map(Into::into),
            slow_start,
            ..Self::default()
        }
    }

    /// Takes over what `old` knows from the same status page of the same backend.
    pub fn inherit_status(&mut self, old: &Self) {
        self.reported = old.reported;
        self.status_reader = old.status_reader.clone();
        (self.others, self.may_be_full) = (old.others, old.may_be_full);
    }

    pub fn has_report(&self) -> bool {
        self.reported.is_some()
    }

    /// `ours` is how many of this proxy's requests the page may have counted.
    pub fn report(&mut self, report: Report, ours: u32) {
        self.reported = Some(report.workers);
        self.others = report.busy.saturating_sub(ours + self.peers.in_flight + 1);
        self.may_be_full = false;
    }

    /// The status page could not be read. Its last count of workers holds, since a page is
    /// likeliest to fail when the limit is needed most.
    pub fn report_missing(&mut self, may_be_full: bool) {
        (self.others, self.may_be_full) = (0, may_be_full);
    }

    pub fn set_transferring(&mut self, lease: u64, since: Option<Timestamp>) {
        if since.is_some() {
            self.transfers.entry(lease).or_insert(since);
        } else if self.transfers.get(&lease).is_some_and(Option::is_some) {
            self.transfers.remove(&lease);
        }
    }

    /// Makes a lease count again, whatever became of its last request.
    pub fn resume(&mut self, lease: u64) {
        self.in_flight += u32::from(self.transfers.remove(&lease) == Some(None));
    }

    pub fn begin_handover(&mut self, lease: u64, now: Timestamp) {
        if let Some(Some(since)) = self.transfers.get_mut(&lease) {
            *since = (*since).min(now + LONGEST_HANDOVER - LONGEST_TRANSFER);
        }
    }

    pub fn expire_transfers(&mut self, now: Timestamp) {
        for since in self.transfers.values_mut() {
            let expired = since.take_if(|since| now.since(*since) > LONGEST_TRANSFER);
            self.in_flight -= u32::from(expired.is_some());
        }
    }

    pub fn release(&mut self, lease: u64) {
        self.in_flight -= u32::from(self.transfers.remove(&lease) != Some(None));
    }

    /// The workers, if they are known and not merely estimated.
    pub fn known(&self) -> Option<u32> {
        match self.reported {
            Some(Workers::Exactly(workers)) => self.configured.or(Some(workers)),
            _ => self.configured,
        }
    }

    pub fn workers(&self) -> u32 {
        self.known().unwrap_or_else(|| match self.reported {
            Some(Workers::AtLeast(least)) => least.max(self.estimate.workers()),
            _ => self.estimate.workers(),
        })
    }

    /// The workers that are usable now, after slow start and other clients of the backend.
    pub fn available(&self, now: Timestamp) -> u32 {
        let share = if self.health.is_up() && !self.may_be_full {
            self.share(now)
        } else {
            0.0
        };
        ((f64::from(self.workers()) * share).ceil() as u32).saturating_sub(self.others)
    }

    pub fn share(&self, now: Timestamp) -> f64 {
        self.health.share(now, self.slow_start)
    }

    /// Requests in flight from the whole fleet.
    fn taken(&self) -> u32 {
        self.in_flight + self.peers.in_flight
    }

    pub fn idle(&self, now: Timestamp) -> u32 {
        self.available(now).saturating_sub(self.taken())
    }

    /// Only a known number of workers makes visitors queue. Peers' reports lag, so a node may
    /// always use its even share.
    pub fn admits_visitor(&self) -> bool {
        let share = |workers: u32| (workers / (self.peers.reporting + 1)).max(1);
        self.known()
            .is_none_or(|workers| self.taken() < workers || self.in_flight < share(workers))
    }

    /// A crawler leaves a busy backend its last known worker, and keeps within `max_share`. That share
    /// is divided among the fleet's nodes, and is never less than one worker.
    pub fn admits_crawler(&self, max_share: Option<f64>) -> bool {
        let busy = self.taken() + self.others;
        let most = |share| (f64::from(self.workers()) * share) as u32 / (self.peers.reporting + 1);
        self.known()
            .is_none_or(|workers| busy == 0 || busy + 1 < workers)
            && max_share.is_none_or(|share| self.crawlers.min(self.in_flight) < most(share).max(1))
    }

    /// A backend that has work keeps its last idle worker for visitors. Nodes that are missing are
    /// assumed to load it as much as those that report.
    pub fn admits_prefetch(&self, now: Timestamp) -> bool {
        let reporting = u64::from(self.peers.reporting + 1);
        let nodes = reporting + u64::from(self.peers.missing);
        let taken = u64::from(self.taken() + 1) * nodes / reporting;
        taken + u64::from(taken > 1 || self.others > 0) <= self.available(now).into()
    }

    /// The limit that `admits_prefetch` implies for the whole fleet's prefetches.
    pub fn room_for_prefetches(&self, now: Timestamp) -> u32 {
        let prefetches = self.prefetches + self.peers.prefetches;
        let visitors = self.taken().saturating_sub(prefetches);
        let free = self.available(now).saturating_sub(visitors);
        if free == 1 && visitors + self.others == 0 {
            1
        } else {
            free.saturating_sub(1)
        }
    }

    /// Requests per worker.
    pub fn pressure(&self) -> f64 {
        f64::from(self.taken() + self.others) / f64::from(self.workers())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn load(workers: u32, in_flight: u32) -> Load {
        let mut backend: config::Backend = "http://a".parse().unwrap();
        backend.workers = workers.try_into().ok();
        Load {
            in_flight,
            ..Load::new(&backend, Duration::ZERO)
        }
    }

    #[test]
    fn a_prefetch_leaves_the_last_worker_unless_the_backend_is_wholly_idle() {
        let admits =
            |workers, in_flight| load(workers, in_flight).admits_prefetch(Timestamp::default());
        assert_eq!(
            [admits(4, 2), admits(4, 3), admits(2, 1)],
            [true, false, false]
        );
        assert_eq!([admits(1, 0), admits(1, 1)], [true, false]);
    }

    #[test]
    fn a_status_page_gives_the_workers_and_what_others_use_and_its_count_outlasts_it() {
        let mut load = load(0, 2);
        let (workers, busy) = (Workers::Exactly(10), 8);
        load.report(Report { workers, busy }, 2);
        assert_eq!(load.idle(Timestamp::default()), 3);
        load.in_flight = 10;
        assert!(!load.admits_visitor());
        load.report_missing(true);
        assert_eq!((load.workers(), load.admits_visitor()), (10, false));
        load.in_flight = 0;
        assert!(load.admits_visitor() && !load.admits_prefetch(Timestamp::default()));
        load.report_missing(false);
        assert_eq!(load.idle(Timestamp::default()), 10);
    }
}
