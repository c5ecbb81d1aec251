//! Warming's budget: seconds of origin time, and requests, both earned at a steady rate.

use std::time::Duration;

use crate::config;
use crate::time::Timestamp;

/// How many seconds' earnings of origin time can be saved up.
const SAVED_TIME: f64 = 2.0;
/// The same for requests. It only makes up for the learner waking late.
const SAVED_REQUESTS: f64 = 0.05;

pub struct Allowance {
    workers: f64,
    max_rate: f64,
    /// The nodes that divide the budget among them.
    nodes: f64,
    /// A request may start while neither level is negative. Its cost is known only afterwards.
    seconds: f64,
    requests: f64,
    in_flight: u32,
    at: Option<Timestamp>,
}

impl Allowance {
    pub fn new(settings: &config::Warm) -> Self {
        Self {
            workers: settings.workers,
            max_rate: settings.max_rate,
            nodes: 1.0,
            seconds: 0.0,
            requests: 0.0,
            in_flight: 0,
            at: None,
        }
    }

    pub fn share_among(&mut self, nodes: u32) {
        self.nodes = f64::from(nodes.max(1));
    }

    /// This node's seconds, and its requests, per second.
    fn rates(&self) -> (f64, f64) {
        (self.workers / self.nodes, self.max_rate / self.nodes)
    }

    pub fn advance(&mut self, now: Timestamp) {
        let before = self.at.unwrap_or(now);
        let (elapsed, (seconds, requests)) = (now.since(before).as_secs_f64(), self.rates());
        self.seconds = (self.seconds + elapsed * seconds).min(SAVED_TIME * seconds);
        self.requests = (self.requests + elapsed * requests).min(SAVED_REQUESTS * requests);
        self.at = Some(now.max(before));
    }

    /// When the next request may start. It is `None` until one of those in flight ends.
    pub fn opens_at(&self) -> Option<Timestamp> {
        let (seconds, requests) = self.rates();
        let wait = (-self.seconds / seconds).max(-self.requests / requests);
        let wait = Duration::try_from_secs_f64(wait.max(0.0)).unwrap_or(Duration::MAX);
        (f64::from(self.in_flight) < seconds.ceil()).then(|| self.at.unwrap_or_default() + wait)
    }

    pub fn is_open(&mut self, now: Timestamp) -> bool {
        self.advance(now);
        self.opens_at().is_some_and(|time| time <= now)
    }

    /// The time in which the budget earns a request of this cost.
    pub fn time_to_earn(&self, cost: Duration) -> Duration {
        let (seconds, requests) = self.rates();
        let time = (cost.as_secs_f64() / seconds).max(1.0 / requests);
        Duration::try_from_secs_f64(time).unwrap_or(Duration::MAX)
    }

    pub fn begin(&mut self, expected: Duration) {
        self.seconds -= expected.as_secs_f64();
        self.requests -= 1.0;
        self.in_flight += 1;
    }

    /// Replaces the expected cost with the real one.
    pub fn end(&mut self, now: Timestamp, expected: Duration, spent: Duration) {
        self.seconds += expected.as_secs_f64() - spent.as_secs_f64();
        self.in_flight = self.in_flight.saturating_sub(1);
        self.advance(now);
    }

    pub fn refund_request(&mut self) {
        self.requests += 1.0;
    }
}
