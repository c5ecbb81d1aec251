//! A site as the proxy runs it, and choosing one by host.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use arc_swap::ArcSwap;
use http::HeaderName;
use prometheus::{Histogram, IntCounter};

use super::advice::Advice;
use super::hinted::HintMetrics;
use super::status::Outcome;
use crate::cache::{Key, Unstorable};
use crate::config;
use crate::metrics::{ByLabel, Metrics};
use crate::origin::Pool;
use crate::prefetch::SiteParts;
use crate::target::{IgnoredParams, host_name};

pub struct Site {
    /// By which the learner knows it. A reload keeps it for a site of the same name.
    pub id: usize,
    /// New with every reload.
    pub serial: usize,
    pub name: Arc<str>,
    pub config: Arc<config::Site>,
    pub ignored: IgnoredParams,
    pub pool: Arc<Pool>,
    /// The request headers that a prefetch repeats.
    pub variant_headers: ArcSwap<Vec<HeaderName>>,
    pub advice: Advice,
    pub requests: ByLabel<Outcome>,
    pub durations: ByLabel<Outcome, Histogram>,
    pub unstorable: ByLabel<Unstorable>,
    pub purged: IntCounter,
    pub hints: HintMetrics,
}

pub struct Sites(Vec<Arc<Site>>);

impl Site {
    /// What to scan a response with, if its links are wanted.
    pub(super) fn scan_for(&self, key: &Key) -> Option<IgnoredParams> {
        (self.config.prefetch.enabled && !key.fragment).then(|| self.ignored.clone())
    }

    /// Keeps the pool of `old`, with its counts and its queue, unless the backends have changed.
    fn new(
        config: &config::Site,
        metrics: &Metrics,
        old: Option<&Arc<Self>>,
    ) -> Result<Self, config::Error> {
        static SERIALS: AtomicUsize = AtomicUsize::new(0);
        let serial = SERIALS.fetch_add(1, Ordering::Relaxed);
        let (name, config) = (&config.name, Arc::new(config.clone()));
        let pool = match old.filter(|old| old.config.has_pool_of(&config)) {
            Some(old) => Arc::clone(&old.pool),
            None => Pool::start(&config, metrics)?,
        };
        let first_headers = || Arc::new(super::observe::NEGOTIATION.into());
        Ok(Self {
            id: old.map_or(serial, |old| old.id),
            serial,
            name: name.as_str().into(),
            ignored: IgnoredParams::new(&config.cache.ignore_params),
            pool,
            variant_headers: ArcSwap::new(
                old.map_or_else(first_headers, |old| old.variant_headers.load_full()),
            ),
            advice: Advice::default(),
            requests: ByLabel::new(&metrics.requests, name),
            durations: ByLabel::new(&metrics.request_duration, name),
            unstorable: ByLabel::new(&metrics.unstorable, name),
            hints: HintMetrics::new(metrics, name),
            purged: metrics.purged.with_label_values(&[name]),
            config,
        })
    }
}

impl Sites {
    pub fn new(
        configs: &[config::Site],
        metrics: &Metrics,
        old: Option<&Self>,
    ) -> Result<Self, config::Error> {
        let site = |config: &config::Site| {
            Site::new(config, metrics, old.and_then(|old| old.named(&config.name))).map(Arc::new)
        };
        configs.iter().map(site).collect::<Result<_, _>>().map(Self)
    }

    /// Forgets the backends that `successors` no longer have.
    pub(super) fn retire(&self, successors: &Self, metrics: &Metrics) {
        for site in &self.0 {
            let kept = successors
                .named(&site.name)
                .map_or(&[][..], |site| &site.config.backends);
            for gone in site
                .config
                .backends
                .iter()
                .filter(|old| kept.iter().all(|new| new.url != old.url))
            {
                metrics.forget_backend(&site.name, &gone.name());
            }
        }
    }

    pub fn for_learner(&self) -> Vec<SiteParts> {
        let parts = |site: &Arc<Site>| SiteParts {
            id: site.id,
            config: Arc::clone(&site.config),
            pool: Arc::clone(&site.pool),
        };
        self.0.iter().map(parts).collect()
    }

    pub(super) fn get(&self, id: usize) -> Option<&Arc<Site>> {
        self.0.iter().find(|site| site.id == id)
    }

    pub(super) fn named(&self, name: &str) -> Option<&Arc<Site>> {
        self.0.iter().find(|site| *site.name == *name)
    }

    /// The sites that an operator means by a name, else by a host, else all.
    pub(super) fn matching(
        &self,
        name: Option<&str>,
        host: Option<&str>,
    ) -> Result<Vec<Arc<Site>>, String> {
        let site = match (name, host) {
            (Some(name), _) => self
                .named(name)
                .ok_or_else(|| format!("no site is named {name:?}")),
            (None, Some(host)) => self
                .choose(host_name(host))
                .ok_or_else(|| format!("no site has the host {host:?}")),
            (None, None) => return Ok(self.0.clone()),
        };
        Ok(vec![Arc::clone(site?)])
    }

    /// The same, where only one will do.
    pub(super) fn only(&self, name: Option<&str>, host: Option<&str>) -> Result<Arc<Site>, String> {
        match self.matching(name, host)?.as_slice() {
            [site] => Ok(Arc::clone(site)),
            _ => Err("there are several sites; give a whole URL, or name the site".into()),
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = &Arc<Site>> {
        self.0.iter()
    }

    /// An exact name wins over the longest wildcard, and that over the site without hosts.
    pub(super) fn choose(&self, name: &str) -> Option<&Arc<Site>> {
        let name = name.strip_suffix('.').unwrap_or(name);
        let fits = (self.0.iter()).filter_map(|site| Some((site.config.fit(name)?, site)));
        fits.max_by_key(|(fit, _)| *fit).map(|(_, site)| site)
    }
}
