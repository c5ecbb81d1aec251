//! The learner's part in a fleet: exchanging events and sharing the ranking work.

use std::sync::Arc;
use std::time::Duration;

use prometheus::IntCounterVec;
use tokio::runtime::Handle;

use super::site::Site;
use crate::fleet::{Fleet, LocalEvent, PeerEvent};
use crate::model::{Busy, Peers, Ranks};
use crate::observation::{Agent, Kind, Observation, Served};
use crate::planner::Shadow;
use crate::time::Timestamp;

/// Replaces a referrer that may not be sent to other nodes. It matches no URL.
const WITHHELD: &str = "?";

impl Site {
    /// Publishes a request that this node served, unless its URL may be a one-time link.
    pub(super) fn publish(&self, seen: &Observation) {
        let Some(fleet) = &self.fleet else { return };
        let is_step = seen.agent == Agent::Person
            && seen.kind != Kind::Data
            && self.planner.may_publish(&seen.target);
        let lifetimes = self.config.settings_for(seen.target.path()).lifetimes;
        if (seen.copy.is_some() && lifetimes.forced.is_none()) || is_step {
            let mut seen = seen.clone();
            if let Some(from) = &mut seen.referrer
                && !self.planner.may_publish(from)
            {
                *from = WITHHELD.into();
            }
            fleet.publish(&self.config.name, LocalEvent::Seen(&seen));
        }
    }

    /// Leaves the metrics of waits and fetches alone, since operators sum those over the fleet.
    pub(super) fn learn_from_peer(&mut self, event: PeerEvent, shadow: &mut Shadow) {
        match event {
            PeerEvent::Seen(seen) => {
                self.planner.observed_elsewhere(&seen, shadow);
                if let (Served::Prefetched | Served::Joined, Some(copy)) = (seen.served, &seen.copy)
                {
                    self.metrics.usage.used_elsewhere(copy);
                }
            }
            PeerEvent::Prefetched(target, variant, outcome) => {
                self.planner
                    .prefetched_elsewhere(Timestamp::now(), &target, &variant, outcome);
            }
        }
    }
}

/// Shares a ranking job's results through Redis. Its calls block.
pub struct FleetRanks {
    pub fleet: Arc<Fleet>,
    pub site: String,
    pub runtime: Handle,
    pub rankings: IntCounterVec,
}

impl Peers for FleetRanks {
    fn ask(&mut self, cluster: u32, good_for: Duration) -> Result<Option<Ranks>, Busy> {
        let shared_value = self.fleet.shared_value("ranks", &self.site, cluster);
        let found = self.runtime.block_on(shared_value.get()).flatten();
        if let Some(ranks) = found.and_then(|bytes| postcard::from_bytes(&bytes).ok()) {
            self.rankings.with_label_values(&["shared"]).inc();
            return Ok(Some(ranks));
        }
        match self.runtime.block_on(shared_value.lease(good_for)) {
            Some(false) => Err(Busy),
            Some(true) | None => Ok(None),
        }
    }

    fn offer(&mut self, cluster: u32, ranks: &Ranks, good_for: Duration) {
        self.rankings.with_label_values(&["computed"]).inc();
        if let Ok(bytes) = postcard::to_allocvec(ranks) {
            let shared_value = self.fleet.shared_value("ranks", &self.site, cluster);
            self.runtime.block_on(shared_value.put(&bytes, good_for));
        }
    }
}
