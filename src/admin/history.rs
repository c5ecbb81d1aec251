//! The recent past of each site's waits, for the status page's chart.

use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, Weak};
use std::time::Duration;

use tokio::time::MissedTickBehavior;

use super::Admin;
use super::waits::Waits;
use crate::observation::Kind;
use crate::time::Timestamp;

/// Seconds between points, for five minutes, an hour and a day.
const STEPS: [u64; 3] = [2, 24, 576];
const POINTS: usize = 151;

/// The counts from start-up until one time.
#[derive(Clone, Copy)]
pub struct Point {
    /// In seconds since the epoch.
    pub time: f64,
    pub all: Waits,
    pub pages: Waits,
}

/// Each site has one series of points for each step.
pub type History = HashMap<Arc<str>, [VecDeque<Point>; STEPS.len()]>;

/// This runs until the admin port closes.
pub async fn keep_history(admin: Weak<Admin>) {
    let mut clock = tokio::time::interval(Duration::from_secs(STEPS[0]));
    clock.set_missed_tick_behavior(MissedTickBehavior::Delay);
    for seconds in (0..).map(|tick: u64| tick * STEPS[0]) {
        clock.tick().await;
        let Some(admin) = admin.upgrade() else {
            return;
        };
        let (live, mut history) = (admin.proxy.live(), admin.history.lock());
        history.retain(|name, _| live.sites.iter().any(|site| site.name == *name));
        for site in live.sites.iter() {
            let now = admin.point(&site.name);
            let runs = history.entry(Arc::clone(&site.name)).or_default();
            for (run, step) in runs.iter_mut().zip(STEPS) {
                if run.len() == POINTS && seconds % step == 0 {
                    run.pop_front();
                }
                if run.is_empty() || seconds % step == 0 {
                    run.push_back(now);
                }
            }
        }
    }
}

impl Admin {
    pub(super) fn point(&self, site: &str) -> Point {
        Point {
            time: (Timestamp::now().micros() / 1000) as f64 / 1000.0,
            all: Waits::of(&self.metrics, site, |_| true),
            pages: Waits::of(&self.metrics, site, |kind| kind == Kind::Page),
        }
    }

    /// Each of a site's series, with every point as `shown` gives it.
    pub(super) fn series<T>(&self, site: &str, shown: fn(&Point) -> T) -> [Vec<T>; STEPS.len()] {
        let history = self.history.lock();
        let show = |run: &VecDeque<Point>| run.iter().map(shown).collect();
        (history.get(site)).map_or_else(Default::default, |runs| runs.each_ref().map(show))
    }
}
