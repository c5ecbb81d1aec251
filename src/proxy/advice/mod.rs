//! Advice from real traffic: what keeps Foresail from helping a site, and the cure.
//!
//! It is drawn from a sample of page views, taken in batches. Between two batches a request only
//! reads an atomic. During a batch, a request that finds the sample locked is left out of it.

mod finding;
mod sample;
mod wording;

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;

use crate::time::Timestamp;
use finding::{Finding, Topic};
use sample::Sample;
pub use wording::why_unstorable;

/// The page views in a batch. After each batch the sample is judged, and sampling rests.
const BATCH: u32 = 20;
const REST: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Advice {
    /// In microseconds since the epoch.
    resting_until: AtomicU64,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    sample: Sample,
    batch: u32,
    findings: Vec<Finding>,
    logged: Vec<Topic>,
}

impl Advice {
    pub fn findings(&self) -> Vec<Finding> {
        self.state.lock().findings.clone()
    }

    pub fn is_resting(&self, now: Timestamp) -> bool {
        now.micros() < self.resting_until.load(Ordering::Relaxed)
    }

    /// Has `add` put one view in the sample, and `judge` the sample if that ends a batch. Each
    /// topic is logged the first time that it is found.
    pub fn sample(
        &self,
        site: &str,
        add: impl FnOnce(&mut Sample),
        judge: impl FnOnce(&mut Sample) -> Vec<Finding>,
    ) {
        let Some(mut state) = self.state.try_lock() else {
            return;
        };
        let state = &mut *state;
        add(&mut state.sample);
        state.batch = (state.batch + 1) % BATCH;
        if state.batch > 0 {
            return;
        }
        let until = Timestamp::now() + REST;
        self.resting_until.store(until.micros(), Ordering::Relaxed);
        state.findings = judge(&mut state.sample);
        for finding in &state.findings {
            if !state.logged.contains(&finding.topic) {
                state.logged.push(finding.topic);
                let yaml = finding.yaml.as_ref().map(|yaml| format!(" `{yaml}`"));
                let Finding { problem, cure, .. } = finding;
                log::warn!("site {site}: {problem} {cure}{}", yaml.unwrap_or_default());
            }
        }
    }
}
