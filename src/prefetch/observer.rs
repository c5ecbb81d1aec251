//! The bounded queue by which requests reach the learner. They never wait for it.

use std::sync::Arc;

use crossbeam_channel::{Receiver, Sender};
use prometheus::{IntCounter, IntGauge};

use super::sampling::Sampler;
use super::site::Site;
use crate::fleet::Heard;
use crate::metrics::Metrics;
use crate::observation::{Observation, Served, VisitorId};

pub const MAX_BACKLOG: usize = 16_384;

pub(super) enum News {
    Seen(Observation),
    Heard(Heard),
    /// The copies' ids.
    Purged(Vec<u64>),
    Question(Box<dyn FnOnce(&mut Site) + Send>),
}

/// The requests' end of the queue.
pub struct Observer {
    queue: Sender<(usize, News)>,
    backlog: IntGauge,
    shed: IntCounter,
    sampler: Arc<Sampler>,
}

/// The learner's end.
pub struct Observations(pub(super) Receiver<(usize, News)>, pub(super) Arc<Sampler>);

impl Observer {
    pub fn new(metrics: &Metrics) -> (Self, Observations) {
        let (queue, observations) = crossbeam_channel::bounded(MAX_BACKLOG);
        let backlog = metrics.learner_backlog.clone();
        let shed = metrics.observations_shed.clone();
        let sampler = Arc::new(Sampler::new());
        (
            Self {
                queue,
                backlog,
                shed,
                sampler: Arc::clone(&sampler),
            },
            Observations(observations, sampler),
        )
    }

    /// Whether a hit by this visitor is to be observed.
    pub fn samples(&self, visitor: VisitorId) -> bool {
        self.sampler.admits(visitor)
    }

    pub fn observe(&self, site: usize, observation: Observation) {
        self.tell(site, News::Seen(observation));
    }

    pub fn heard(&self, site: usize, news: Heard) {
        if matches!(&news, Heard::Seen(seen) if seen.served == Served::Hit || seen.copy.is_none()) {
            self.sampler.count();
        }
        self.tell(site, News::Heard(news));
    }

    pub fn purged(&self, site: usize, copies: Vec<u64>) {
        self.tell(site, News::Purged(copies));
    }

    pub(super) fn put(&self, site: usize, question: Box<dyn FnOnce(&mut Site) + Send>) {
        self.tell(site, News::Question(question));
    }

    fn tell(&self, site: usize, news: News) {
        self.backlog.inc();
        if self.queue.try_send((site, news)).is_err() {
            self.backlog.dec();
            self.shed.inc();
        }
    }
}
