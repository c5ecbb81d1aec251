//! What the other nodes have said lately of their use of the origin.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::origin::{PeerLoad, Usage};
use crate::time::Timestamp;

const MAX_NODES: usize = 4096;
/// How often a node writes when there is news, for each node and at the least. Every node reads
/// all that is written, so a larger fleet must write larger batches.
const STEP: Duration = Duration::from_millis(5);
const MIN_INTERVAL: Duration = Duration::from_millis(15);
/// How often it writes without news, at the least.
const HEARTBEAT: Duration = Duration::from_secs(1);
const MISSED_BEATS: u32 = 3;
/// After Redis is back, the nodes that were there before are expected for this long.
const EXPECTED_FOR: Duration = Duration::from_secs(10);

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Report {
    pub sites: Vec<(Arc<str>, Usage)>,
}

#[derive(Default)]
pub struct Peers {
    heard: HashMap<u64, (Timestamp, Report)>,
    /// Visitors' requests on all other nodes, by site, since this one started.
    requests: HashMap<Arc<str>, u64>,
    /// How many nodes there were when Redis was last lost, and when it came back.
    before: u32,
    back_since: Option<Timestamp>,
}

impl Peers {
    pub fn nodes(&self) -> u32 {
        self.heard.len() as u32 + 1
    }

    pub fn interval(&self) -> Duration {
        MIN_INTERVAL.max(STEP * self.nodes())
    }

    pub fn heartbeat(&self) -> Duration {
        HEARTBEAT.max(self.interval())
    }

    pub fn hear(&mut self, now: Timestamp, node: u64, report: Report) {
        let before = self.heard.remove(&node);
        for ((site, usage), (same, earlier)) in report
            .sites
            .iter()
            .zip(before.iter().flat_map(|(_, report)| &report.sites))
        {
            if let Some(total) = self.requests.get_mut(site).filter(|_| site == same) {
                *total = total.saturating_add(
                    usage
                        .visitor_requests
                        .saturating_sub(earlier.visitor_requests),
                );
            }
        }
        if self.heard.len() < MAX_NODES {
            self.heard.insert(node, (now, report));
        }
    }

    pub fn regain_touch(&mut self, now: Timestamp) {
        self.back_since = Some(now);
    }

    pub fn lose_touch(&mut self, now: Timestamp) {
        self.before = self.expected(now);
        self.back_since = None;
        self.heard.clear();
    }

    pub fn forget_the_silent(&mut self, now: Timestamp) {
        let patience = self.heartbeat() * MISSED_BEATS;
        self.heard.retain(|_, (at, _)| now.since(*at) < patience);
    }

    fn expected(&self, now: Timestamp) -> u32 {
        let is_settled = self
            .back_since
            .is_some_and(|since| now.since(since) > EXPECTED_FOR);
        self.nodes().max(if is_settled { 0 } else { self.before })
    }

    pub fn company(&mut self, now: Timestamp, site: &Arc<str>) -> PeerLoad {
        let mut company = PeerLoad {
            heard: 1,
            unheard: self.expected(now) - self.nodes(),
            visitor_requests: *self.requests.entry(Arc::clone(site)).or_default(),
            ..PeerLoad::default()
        };
        for (at, report) in self.heard.values() {
            for (_, usage) in report.sites.iter().filter(|(name, _)| name == site) {
                company.add(*at, usage);
            }
        }
        company
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(seconds: u64) -> Timestamp {
        Timestamp::default() + Duration::from_secs(seconds)
    }

    fn report(visitor_requests: u64) -> Report {
        Report {
            sites: vec![(
                "site".into(),
                Usage {
                    visitor_requests,
                    ..Usage::default()
                },
            )],
        }
    }

    #[test]
    fn nodes_count_while_they_are_heard_and_are_expected_while_redis_is_away() {
        let (mut peers, site) = (Peers::default(), "site".into());
        let counts = |peers: &mut Peers, now| {
            peers.forget_the_silent(at(now));
            let company = peers.company(at(now), &site);
            (company.heard, company.unheard, company.visitor_requests)
        };
        peers.regain_touch(at(0));
        assert_eq!(counts(&mut peers, 0), (1, 0, 0));
        for (now, node, requests) in [(20, 1, 100), (20, 2, 7), (22, 2, 10), (22, 3, 0)] {
            peers.hear(at(now), node, report(requests));
        }
        assert_eq!(counts(&mut peers, 22), (4, 0, 3));
        assert_eq!(counts(&mut peers, 23), (3, 0, 3));
        peers.lose_touch(at(23));
        peers.lose_touch(at(500));
        assert_eq!(counts(&mut peers, 500), (1, 2, 3));
        peers.regain_touch(at(600));
        peers.hear(at(605), 2, report(50));
        assert_eq!(counts(&mut peers, 605), (2, 1, 3));
        assert_eq!(counts(&mut peers, 611), (1, 0, 3));
    }
}
