//! Tells a backend that queues from one whose slow pages merely come together.
//!
//! With `c` workers, a request cannot start until fewer than `c` of those ahead of it are left. One
//! that is answered sooner speaks against `c`, and one that spends much of its time behind `c`
//! others speaks for it, if it also took longer than they did: requests of equal cost that begin in
//! turn end in turn without any queue. A page whose cost is steady when it is fetched alone gives
//! more direct evidence: it either took longer this time, or did not. Wald's sequential test weighs
//! the recent requests.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use hashlink::LruCache;

use crate::time::Timestamp;

const MAX_ENDS: usize = 1024;
const MAX_SAMPLES: usize = 256;
const MAX_PAGES: usize = 1024;
/// How many of a page's latest costs are kept, and how many must agree before it counts as steady.
const MAX_COSTS: usize = 8;
const MIN_COSTS: usize = 3;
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
    /// It was behind this many others and took no longer than they did, which casts some doubt on that
    /// count. A long queue has such requests too, so it weighs half as much as one in favour.
    kept_pace_at: u32,
}

#[derive(Debug)]
struct Ended {
    ticket: u64,
    at: Timestamp,
    latency: Duration,
    /// The part of that time which was its own, if all requests in flight shared one core.
    share: Duration,
}

/// What a request that found the backend idle shows of its page's cost. The two bounds differ if
/// later requests may have slowed it down.
#[derive(Debug)]
struct Cost {
    least: Duration,
    most: Duration,
}

#[derive(Debug)]
pub struct Queueing {
    /// By ticket: when each was sent, and `shared_time` then.
    unanswered: BTreeMap<u64, (Timestamp, Duration)>,
    /// A clock that runs at `1 / n` of the speed while `n` requests are unanswered, and when it was set.
    shared_time: (Duration, Timestamp),
    /// The latest requests to end.
    ends: VecDeque<Ended>,
    /// Each page's latest costs.
    costs: LruCache<u64, VecDeque<Cost>>,
    /// The lowest latency so far.
    fastest: Duration,
    samples: VecDeque<Sample>,
}

impl Default for Queueing {
    fn default() -> Self {
        Self {
            unanswered: BTreeMap::new(),
            shared_time: Default::default(),
            ends: VecDeque::new(),
            costs: LruCache::new(MAX_PAGES),
            fastest: Duration::MAX,
            samples: VecDeque::new(),
        }
    }
}

impl Queueing {
    pub fn began(&mut self, now: Timestamp, ticket: u64) {
        let shared_time = self.advance(now);
        self.unanswered.insert(ticket, (now, shared_time));
    }

    /// Notes that a request was answered or given up. A second call changes nothing.
    pub fn ended(&mut self, now: Timestamp, ticket: u64) {
        let shared_time = self.advance(now);
        if let Some((sent, shared_time_then)) = self.unanswered.remove(&ticket) {
            let ended = Ended {
                ticket,
                at: now,
                latency: now.since(sent),
                share: shared_time.saturating_sub(shared_time_then),
            };
            push_bounded(&mut self.ends, ended, MAX_ENDS);
        }
    }

    /// Brings `shared_time` up to `now`, and returns it.
    fn advance(&mut self, now: Timestamp) -> Duration {
        let (time, set) = &mut self.shared_time;
        let passed = now.since(*set).checked_div(self.unanswered.len() as u32);
        (*time, *set) = (*time + passed.unwrap_or_default(), now.max(*set));
        *time
    }

    /// Weighs a request that has just ended `now`. `jitter` is the least delay that means anything.
    pub fn record(&mut self, now: Timestamp, sent: Sent, latency: Duration, jitter: Duration) {
        self.fastest = self.fastest.min(latency);
        let less_wait = |time: Duration| time.mul_f64(1.0 - WAITED).saturating_sub(jitter);
        let own = self.ends.iter().rfind(|end| end.ticket == sent.ticket);
        let least = own.map_or(latency, |end| end.share.min(latency));
        if sent.concurrency <= 1 {
            let mut costs = self.costs.remove(&sent.page).unwrap_or_default();
            push_bounded(
                &mut costs,
                Cost {
                    least,
                    most: latency,
                },
                MAX_COSTS,
            );
            self.costs.insert(sent.page, costs);
            return;
        }
        let unqueued = less_wait(latency);
        let against = self.ahead_at(now - self.fastest / 2, sent);
        let behind = self.ahead_at(now - unqueued, sent);
        let outlasted_one =
            (self.ended_ahead(now - unqueued, sent)).any(|end| end.latency < unqueued);
        // The page's cost alone if its latest ones agree, and whether there are enough to rely on.
        let agreed_cost = self.costs.get(&sent.page).and_then(|costs| {
            let alone = costs.iter().map(|cost| cost.most).min()?;
            let agree = costs.iter().all(|cost| less_wait(cost.least) <= alone);
            agree.then_some((alone, costs.len() >= MIN_COSTS))
        });
        let mut sample = Sample {
            against,
            up_to: 0,
            kept_pace_at: 0,
        };
        match agreed_cost {
            Some((alone, _)) if alone >= unqueued => sample.against = against.max(behind),
            // This also finds a backend that slows all its requests at once, as one short of CPU does.
            Some((alone, true)) if less_wait(least) <= alone => {
                (sample.against, sample.up_to) = (0, sent.concurrency - 1);
            }
            _ if outlasted_one => sample.up_to = behind,
            _ => sample.kept_pace_at = behind,
        }
        push_bounded(&mut self.samples, sample, MAX_SAMPLES);
    }

    /// This node's requests that were sent before `sent`, were unanswered at `time`, and have ended.
    fn ended_ahead(&self, time: Timestamp, sent: Sent) -> impl Iterator<Item = &Ended> {
        let time = time.max(sent.at);
        let ended = self.ends.iter().rev().take_while(move |end| end.at > time);
        ended.filter(move |end| end.ticket < sent.ticket)
    }

    /// How many of this node's requests that were sent before `sent` were unanswered at `time`.
    fn ahead_at(&self, time: Timestamp, sent: Sent) -> u32 {
        (self.ended_ahead(time, sent).count() + self.unanswered.range(..sent.ticket).count()) as u32
    }

    /// Whether the recent requests show a queue behind this many workers.
    pub fn is_shown_at(&self, workers: u32) -> bool {
        let against = (AGAINST_IF_QUEUED / AGAINST_IF_NOT).ln();
        let in_favour = ((1.0 - AGAINST_IF_QUEUED) / (1.0 - AGAINST_IF_NOT)).ln();
        let weight = |sample: &Sample| match workers {
            _ if workers <= sample.against => against,
            _ if workers <= sample.up_to => in_favour,
            _ if workers == sample.kept_pace_at => -in_favour / 2.0,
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
