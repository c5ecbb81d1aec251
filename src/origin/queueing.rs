//! Tells a backend that queues from one whose slow pages merely come together.
//!
//! With `c` workers, a request cannot start until fewer than `c` of those ahead of it are left. One
//! that is answered sooner speaks against `c`, and one that spends much of its time behind `c`
//! others speaks for it. A page that has also been fetched alone gives more direct evidence: it
//! either took longer this time, or did not. Wald's sequential test weighs the recent requests.

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use hashlink::LruCache;

use crate::time::Timestamp;

const MAX_ENDS: usize = 1024;
const MAX_SAMPLES: usize = 256;
const MAX_PAGES: usize = 1024;
/// A request counts as having waited if this share of its latency can be put down to a queue.
const WAITED: f64 = 0.25;
/// How often a request speaks against a queue that exists, because the network reorders requests.
const AGAINST_IF_QUEUED: f64 = 0.05;
/// How often it does where nothing queues. Of two overlapping requests, either may end first.
const AGAINST_IF_NOT: f64 = 0.4;
/// The odds that the test asks for. They are high because it is repeated after every request.
const ODDS: f64 = 1000.0;

/// A request, as it was when it took a worker.
#[derive(Clone, Copy, Debug)]
pub struct Sent {
    /// Rises with each request.
    pub ticket: u64,
    pub at: Timestamp,
    /// A hash of its URL.
    pub page: u64,
    /// The requests in flight on the backend from the whole fleet, this one included.
    pub concurrency: u32,
}

/// One request speaks against every count of workers up to `against`, and for the rest up to `up_to`.
#[derive(Debug)]
struct Sample {
    against: u32,
    up_to: u32,
}

#[derive(Debug)]
pub struct Queueing {
    unanswered: BTreeSet<u64>,
    /// The tickets of the latest requests to end, and when they did.
    ends: VecDeque<(u64, Timestamp)>,
    /// Each page's last latency on an otherwise idle backend.
    alone: LruCache<u64, Duration>,
    /// The lowest latency so far.
    fastest: Duration,
    samples: VecDeque<Sample>,
}

impl Default for Queueing {
    fn default() -> Self {
        Self {
            unanswered: BTreeSet::new(),
            ends: VecDeque::new(),
            alone: LruCache::new(MAX_PAGES),
            fastest: Duration::MAX,
            samples: VecDeque::new(),
        }
    }
}

impl Queueing {
    pub fn began(&mut self, ticket: u64) {
        self.unanswered.insert(ticket);
    }

    /// Notes that a request was answered or given up. A second call changes nothing.
    pub fn ended(&mut self, now: Timestamp, ticket: u64) {
        if self.unanswered.remove(&ticket) {
            push_bounded(&mut self.ends, (ticket, now), MAX_ENDS);
        }
    }

    /// Weighs a request that is answered `now`. `jitter` is the least delay that means anything.
    pub fn record(&mut self, now: Timestamp, sent: Sent, latency: Duration, jitter: Duration) {
        self.fastest = self.fastest.min(latency);
        if sent.concurrency <= 1 {
            self.alone.insert(sent.page, latency);
            return;
        }
        let unqueued = latency.mul_f64(1.0 - WAITED).saturating_sub(jitter);
        let mut sample = Sample {
            against: self.ahead_at(now - self.fastest / 2, sent),
            up_to: self.ahead_at(now - unqueued, sent),
        };
        match self.alone.get(&sent.page) {
            // This also finds a backend that slows all its requests at once, as one short of CPU does.
            Some(alone) if *alone < unqueued => {
                (sample.against, sample.up_to) = (0, sent.concurrency - 1);
            }
            Some(_) => sample.against = sample.against.max(sample.up_to),
            None => {}
        }
        push_bounded(&mut self.samples, sample, MAX_SAMPLES);
    }

    /// How many of this node's requests that were sent before `sent` were unanswered at `time`.
    fn ahead_at(&self, time: Timestamp, sent: Sent) -> u32 {
        let time = time.max(sent.at);
        let ended_since = self.ends.iter().rev().take_while(|(_, end)| *end > time);
        let ended_since = ended_since.filter(|(ticket, _)| *ticket < sent.ticket);
        (ended_since.count() + self.unanswered.range(..sent.ticket).count()) as u32
    }

    /// Whether the recent requests show a queue behind this many workers.
    pub fn is_shown_at(&self, workers: u32) -> bool {
        let against = (AGAINST_IF_QUEUED / AGAINST_IF_NOT).ln();
        let in_favour = ((1.0 - AGAINST_IF_QUEUED) / (1.0 - AGAINST_IF_NOT)).ln();
        let weight = |sample: &Sample| match workers {
            _ if workers <= sample.against => against,
            _ if workers <= sample.up_to => in_favour,
            _ => 0.0,
        };
        self.samples.iter().map(weight).sum::<f64>() >= ODDS.ln()
    }
}

fn push_bounded<T>(list: &mut VecDeque<T>, item: T, most: usize) {
    if list.len() == most {
        list.pop_front();
    }
    list.push_back(item);
}
