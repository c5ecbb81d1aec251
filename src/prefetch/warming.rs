//! The learner's part in warming: it gives turns to pages and sitemaps, and reports how far they are.

use std::time::Duration;

use prometheus::{Counter, Gauge, IntGauge};
use serde::{Deserialize, Serialize};
use tokio::sync::{oneshot, watch};
use tokio_util::task::AbortOnDropHandle;

use super::site::Site;
use crate::fleet::Members;
use crate::metrics::Metrics;
use crate::origin::Spender;
use crate::origin::{Lease, mard};
use crate::planner::Progress;
use crate::target::Target;
use crate::time::Timestamp;

/// After a request for a sitemap, pages get this many times its cost before the next one: in a
/// round that has just begun, and in a routine reading.
const PAGES_TURN: (u32, u32) = (1, 3);
/// The gauges take a pass over all URLs, so the time between two updates grows with their number.
const REPORT_PAUSE_PER_PAGE: Duration = Duration::from_micros(20);

/// The fields are documented in `docs/warming.md`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct WarmReport {
    pub site: String,
    #[serde(flatten)]
    pub progress: Progress,
    pub reading_sitemaps: bool,
    pub sitemap_urls: usize,
    pub sitemap_problems: Vec<String>,
    pub done: bool,
}

pub struct SiteWarming {
    /// The number of the current round, which the reader of sitemaps watches.
    round: watch::Sender<u64>,
    /// The last round whose sitemaps have been read, and what that found.
    round_read: u64,
    sitemap_urls: usize,
    sitemap_problems: Vec<String>,
    pub reader: Option<AbortOnDropHandle<()>>,
    /// The reader's wish for a worker.
    wanted: Option<(Target, oneshot::Sender<Lease>)>,
    next_read: Timestamp,
    /// The fleet's nodes and a rough size of the site, when its clusters were last dealt.
    deal: Option<(Members, usize, u32)>,
    next_report: Timestamp,
    metrics: WarmMetrics,
}

struct WarmMetrics {
    budget: Gauge,
    seconds: Counter,
    known: IntGauge,
    fresh: IntGauge,
    sitemap_urls: IntGauge,
    sitemap_problems: IntGauge,
}

impl SiteWarming {
    /// A site that is not warmed has one too, so that its series exist, at zero.
    pub fn new(metrics: &Metrics, site: &str) -> Self {
        let metrics = WarmMetrics {
            budget: metrics.warm_budget.with_label_values(&[site]),
            seconds: metrics.warm_seconds.with_label_values(&[site]),
            known: metrics.warm_known.with_label_values(&[site]),
            fresh: metrics.warm_fresh.with_label_values(&[site]),
            sitemap_urls: metrics.sitemap_urls.with_label_values(&[site]),
            sitemap_problems: metrics.sitemap_problems.with_label_values(&[site]),
        };
        Self {
            round: watch::Sender::new(1),
            round_read: 0,
            sitemap_urls: 0,
            sitemap_problems: Vec::new(),
            reader: None,
            wanted: None,
            next_read: Timestamp::default(),
            deal: None,
            next_report: Timestamp::default(),
            metrics,
        }
    }

    pub fn rounds(&self) -> watch::Receiver<u64> {
        self.round.subscribe()
    }

    fn is_reading(&self) -> bool {
        self.reader.is_some() && self.round_read < *self.round.borrow()
    }

    /// The answer comes when the budget and the origin allow a request.
    pub fn ask_for_turn(&mut self, target: Target) -> oneshot::Receiver<Lease> {
        let (reply, turn) = oneshot::channel();
        self.wanted = Some((target, reply));
        turn
    }

    pub fn sitemaps_read(&mut self, round: u64, urls: usize, problems: Vec<String>) {
        (self.round_read, self.sitemap_urls, self.sitemap_problems) = (round, urls, problems);
        self.next_report = Timestamp::default();
    }
}

impl Site {
    /// When there may be something to start.
    pub(super) fn next_warming(&self) -> Option<Timestamp> {
        let read = self.warming.wanted.as_ref().map(|_| self.warming.next_read);
        read.into_iter().chain(self.planner.next_warming()).min()
    }

    /// Starts what the budget allows. Predicted clicks must have had their turn before this.
    pub(super) fn warm(&mut self, now: Timestamp) {
        self.lend_to_reader(now);
        while let Some(mut warming) = self.planner.warming()
            && self.pool.has_spare()
            && let Some(plan) = warming.next(now, &self.view)
        {
            if !self.launch(plan) {
                break;
            }
        }
    }

    fn lend_to_reader(&mut self, now: Timestamp) {
        if let Some((target, _)) = &self.warming.wanted
            && now >= self.warming.next_read
            && let Some(mut warming) = self.planner.warming()
            && warming.may_read(now)
            && let Some(lease) = self.pool.lease_spare(target, Spender::Warm)
            && let Some((_, reply)) = self.warming.wanted.take()
            && reply.send(lease).is_ok()
        {
            warming.begin_read();
        }
    }

    pub(super) fn end_read(&mut self, spent: Duration) {
        let (now, (hurried, routine)) = (Timestamp::now(), PAGES_TURN);
        if let Some(mut warming) = self.planner.warming() {
            let times = if self.warming.is_reading() {
                hurried
            } else {
                routine
            };
            self.warming.next_read = now + warming.end_read(now, spent).saturating_mul(times);
        }
    }

    /// Returns `None` if the site is not warmed.
    pub(super) fn begin_round(&mut self) -> Option<WarmReport> {
        self.planner.warming()?.begin_round(Timestamp::now());
        self.warming.round.send_modify(|round| *round += 1);
        self.warming.next_read = Timestamp::default();
        self.warm_report()
    }

    /// Also brings the gauges up to date.
    pub(super) fn warm_report(&mut self) -> Option<WarmReport> {
        let (now, own) = (Timestamp::now(), &mut self.warming);
        let progress = self.planner.warming().map(|mut w| w.progress(now));
        let shown = progress.unwrap_or_default();
        own.metrics.known.set(shown.known_pages as i64);
        own.metrics.fresh.set(shown.fresh_pages as i64);
        own.metrics.sitemap_urls.set(own.sitemap_urls as i64);
        (own.metrics.sitemap_problems).set(own.sitemap_problems.len() as i64);
        own.next_report = now + REPORT_PAUSE_PER_PAGE * shown.known_pages as u32;
        progress.map(|progress| WarmReport {
            site: self.config.name.clone(),
            progress,
            reading_sitemaps: own.is_reading(),
            sitemap_urls: own.sitemap_urls,
            sitemap_problems: own.sitemap_problems.clone(),
            done: !own.is_reading() && (progress.pending == 0 || progress.over_budget),
        })
    }

    pub(super) fn tick_warming(&mut self, now: Timestamp) {
        if now >= self.warming.next_report {
            self.warm_report();
        }
        let nodes = self.deal_clusters();
        let spent = self.planner.warming().map(|mut w| w.take_spent());
        let metrics = &self.warming.metrics;
        (metrics.seconds).inc_by(spent.unwrap_or_default().as_secs_f64());
        (metrics.budget).set(spent.map_or(0.0, |_| self.config.warm.workers / f64::from(nodes)));
    }

    /// Deals the clusters among a fleet's nodes, as MARD does among backends. Returns how many
    /// nodes share the budget.
    fn deal_clusters(&mut self) -> u32 {
        let Some(fleet) = self.fleet.as_ref().filter(|_| self.config.warms()) else {
            return 1;
        };
        let (members, clusters) = (fleet.members(), self.planner.clusters());
        let nodes = members.expected;
        let size = clusters.total().max(1).ilog2();
        let deal = Some((members.clone(), clusters.sizes().count(), size));
        if let Some(mut warming) = self.planner.warming().filter(|_| deal != self.warming.deal) {
            let names: Vec<String> = members.ids.iter().map(u64::to_string).collect();
            let is_ours = move |target: &Target| {
                let affinity = mard::affinity(&clusters, names.len(), target);
                mard::preference(affinity, names.iter().map(|name| (&**name, 1)))[0] == 0
            };
            warming.share(nodes, Box::new(is_ours));
            self.warming.deal = deal;
        }
        nodes
    }
}
