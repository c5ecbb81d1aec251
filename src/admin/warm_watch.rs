//! Follows each warmed site, for the status page and for advice.

use std::collections::HashMap;
use std::sync::Weak;
use std::time::Duration;

use serde_json::{Value, json};
use tokio::time::MissedTickBehavior;

use super::Admin;
use crate::metrics::ByLabel;
use crate::prefetch::{Cause, WarmReport};
use crate::proxy::{Site, WarmingLimits, WarmingReading, WarmingTrend};
use crate::time::Timestamp;

const INTERVAL: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Watch {
    report: WarmReport,
    trend: WarmingTrend,
}

/// By the site's serial number, so that a reload leaves no trend from the old settings.
pub type Watches = HashMap<usize, Watch>;

/// This runs until the admin port closes.
pub async fn keep_watch(admin: Weak<Admin>) {
    let mut clock = tokio::time::interval(INTERVAL);
    clock.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        clock.tick().await;
        let Some(admin) = admin.upgrade() else {
            return;
        };
        let live = admin.proxy.live();
        let is_live = |serial: usize| live.sites.iter().any(|site| site.serial == serial);
        admin.watches.lock().retain(|serial, _| is_live(*serial));
        for site in live.sites.iter().filter(|site| site.config.warms()) {
            if let Some(report) = admin.proxy.observer.warm(site.id, false).await.flatten() {
                admin.take_report(site, report);
            }
        }
    }
}

impl Admin {
    fn take_report(&self, site: &Site, report: WarmReport) {
        let (metrics, label) = (&self.metrics, [&*site.name]);
        let fetches = ByLabel::<Cause>::new(&metrics.origin_fetches, &site.name);
        let mut watches = self.watches.lock();
        let watch = watches.entry(site.serial).or_default();
        watch.trend.add(WarmingReading {
            at: Timestamp::now(),
            progress: report.progress,
            seconds: metrics.warm_seconds.with_label_values(&label).get(),
            fetches: fetches.get(Cause::Warm).get(),
        });
        watch.report = report;
        let limits = WarmingLimits {
            settings: &site.config.warm,
            own_workers: self.warm_budget(site),
            origin_workers: site.pool.load().workers,
            cache_size: metrics.cache_capacity.get() as u64,
        };
        (site.advice).review_warming(&site.name, &mut watch.trend, &limits);
    }

    fn warm_budget(&self, site: &Site) -> f64 {
        (self.metrics.warm_budget.with_label_values(&[&*site.name])).get()
    }

    /// The learner's last report, with what warming costs. It is `None` if the site is not warmed.
    pub(super) fn warming_status(&self, site: &Site) -> Option<Value> {
        site.config.warms().then(|| {
            let mut watches = self.watches.lock();
            let watch = watches.entry(site.serial).or_default();
            let (workers, rate) = watch.trend.rates().unzip();
            let mut status = json!(watch.report);
            status["site"] = json!(site.name);
            status["budget_workers"] = json!(self.warm_budget(site));
            status["spent_workers"] = json!(workers);
            status["fetches_per_second"] = json!(rate);
            status
        })
    }
}
