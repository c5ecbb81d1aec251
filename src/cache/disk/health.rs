//! Counts what the disk does, and logs what goes wrong without filling the log.

use std::io;
use std::path::Path;
use std::time::Duration;

use parking_lot::Mutex;
use prometheus::{IntCounter, IntGauge};
use strum::{EnumIter, IntoEnumIterator, IntoStaticStr};

use crate::config::printable;
use crate::metrics::{Metrics, series};
use crate::time::Timestamp;

const WARNING_INTERVAL: Duration = Duration::from_secs(60);
/// After a slow or failed transfer, large bodies go without the disk for this long.
const AVOIDED_FOR: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, EnumIter, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Event {
    Read,
    Written,
    Evicted,
    /// A copy was not written, or a read was given up, because the disk was too slow.
    Skipped,
    Damaged,
    Failed,
}

pub struct Health {
    path: String,
    events: Vec<IntCounter>,
    writable: IntGauge,
    avoided_until: Mutex<Timestamp>,
    /// When each kind of event may next be logged.
    next_warnings: Vec<Mutex<Timestamp>>,
}

/// Makes the series exist, with or without a disk.
pub fn declare(metrics: &Metrics) -> Vec<IntCounter> {
    Event::iter()
        .map(|event| series(&metrics.disk_events, event))
        .collect()
}

impl Health {
    pub fn new(path: &Path, metrics: &Metrics) -> Self {
        Self {
            path: printable(&path.to_string_lossy()).to_string(),
            events: declare(metrics),
            writable: metrics.disk_writable.clone(),
            avoided_until: Mutex::default(),
            next_warnings: Event::iter().map(|_| Mutex::default()).collect(),
        }
    }

    pub fn count(&self, event: Event) {
        self.events[event as usize].inc();
    }

    pub fn is_writable(&self) -> bool {
        self.writable.get() == 1
    }

    pub fn set_writable(&self, is_writable: bool) {
        self.writable.set(is_writable.into());
    }

    /// `action` completes "cannot … the disk cache".
    pub fn note<T>(&self, action: &str, outcome: io::Result<T>) -> Option<T> {
        outcome.inspect_err(|error| self.failed(action, error)).ok()
    }

    pub fn failed(&self, action: &str, error: &io::Error) {
        self.warn(Event::Failed, |path| {
            format!("cannot {action} the disk cache in {path}: {error}")
        });
    }

    pub fn skipped(&self) {
        self.warn(Event::Skipped, |path| {
            format!("the disk cache in {path} is too slow, so some copies go without it")
        });
    }

    /// Notes a transfer that took too long.
    pub fn slow(&self) {
        self.skipped();
        self.avoid();
    }

    pub fn avoid(&self) {
        *self.avoided_until.lock() = Timestamp::now() + AVOIDED_FOR;
    }

    /// Whether a response that depends on the disk to its end would be likely to stall or break off.
    pub fn is_avoided(&self) -> bool {
        Timestamp::now() < *self.avoided_until.lock()
    }

    pub fn damaged(&self) {
        self.warn(Event::Damaged, |path| {
            format!("dropped a damaged copy from the disk cache in {path}")
        });
    }

    fn warn(&self, event: Event, line: impl FnOnce(&str) -> String) {
        self.count(event);
        let (now, mut next) = (Timestamp::now(), self.next_warnings[event as usize].lock());
        if now >= *next {
            *next = now + WARNING_INTERVAL;
            log::warn!("{}", line(&self.path));
        }
    }
}
