//! The figures of the status page, with the recent past of each site's waits.

use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, Weak};
use std::time::Duration;

use serde_json::{Value, json};
use strum::IntoEnumIterator;
use tokio::time::MissedTickBehavior;

use super::Admin;
use crate::cache::rooms::Room;
use crate::metrics::{ByLabel, Metrics};
use crate::observation::Kind;
use crate::planner::Limit;
use crate::prefetch::Cause;
use crate::proxy::{Outcome, Site};
use crate::time::Timestamp;

/// Seconds between points, for five minutes, an hour and a day.
const STEPS: [u64; 3] = [2, 24, 576];
const POINTS: usize = 151;

/// A time in seconds since the epoch, the waits until then, and a plain cache's waits.
type Point = (f64, u64, u64);

/// Each site has one series of points for each step.
pub type History = HashMap<Arc<str>, [VecDeque<Point>; STEPS.len()]>;

fn point(metrics: &Metrics, site: &str) -> Point {
    let total = |metric| ByLabel::<Kind>::new(metric, site).total();
    let now = (Timestamp::now().micros() / 1000) as f64 / 1000.0;
    (now, total(&metrics.waits), total(&metrics.plain_waits))
}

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
            let now = point(&admin.metrics, &site.name);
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
    /// The status of the site with this name, or else of the first site.
    pub(super) fn status(&self, name: Option<&str>) -> Option<Value> {
        let live = self.proxy.live();
        let named = live.sites.iter().find(|site| Some(&*site.name) == name);
        let site = named.or(live.sites.iter().next())?;
        let (metrics, label) = (&self.metrics, [&*site.name]);
        let (now, waits, plain_waits) = point(metrics, &site.name);
        let fetches = ByLabel::<Cause>::new(&metrics.origin_fetches, &site.name);
        let limits = ByLabel::<Limit, _>::new(&metrics.limit, &site.name);
        let limit = Limit::iter().find(|limit| limits.get(*limit).get() == 1);
        let time_saved = metrics.time_saved.with_label_values(&label).get()
            - metrics.time_lost.with_label_values(&label).get();
        let history = self.history.lock().get(&site.name).cloned();
        Some(json!({
            "version": env!("CARGO_PKG_VERSION"),
            "now": now,
            "sites": live.sites.iter().map(|site| &site.name).collect::<Vec<_>>(),
            "site": site.name,
            "requests": site.requests.total(),
            "errors": site.requests.get(Outcome::Error).get(),
            "waits": waits,
            "plain_waits": plain_waits,
            "origin_fetches": fetches.total(),
            "time_saved_seconds": time_saved,
            "prefetches": fetches.get(Cause::Prefetch).get(),
            "prefetches_used": metrics.prefetches_used.with_label_values(&label).get(),
            "limit": limit.map(<&str>::from),
            "cache": {
                "size": metrics.cache_capacity.get(),
                "waiting": self.store.bytes(Room::Waiting),
                "weighing": self.store.bytes(Room::Weighing),
            },
            "backends": self.backends(site),
            "advice": site.advice.findings(),
            "history": history.unwrap_or_default(),
        }))
    }

    fn backends(&self, site: &Site) -> Vec<Value> {
        let describe = |name: String| {
            let backend = self.metrics.backend(&site.name, &name);
            let answers = backend.duration.get_sample_count();
            json!({
                "name": name,
                "up": backend.up.get() == 1,
                "workers": backend.workers.get(),
                "idle": backend.idle.get(),
                "requests": backend.requests.get(),
                "errors": backend.errors.get(),
                "server_errors": backend.server_errors.get(),
                "mean_seconds": (answers > 0).then(|| backend.duration.get_sample_sum() / answers as f64),
            })
        };
        let names = site.config.backends.iter().map(|backend| backend.name());
        names.map(describe).collect()
    }
}
