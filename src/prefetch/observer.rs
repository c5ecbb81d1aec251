//! The bounded queue from requests to the learner. When it is full, messages are dropped.

use std::sync::Arc;

use crossbeam_channel::{Receiver, Sender};
use prometheus::{IntCounter, IntGauge};

use super::sampling::Sampler;
use super::site::Site;
use crate::fleet::PeerEvent;
use crate::metrics::Metrics;
use crate::observation::{Observation, Served, VisitorId};
use crate::target::Target;

pub const MAX_BACKLOG: usize = 16_384;

pub(super) enum Message {
    Observed(Observation),
    /// A personal request was the first to use this prefetched asset.
    AssetUsed(Target),
    Peer(PeerEvent),
    /// The copies' ids and targets.
    Purged(Vec<(u64, Target)>),
    Query(Box<dyn FnOnce(&mut Site) + Send>),
}

/// The requests' end of the queue.
#[derive(Clone)]
pub struct Observer {
    queue: Sender<(usize, Message)>,
    backlog: IntGauge,
    shed: IntCounter,
    sampler: Arc<Sampler>,
}

/// The learner's end.
pub struct Observations(
    pub(super) Receiver<(usize, Message)>,
    pub(super) Arc<Sampler>,
);

impl Observer {
    pub fn new(metrics: &Metrics) -> (Self, Observations) {
        let (queue, observations) = crossbeam_channel::bounded(MAX_BACKLOG);
        let sampler = Arc::new(Sampler::new());
        let observer = Self {
            queue,
            backlog: metrics.learner_backlog.clone(),
            shed: metrics.observations_shed.clone(),
            sampler: Arc::clone(&sampler),
        };
        (observer, Observations(observations, sampler))
    }

    /// Whether a hit by this visitor is to be observed.
    pub fn samples(&self, visitor: VisitorId) -> bool {
        self.sampler.admits(visitor)
    }

    pub fn observe(&self, site: usize, observation: Observation) {
        self.send(site, Message::Observed(observation));
    }

    pub fn asset_used(&self, site: usize, target: Target) {
        self.send(site, Message::AssetUsed(target));
    }

    pub fn peer_event(&self, site: usize, event: PeerEvent) {
        if matches!(&event, PeerEvent::Seen(seen) if seen.served == Served::Hit || seen.copy.is_none())
        {
            self.sampler.count();
        }
        self.send(site, Message::Peer(event));
    }

    pub fn purged(&self, site: usize, copies: Vec<(u64, Target)>) {
        self.send(site, Message::Purged(copies));
    }

    pub(super) fn send(&self, site: usize, message: Message) {
        self.backlog.inc();
        if self.queue.try_send((site, message)).is_err() {
            self.backlog.dec();
            self.shed.inc();
        }
    }
}
