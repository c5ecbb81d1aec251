//! The figures of the status page.

use serde_json::{Value, json};
use strum::IntoEnumIterator;

use super::Admin;
use super::history::Point;
use crate::cache::rooms::Room;
use crate::metrics::ByLabel;
use crate::origin::Spender;
use crate::planner::Limit;
use crate::prefetch::Cause;
use crate::proxy::{HintStage, Outcome, Site};

impl Admin {
    /// The status of the site with this name, or else of the first site.
    pub(super) fn status(&self, name: Option<&str>) -> Option<Value> {
        let live = self.proxy.live();
        let named = live.sites.iter().find(|site| Some(&*site.name) == name);
        let site = named.or(live.sites.iter().next())?;
        let (metrics, label) = (&self.metrics, [&*site.name]);
        let Point { time, all, pages } = self.point(&site.name);
        let fetches = ByLabel::<Cause>::new(&metrics.origin_fetches, &site.name);
        let limits = ByLabel::<Limit, _>::new(&metrics.limit, &site.name);
        let limit = Limit::iter().find(|limit| limits.get(*limit).get() == 1);
        let time_saved = metrics.time_saved.with_label_values(&label).get()
            - metrics.time_lost.with_label_values(&label).get();
        let seconds = ByLabel::<Spender, _>::new(&metrics.origin_seconds, &site.name);
        let origin_seconds: Value = Spender::iter()
            .map(|spender| (<&str>::from(spender), seconds.get(spender).get()))
            .collect();
        let history = self.series(&site.name, |Point { time, all, .. }| {
            (*time, all.waits, all.plain_waits)
        });
        let page_history = self.series(&site.name, |Point { time, pages, .. }| {
            (*time, pages.waits, pages.plain_waits, pages.stale_waits)
        });
        Some(json!({
            "version": env!("CARGO_PKG_VERSION"),
            "now": time,
            "sites": live.sites.iter().map(|site| &site.name).collect::<Vec<_>>(),
            "site": site.name,
            "requests": site.requests.total(),
            "errors": site.requests.get(Outcome::Error).get(),
            "outcomes": counts(&site.requests),
            "bypasses": counts(&site.bypasses),
            "hints": site.config.gives_hints().then(|| counts::<HintStage>(&site.hints)),
            "hints_resting": site.hint_usage.lock().is_poor(),
            "answers": all.answers,
            "stale_answers": all.stale_answers,
            "waits": all.waits,
            "stale_waits": all.stale_waits,
            "plain_waits": all.plain_waits,
            "pages": pages,
            "origin_fetches": fetches.total(),
            "warm_fetches": fetches.get(Cause::Warm).get(),
            "warming": self.warming_status(site),
            "origin_seconds": origin_seconds,
            "crawlers_turned_away": metrics.crawlers_turned_away.with_label_values(&label).get(),
            "time_saved_seconds": time_saved,
            "prefetches": fetches.get(Cause::Prefetch).get(),
            "prefetches_used": metrics.prefetches_used.with_label_values(&label).get(),
            "limit": limit.map(<&str>::from),
            "cache": {
                "size": metrics.cache_capacity.get(),
                "waiting": self.store.bytes(Room::Waiting),
                "weighing": self.store.bytes(Room::Weighing),
                "warming": self.store.bytes(Room::Warming(Default::default())),
                "crawled": self.store.bytes(Room::Crawled),
            },
            "disk": (metrics.disk_capacity.get() > 0).then(|| json!({
                "size": metrics.disk_capacity.get(),
                "bytes": metrics.disk_bytes.get(),
                "copies": metrics.disk_copies.get(),
                "reads": metrics.disk_events.with_label_values(&["read"]).get(),
                "writable": metrics.disk_writable.get() == 1,
            })),
            "backends": self.backends(site),
            "advice": site.advice.findings(),
            "history": history,
            "page_history": page_history,
        }))
    }

    fn backends(&self, site: &Site) -> Vec<Value> {
        let describe = |(index, name): (usize, String)| {
            let backend = self.metrics.backend(&site.name, &name);
            let answers = backend.duration.get_sample_count();
            json!({
                "name": name,
                "up": backend.up.get() == 1,
                "workers": backend.workers.get(),
                "workers_estimated": !site.pool.knows_workers(index),
                "idle": backend.idle.get(),
                "requests": backend.requests.get(),
                "errors": backend.errors.get(),
                "server_errors": backend.server_errors.get(),
                "mean_seconds": (answers > 0).then(|| backend.duration.get_sample_sum() / answers as f64),
            })
        };
        let names = site.config.backends.iter().map(|backend| backend.name());
        names.enumerate().map(describe).collect()
    }
}

/// A counter's values by their label.
fn counts<L: IntoEnumIterator + Into<&'static str> + PartialEq + Copy>(
    series: &ByLabel<L>,
) -> Value {
    L::iter()
        .map(|label| (label.into(), series.get(label).get()))
        .collect()
}
