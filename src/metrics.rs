//! Every metric, declared once with its documentation.
//!
//! Labels come from closed sets, plus site and backend. All series exist from start-up.

use std::marker::PhantomData;

use prometheus::core::{Collector, MetricVec, MetricVecBuilder};
use prometheus::{
    CounterVec, Gauge, GaugeVec, Histogram, HistogramOpts, HistogramVec, IntCounter, IntCounterVec,
    IntGauge, IntGaugeVec, Opts, Registry, Result, TextEncoder,
};
use strum::IntoEnumIterator;

/// In seconds. Prometheus interpolates a quantile within its bucket, so from 25 ms to a minute no
/// bound is more than half again the one before it.
const LATENCY_BUCKETS: &[f64] = &[
    0.001, 0.0025, 0.005, 0.01, 0.015, 0.025, 0.035, 0.05, 0.075, 0.1, 0.15, 0.2, 0.25, 0.35, 0.5,
    0.75, 1.0, 1.5, 2.0, 2.5, 3.0, 4.0, 5.0, 7.5, 10.0, 15.0, 20.0, 30.0, 45.0, 60.0, 120.0,
];

macro_rules! declare {
    ($($(#[$attribute:meta])* $field:ident: $kind:ty = $name:literal [$($label:literal),*] $help:literal,)*) => {
        pub struct Metrics {
            registry: Registry,
            $($(#[$attribute])* pub $field: $kind,)*
        }

        impl Metrics {
            pub fn new() -> Result<Self> {
                let registry = Registry::new();
                #[cfg(target_os = "linux")]
                registry.register(Box::new(prometheus::process_collector::ProcessCollector::new(
                    std::process::id() as _,
                    "foresail",
                )))?;
                $(
                    let opts = Opts::new(concat!("foresail_", $name), $help);
                    let $field = <$kind as Create>::create(opts, &[$($label),*])?;
                    registry.register(Box::new($field.clone()))?;
                )*
                Ok(Self { registry, $($field,)* })
            }
        }
    };
}

declare! {
    requests: IntCounterVec = "requests_total" ["site", "outcome"]
        "Requests from visitors, by how they were answered.",
    bypasses: IntCounterVec = "bypasses_total" ["site", "reason"]
        "Requests that the cache could not answer or keep the answer to, by the reason.",
    request_duration: HistogramVec = "request_duration_seconds" ["site", "outcome"]
        "Time from a request's head to the end of its response.",
    requests_in_flight: IntGauge = "requests_in_flight" []
        "Requests from visitors that are being answered, or still being fetched for.",
    refused: IntCounter = "requests_refused_total" []
        "Requests refused before a site was chosen: malformed, past a limit, or for an unknown host.",
    waits: IntCounterVec = "waits_total" ["site", "kind"]
        "Cacheable requests from people that waited for the origin, or got a stale copy instead.",
    stale_waits: IntCounterVec = "stale_waits_total" ["site", "kind"]
        "Those of the waits that got a stale copy instead.",
    answers: IntCounterVec = "answers_total" ["site", "kind"]
        "Cacheable requests from people. Past about 1,000 hits a second, it is estimated from a sample.",
    stale_answers: IntCounterVec = "stale_answers_total" ["site", "kind"]
        "Those of the answers that were a stale copy.",
    plain_waits: IntCounterVec = "plain_waits_total" ["site", "kind"]
        "Waits that a plain cache of the same size would have had, by the shadow cache.",
    origin_fetches: IntCounterVec = "origin_fetches_total" ["site", "cause"]
        "Cacheable fetches for people, and all prefetches and warming, that reached the origin.",
    waits_removed: GaugeVec = "waits_removed_ratio" ["site"]
        "One minus waits over the plain cache's waits, since start-up.",
    origin_load: GaugeVec = "origin_load_ratio" ["site"]
        "Origin fetches, warming's among them, over the plain cache's, since start-up.",
    time_saved: CounterVec = "time_saved_seconds_total" ["site"]
        "The origin's time for the requests that would have waited behind a plain cache, and did not.",
    time_lost: CounterVec = "time_lost_seconds_total" ["site"]
        "The origin's time for the requests that waited, and would not have behind a plain cache.",
    unstorable: IntCounterVec = "unstorable_total" ["site", "reason"]
        "Responses to anonymous requests that could not be stored.",
    purged: IntCounterVec = "purged_total" ["site"]
        "Copies dropped or expired by a purge or an unsafe request.",
    connections: IntGauge = "connections" []
        "Open connections from visitors.",
    last_reload_ok: IntGauge = "last_reload_ok" []
        "0 if the last reload was refused, and the old configuration is still running.",
    access_log_dropped: IntCounter = "access_log_dropped_total" []
        "Lines of the access log that were lost because the disk was slow or full.",
    cache_bytes: IntGaugeVec = "cache_bytes" ["room"]
        "Bytes in each room of the cache.",
    cache_capacity: IntGauge = "cache_capacity_bytes" []
        "The bound on all rooms together.",
    disk_bytes: IntGauge = "disk_bytes" []
        "Bytes in the disk cache's files, as far as its index has been loaded.",
    disk_capacity: IntGauge = "disk_capacity_bytes" []
        "`cache.disk.size`, or 0 without a disk cache.",
    disk_copies: IntGauge = "disk_copies" []
        "Copies in the disk cache, as far as its index has been loaded.",
    disk_writable: IntGauge = "disk_writable" []
        "1 if the disk cache is open, and its last write succeeded.",
    disk_events: IntCounterVec = "disk_events_total" ["event"]
        "Copies that the disk cache gave to visitors, wrote, evicted, skipped or found damaged, and its failures.",
    waiting_limit: IntGauge = "waiting_room_limit_bytes" []
        "The size that the waiting room has given itself.",
    prefetches: IntCounterVec = "prefetches_total" ["site", "outcome"]
        "Planned prefetches, by how they ended.",
    prefetches_used: IntCounterVec = "prefetches_used_total" ["site"]
        "Prefetched copies that an anonymous request used.",
    prefetches_wasted: IntCounterVec = "prefetches_wasted_total" ["site"]
        "Prefetched copies whose lifetime ended without such a use.",
    predictions: IntCounterVec = "predictions_total" ["site", "predictor"]
        "Copies prefetched on a predictor's word. `blend` is split into `clicks`, `assets` and `refresh`.",
    predictions_right: IntCounterVec = "predictions_right_total" ["site", "predictor"]
        "Those of them that were used.",
    prefetches_skipped: IntCounterVec = "prefetches_skipped_total" ["site", "reason"]
        "Candidates that were not prefetched.",
    prefetches_in_flight: IntGaugeVec = "prefetches_in_flight" ["site"]
        "Prefetches under way, those for warming among them.",
    prefetches_queued: IntGaugeVec = "prefetches_queued" ["site"]
        "Candidates waiting for budget or an idle worker.",
    budget: GaugeVec = "budget_tokens" ["site"]
        "Origin fetches that the budget allows now. Every node of a fleet reports the whole budget.",
    threshold: GaugeVec = "prefetch_threshold" ["site"]
        "The probability that ARC, or `prefetch.threshold`, asks of a candidate.",
    limit: IntGaugeVec = "prefetch_limit" ["site", "limit"]
        "1 for the limit that holds prefetching back most.",
    warm_budget: GaugeVec = "warm_budget_workers" ["site"]
        "This node's share of `warm.workers`, or 0 if the site is not warmed.",
    warm_seconds: CounterVec = "warm_seconds_total" ["site"]
        "The origin's time that warming has spent, sitemaps included.",
    warm_known: IntGaugeVec = "warm_known_pages" ["site"]
        "Pages that warming knows and may fetch.",
    warm_fresh: IntGaugeVec = "warm_fresh_pages" ["site"]
        "Those of them that have a fresh copy on this node.",
    sitemap_urls: IntGaugeVec = "sitemap_urls" ["site"]
        "URLs of the site that its sitemaps list.",
    sitemap_problems: IntGaugeVec = "sitemap_problems" ["site"]
        "Sitemaps that could not be read in full last time.",
    hints: IntCounterVec = "hints_total" ["site", "stage"]
        "Pages named to browsers, then fetched on such a hint or declined, then opened.",
    hint_bytes: IntCounterVec = "hint_bytes_total" ["site"]
        "Bytes of the pages that browsers fetched on a hint.",
    model_urls: IntGaugeVec = "model_urls" ["site"]
        "URLs that the model knows.",
    model_links: IntGaugeVec = "model_links" ["site"]
        "Links that the model knows.",
    model_visits: IntGaugeVec = "model_visits" ["site"]
        "Visits under way.",
    learner_backlog: IntGauge = "learner_backlog" []
        "Observations that the learner has yet to finish with.",
    sampled: Gauge = "learner_sampled_ratio" []
        "The share of visitors whose hits are observed: below 1 past about 1,000 hits a second.",
    quick_hits: IntCounter = "quick_hits_total" []
        "Hits answered on the fast path, without a Pingora session.",
    #[expect(dead_code, reason = "nothing counts it")]
    quick_passes: IntCounter = "quick_passes_total" []
        "Always 0. It is kept so that queries that name it go on working.",
    observations_shed: IntCounter = "observations_shed_total" []
        "Observations dropped because the learner was behind.",
    backend_requests: IntCounterVec = "backend_requests_total" ["site", "backend"]
        "Requests sent to a backend, or attempted.",
    backend_errors: IntCounterVec = "backend_errors_total" ["site", "backend"]
        "Requests that a backend did not answer in full.",
    backend_server_errors: IntCounterVec = "backend_5xx_total" ["site", "backend"]
        "Responses from a backend with a status from 500 to 599.",
    backend_in_flight: IntGaugeVec = "backend_in_flight" ["site", "backend"]
        "Requests that a backend is working on.",
    backend_up: IntGaugeVec = "backend_up" ["site", "backend"]
        "1 while a backend is taken to be healthy.",
    backend_workers: IntGaugeVec = "backend_workers" ["site", "backend"]
        "A backend's capacity: configured, read from its status page, or estimated.",
    backend_idle: IntGaugeVec = "backend_idle_workers" ["site", "backend"]
        "The part of that capacity which is free.",
    queued: IntGaugeVec = "visitors_queued" ["site"]
        "Requests waiting for a worker, other than crawlers'.",
    turned_away: IntCounterVec = "visitors_turned_away_total" ["site"]
        "Requests, other than crawlers', for which no worker came free; they got a stale copy or a 503.",
    crawlers_queued: IntGaugeVec = "crawlers_queued" ["site"]
        "Crawlers' requests waiting for a worker.",
    crawlers_turned_away: IntCounterVec = "crawlers_turned_away_total" ["site"]
        "Crawlers' requests for which no worker could be spared; they got a stale copy or a 503.",
    origin_seconds: CounterVec = "origin_seconds_total" ["site", "cause"]
        "The origin's time until each response began, by whom it was for.",
    limited: IntCounterVec = "limited_total" ["limit"]
        "Connections and requests refused by `limits.per_address` or `limits.upload_size`.",
    // `promtool check metrics` refuses a name with `days` as a word of its own.
    certificate_days: GaugeVec = "certificate_daysleft" ["host"]
        "Days until the certificate from ACME expires, or 0 while the host has none.",
    certificate_failing: IntGaugeVec = "certificate_failing" ["host"]
        "1 if the last attempt to get or renew the host's certificate failed.",
    backend_duration: HistogramVec = "backend_duration_seconds" ["site", "backend"]
        "Time from sending a request to the head of the backend's response.",
    fleet_configured: IntGauge = "fleet_configured" []
        "1 if `fleet.redis` is set.",
    fleet_joined: IntGauge = "fleet_joined" []
        "1 while this node is in touch with Redis, and 0 while it goes on alone.",
    fleet_nodes: IntGauge = "fleet_nodes" []
        "The nodes that this one has heard from lately, and itself.",
    fleet_copies: IntCounterVec = "fleet_copies_total" ["event"]
        "Copies that this node stored in Redis, and its lookups there by how they ended.",
    fleet_events: IntCounterVec = "fleet_news_total" ["direction"]
        "Observations and prefetches sent to the other nodes, and received from them.",
    fleet_purges: IntCounterVec = "fleet_purges_total" ["direction"]
        "Purges passed on to the other nodes, and taken from them.",
    fleet_unsent_purges: IntGauge = "fleet_unsent_purges" []
        "This node's purges that have yet to reach Redis.",
    fleet_resets: IntCounter = "fleet_resets_total" []
        "Times that this node emptied its cache because it could not catch up with the purges.",
    fleet_rankings: IntCounterVec = "fleet_rankings_total" ["source"]
        "Clusters that this node ranked, and those whose ranks it read from Redis.",
    fleet_faults: IntCounterVec = "fleet_faults_total" ["fault"]
        "Failed connections and commands, unreadable entries, and events that were dropped.",
}

trait Create: Collector + Sized {
    fn create(opts: Opts, labels: &[&str]) -> Result<Self>;
}

macro_rules! create {
    ($($kind:ty: $create:expr;)*) => {$(
        impl Create for $kind {
            fn create(opts: Opts, labels: &[&str]) -> Result<Self> {
                $create(opts, labels)
            }
        }
    )*};
}

create! {
    IntCounter: |opts, _| IntCounter::with_opts(opts);
    IntGauge: |opts, _| IntGauge::with_opts(opts);
    Gauge: |opts, _| Gauge::with_opts(opts);
    IntCounterVec: IntCounterVec::new;
    IntGaugeVec: IntGaugeVec::new;
    CounterVec: CounterVec::new;
    GaugeVec: GaugeVec::new;
    HistogramVec: |opts, labels| {
        HistogramVec::new(HistogramOpts::from(opts).buckets(LATENCY_BUCKETS.into()), labels)
    };
}

impl Metrics {
    /// In Prometheus's text format.
    pub fn render(&self) -> Result<String> {
        TextEncoder::new().encode_to_string(&self.registry.gather())
    }

    /// Removes the gauges of a backend that a reload has removed, so that they do not go stale.
    pub fn forget_backend(&self, site: &str, backend: &str) {
        for gauge in [
            &self.backend_up,
            &self.backend_workers,
            &self.backend_idle,
            &self.backend_in_flight,
        ] {
            drop(gauge.remove_label_values(&[site, backend]));
        }
    }

    pub fn backend(&self, site: &str, backend: &str) -> BackendMetrics {
        let labels = [site, backend];
        BackendMetrics {
            requests: self.backend_requests.with_label_values(&labels),
            errors: self.backend_errors.with_label_values(&labels),
            server_errors: self.backend_server_errors.with_label_values(&labels),
            in_flight: self.backend_in_flight.with_label_values(&labels),
            up: self.backend_up.with_label_values(&labels),
            workers: self.backend_workers.with_label_values(&labels),
            idle: self.backend_idle.with_label_values(&labels),
            duration: self.backend_duration.with_label_values(&labels),
        }
    }
}

pub struct BackendMetrics {
    pub requests: IntCounter,
    pub errors: IntCounter,
    pub server_errors: IntCounter,
    pub in_flight: IntGauge,
    pub up: IntGauge,
    pub workers: IntGauge,
    pub idle: IntGauge,
    pub duration: Histogram,
}

/// The series of a metric that has one label.
pub fn series<B: MetricVecBuilder>(metric: &MetricVec<B>, label: impl Into<&'static str>) -> B::M {
    metric.with_label_values(&[label.into()])
}

/// One site's series of a metric whose other label is an enum, looked up once.
pub struct ByLabel<L, M = IntCounter> {
    series: Vec<M>,
    label: PhantomData<L>,
}

impl<L: IntoEnumIterator + Into<&'static str> + PartialEq, M> ByLabel<L, M> {
    pub fn new<B: MetricVecBuilder<M = M>>(metric: &MetricVec<B>, site: &str) -> Self {
        let series = L::iter().map(|label| metric.with_label_values(&[site, label.into()]));
        Self {
            series: series.collect(),
            label: PhantomData,
        }
    }

    pub fn get(&self, label: L) -> &M {
        &self.series[L::iter().position(|each| each == label).unwrap_or(0)]
    }
}

impl<L> ByLabel<L> {
    pub fn total(&self) -> u64 {
        self.series.iter().map(IntCounter::get).sum()
    }
}

/// Holds a gauge one higher until it is dropped.
pub struct GaugeGuard(IntGauge);

impl GaugeGuard {
    pub fn new(gauge: &IntGauge) -> Self {
        gauge.inc();
        Self(gauge.clone())
    }
}

impl Drop for GaugeGuard {
    fn drop(&mut self) {
        self.0.dec();
    }
}
