//! The load that the fleet's other nodes put on the same backends.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Pool;
use crate::time::Timestamp;

/// One proxy's use of a site's backends.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Usage {
    pub visitor_requests: u64,
    /// For how many more seconds the origin wants no prefetches.
    pub paused_for: u16,
    /// The busy backends: each one's token, its requests in flight, and the prefetches among them.
    pub backends: Vec<(String, u32, u32)>,
}

/// The sum of the other nodes' usage.
#[derive(Debug, Default)]
pub struct PeerLoad {
    /// The nodes that report, including this one, and those assumed to exist while Redis is down.
    pub reporting: u32,
    pub missing: u32,
    pub visitor_requests: u64,
    pub paused_until: Timestamp,
    pub backends: HashMap<String, (u32, u32)>,
}

impl PeerLoad {
    pub fn add(&mut self, at: Timestamp, usage: &Usage) {
        self.reporting += 1;
        let until = at + Duration::from_secs(usage.paused_for.into());
        self.paused_until = self.paused_until.max(until);
        for (token, in_flight, prefetches) in &usage.backends {
            let sums = self.backends.entry(token.clone()).or_default();
            sums.0 = sums.0.saturating_add(*in_flight);
            sums.1 = sums.1.saturating_add(*prefetches);
        }
    }
}

/// The other nodes' load on one backend.
#[derive(Clone, Copy, Debug, Default)]
pub struct BackendPeers {
    /// As in [`PeerLoad`], but without this node.
    pub reporting: u32,
    pub missing: u32,
    pub in_flight: u32,
    pub prefetches: u32,
}

impl Pool {
    pub fn usage(&self) -> Usage {
        let state = self.state.lock();
        let loads = self.backends.iter().zip(&state.loads);
        let busy = loads.filter(|(_, load)| load.in_flight > 0);
        let paused_for = state.pause.left(Timestamp::now()).as_secs_f64().ceil() as u16;
        Usage {
            visitor_requests: state.visitor_requests,
            paused_for,
            backends: busy
                .map(|(backend, load)| (backend.token.clone(), load.in_flight, load.prefetches))
                .collect(),
        }
    }

    pub fn set_peer_load(self: &Arc<Self>, peer_load: &PeerLoad) {
        /// Far above any real count, and far below where sums overflow.
        const MOST: u32 = 1 << 20;
        self.update(|state| {
            state.requests_elsewhere = peer_load.visitor_requests;
            state.pause.elsewhere_until = peer_load.paused_until;
            for (backend, load) in self.backends.iter().zip(&mut state.loads) {
                let sums = peer_load.backends.get(&backend.token);
                let (in_flight, prefetches) = sums.copied().unwrap_or_default();
                let in_flight = in_flight.min(MOST);
                load.peers = BackendPeers {
                    reporting: peer_load.reporting.saturating_sub(1),
                    missing: peer_load.missing,
                    in_flight,
                    prefetches: prefetches.min(in_flight),
                };
            }
        });
    }
}
