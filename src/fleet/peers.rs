//! The other nodes' latest reports of their load on the origin.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use crate::origin::{PeerLoad, Usage};
use crate::time::Timestamp;

const MAX_NODES: usize = 4096;
/// A node sends events at an interval of this times the number of nodes. Every node reads every
/// batch, so a larger fleet needs fewer and larger batches.
const STEP: Duration = Duration::from_millis(5);
const MIN_INTERVAL: Duration = Duration::from_millis(15);
/// How often a node reports when it has no events.
const HEARTBEAT: Duration = Duration::from_secs(1);
const MISSED_BEATS: u32 = 3;
/// After Redis comes back, nodes known from before are assumed to exist for this long.
const EXPECTED_FOR: Duration = Duration::from_secs(10);

/// One node's use of the origin, by site.
pub type Report = Vec<(Arc<str>, Usage)>;

/// The nodes among which work is dealt.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Members {
    /// This node's id, and then those of the nodes that report.
    pub ids: Vec<u64>,
    /// How many there are, with those that are assumed to exist while Redis is down.
    pub expected: u32,
}

#[derive(Default)]
pub struct Peers {
    reports: HashMap<u64, (Timestamp, Report)>,
    /// Visitors' requests on all other nodes, by site, since this one started.
    requests: HashMap<Arc<str>, u64>,
    /// How many nodes there were when Redis was last lost, and when it came back.
    previous: u32,
    back_since: Option<Timestamp>,
}

impl Peers {
    pub fn nodes(&self) -> u32 {
        self.reports.len() as u32 + 1
    }

    pub fn members(&self, now: Timestamp, own: u64) -> Members {
        let mut ids: Vec<u64> = self.reports.keys().copied().collect();
        ids.sort_unstable();
        ids.insert(0, own);
        let expected = self.expected(now);
        Members { ids, expected }
    }

    pub fn interval(&self) -> Duration {
        MIN_INTERVAL.max(STEP * self.nodes())
    }

    pub fn heartbeat(&self) -> Duration {
        HEARTBEAT.max(self.interval())
    }

    pub fn update(&mut self, now: Timestamp, node: u64, report: Report) {
        let (_, previous) = self.reports.remove(&node).unwrap_or_default();
        for ((site, usage), (same, earlier)) in report.iter().zip(&previous) {
            if let Some(total) = self.requests.get_mut(site).filter(|_| site == same) {
                let (before, after) = (earlier.visitor_requests, usage.visitor_requests);
                *total = total.saturating_add(after.saturating_sub(before));
            }
        }
        if self.reports.len() < MAX_NODES {
            self.reports.insert(node, (now, report));
        }
    }

    pub fn reconnected(&mut self, now: Timestamp) {
        self.back_since = Some(now);
    }

    pub fn disconnected(&mut self, now: Timestamp) {
        self.previous = self.expected(now);
        self.back_since = None;
        self.reports.clear();
    }

    pub fn expire(&mut self, now: Timestamp) {
        let timeout = self.heartbeat() * MISSED_BEATS;
        self.reports.retain(|_, (at, _)| now.since(*at) < timeout);
    }

    fn expected(&self, now: Timestamp) -> u32 {
        let is_settled = self
            .back_since
            .is_some_and(|since| now.since(since) > EXPECTED_FOR);
        self.nodes().max(if is_settled { 0 } else { self.previous })
    }

    pub fn load(&mut self, now: Timestamp, site: &Arc<str>) -> PeerLoad {
        let mut peer_load = PeerLoad {
            reporting: 1,
            missing: self.expected(now) - self.nodes(),
            visitor_requests: *self.requests.entry(Arc::clone(site)).or_default(),
            ..PeerLoad::default()
        };
        for (at, report) in self.reports.values() {
            for (_, usage) in report.iter().filter(|(name, _)| name == site) {
                peer_load.add(*at, usage);
            }
        }
        peer_load
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    use crate::model::tests::at;

    fn report(visitor_requests: u64) -> Report {
        let usage = Usage {
            visitor_requests,
            ..Usage::default()
        };
        vec![("site".into(), usage)]
    }

    #[test]
    fn nodes_count_while_they_report_and_are_expected_while_redis_is_down() {
        let (mut peers, site) = (Peers::default(), "site".into());
        let counts = |peers: &mut Peers, now| {
            peers.expire(at(now));
            let load = peers.load(at(now), &site);
            (load.reporting, load.missing, load.visitor_requests)
        };
        peers.reconnected(at(0));
        assert_eq!(counts(&mut peers, 0), (1, 0, 0));
        for (now, node, requests) in [(20, 1, 100), (20, 2, 7), (22, 2, 10), (22, 3, 0)] {
            peers.update(at(now), node, report(requests));
        }
        assert_eq!(counts(&mut peers, 22), (4, 0, 3));
        assert_eq!(counts(&mut peers, 23), (3, 0, 3));
        peers.disconnected(at(23));
        peers.disconnected(at(500));
        assert_eq!(counts(&mut peers, 500), (1, 2, 3));
        peers.reconnected(at(600));
        peers.update(at(605), 2, report(50));
        assert_eq!(counts(&mut peers, 605), (2, 1, 3));
        assert_eq!(counts(&mut peers, 611), (1, 0, 3));
    }
}
