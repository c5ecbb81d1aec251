//! Advice from real traffic: what keeps Foresail from helping a site, and the cure.
//!
//! It is drawn from a sample of page views, taken in batches. Between two batches a request only
//! reads an atomic. During a batch, a request that finds the sample locked is left out of it.
//! Advice on warming's limits needs no visitor, and is drawn from the learner's reports.

mod crowd;
mod finding;
mod landings;
mod sample;
mod warming;
mod wording;

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use http::HeaderMap;
use parking_lot::Mutex;

use crate::cache::{Unstorable, cookies};
use crate::config::{Written, printable};
use crate::time::Timestamp;
use finding::{Change, Finding, Topic};
pub use sample::Circumstances;
use sample::{MAX_NAME_BYTES, Sample};
pub use warming::{WarmingLimits, WarmingReading, WarmingTrend};
pub use wording::why_unstorable;

/// The page views in a batch. After each batch the sample is judged, and sampling rests.
const BATCH: u32 = 20;
const REST: Duration = Duration::from_secs(1);

pub struct Advice {
    /// In microseconds since the epoch.
    resting_until: AtomicU64,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    sample: Sample,
    batch: u32,
    on_views: Vec<Finding>,
    on_warming: Vec<Finding>,
    logged: Vec<Topic>,
    /// The file's top level, and its part for the site.
    top_level: Written,
    site: Written,
}

impl State {
    /// Where two findings give a size for the cache, the one for the whole site is kept.
    fn findings(&self) -> Vec<Finding> {
        let lacks_room = (self.on_warming.iter()).any(|found| found.topic == Topic::NoRoomToWarm);
        let all = self.on_views.iter().chain(&self.on_warming);
        let kept = all.filter(|found| !(lacks_room && found.topic == Topic::SmallCache));
        let kept: Vec<_> = kept.collect();
        kept.iter()
            .map(|finding| self.with_yaml(finding, &kept))
            .collect()
    }

    /// A key may stand only once, so its line has what the file has there and what `all` advise.
    fn with_yaml(&self, finding: &Finding, all: &[&Finding]) -> Finding {
        let mut finding = finding.clone();
        if let Some(Change {
            is_top_level, key, ..
        }) = finding.change
        {
            let written = if is_top_level {
                &self.top_level
            } else {
                &self.site
            };
            let changes = all.iter().filter_map(|each| each.change.as_ref());
            let changes =
                changes.filter(|each| (each.is_top_level, each.key) == (is_top_level, key));
            finding.yaml = Some(written.amended(key, changes.map(|change| &change.value)));
            if written.has(key) {
                finding.cure = format!(
                    "{}, in place of the present `{key}`:",
                    finding.cure.trim_end_matches(':')
                );
            }
        }
        finding
    }

    /// Each topic is logged the first time that it is found.
    fn log_new(&mut self, site: &str) {
        for finding in self.findings() {
            if !self.logged.contains(&finding.topic) {
                self.logged.push(finding.topic);
                let yaml = finding
                    .yaml
                    .as_ref()
                    .map(|yaml| format!(" `{}`", printable(yaml)));
                let Finding { problem, cure, .. } = finding;
                log::warn!("site {site}: {problem} {cure}{}", yaml.unwrap_or_default());
            }
        }
    }
}

impl Advice {
    pub fn new(top_level: Written, site: Written) -> Self {
        Self {
            resting_until: AtomicU64::new(0),
            state: Mutex::new(State {
                top_level,
                site,
                ..State::default()
            }),
        }
    }

    /// Notes all that keeps a page out of the cache, of which `first` was met first.
    pub fn note_blockers(&self, first: Unstorable, all: Vec<Unstorable>) {
        if let Some(mut state) = self.state.try_lock() {
            state.sample.blockers.insert(first, all);
        }
    }

    /// Notes the `HttpOnly` cookies that a response sets. Every response is looked at, since a
    /// session's cookie is set only once.
    pub fn note_cookies(&self, response: &HeaderMap) {
        for cookie in cookies::set_by(response).flatten() {
            if cookie.http_only() == Some(true) && cookie.name().len() <= MAX_NAME_BYTES {
                self.state
                    .lock()
                    .sample
                    .http_only
                    .insert(cookie.name().into(), ());
            }
        }
    }

    pub fn findings(&self) -> Vec<Finding> {
        self.state.lock().findings()
    }

    pub fn is_resting(&self, now: Timestamp) -> bool {
        now.micros() < self.resting_until.load(Ordering::Relaxed)
    }

    /// Has `add` put one view in the sample, and `judge` the sample if that ends a batch.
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
        state.on_views = judge(&mut state.sample);
        state.log_new(site);
    }

    pub fn review_warming(&self, site: &str, trend: &mut WarmingTrend, limits: &WarmingLimits) {
        let findings = trend.judge(limits);
        let mut state = self.state.lock();
        state.on_warming = findings;
        state.log_new(site);
    }
}
