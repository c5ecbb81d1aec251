//! One site: its settings, its pool of backends and its metrics.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, SystemTime};

use http::HeaderMap;
use prometheus::{Histogram, IntCounter};
use strum::{EnumIter, IntoStaticStr};

use super::variant_headers::VariantHeaders;
use crate::cache::rooms::Room;
use crate::cache::{Audience, Destination, Exchange, Key, Unstorable};
use crate::config;
use crate::metrics::{ByLabel, Metrics};
use crate::origin::Pool;
use crate::proxy::advice::Advice;
use crate::proxy::report::Outcome;
use crate::target::IgnoredParams;
use crate::time::Timestamp;

/// The steps from sending a hint to its use, as the metrics count them.
#[derive(Clone, Copy, PartialEq, EnumIter, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum HintStage {
    SentLikely,
    SentHover,
    SentLink,
    Fetched,
    Declined,
    Used,
}

pub struct Site {
    /// The learner knows the site by this number. A reload keeps it for a site of the same name.
    pub id: usize,
    /// This number changes with every reload.
    pub serial: usize,
    pub name: Arc<str>,
    pub config: Arc<config::Site>,
    pub ignored: IgnoredParams,
    pub pool: Arc<Pool>,
    pub variant_headers: Arc<VariantHeaders>,
    pub advice: Advice,
    pub requests: ByLabel<Outcome>,
    pub durations: ByLabel<Outcome, Histogram>,
    pub unstorable: ByLabel<Unstorable>,
    pub purged: IntCounter,
    pub hints: ByLabel<HintStage>,
    pub hint_bytes: IntCounter,
}

impl Site {
    /// Keeps the pool of `old`, with its counts and its queue, unless the backends have changed.
    pub(super) fn new(
        config: &config::Site,
        metrics: &Metrics,
        old: Option<&Arc<Self>>,
    ) -> Result<Self, config::Error> {
        static SERIALS: AtomicUsize = AtomicUsize::new(0);
        let serial = SERIALS.fetch_add(1, Ordering::Relaxed);
        let (name, config) = (&config.name, Arc::new(config.clone()));
        let pool = match old.filter(|old| old.config.can_share_pool(&config)) {
            Some(old) => Arc::clone(&old.pool),
            None => Pool::start(&config, metrics, old.map(|old| &*old.pool))?,
        };
        Ok(Self {
            id: old.map_or(serial, |old| old.id),
            serial,
            name: name.as_str().into(),
            ignored: IgnoredParams::new(&config.cache.ignore_params),
            pool,
            variant_headers: old.map_or_else(Arc::default, |old| Arc::clone(&old.variant_headers)),
            advice: Advice::default(),
            requests: ByLabel::new(&metrics.requests, name),
            durations: ByLabel::new(&metrics.request_duration, name),
            unstorable: ByLabel::new(&metrics.unstorable, name),
            hints: ByLabel::new(&metrics.hints, name),
            hint_bytes: metrics.hint_bytes.with_label_values(&[name]),
            purged: metrics.purged.with_label_values(&[name]),
            config,
        })
    }

    /// The circumstances of a response that has just arrived, at a path with these `settings`.
    pub fn exchange(
        &self,
        settings: &config::PathSettings,
        audience: Audience,
        max_size: u64,
        origin_time: Duration,
    ) -> Exchange {
        Exchange {
            audience,
            default_ttl: settings.default_ttl,
            grace: settings.grace,
            max_size,
            compress: self.config.cache.compress,
            surrogate_control: self.config.cache.surrogate_control,
            received: Timestamp::now(),
            date: SystemTime::now(),
            origin_time,
        }
    }

    /// Where the response to a request is stored. Its links are wanted if the site prefetches or warms.
    pub fn destination(
        &self,
        key: &Key,
        request: &HeaderMap,
        audience: Audience,
        room: Room,
    ) -> Destination {
        let wants_links = self.config.prefetch.enabled || self.config.warm.enabled;
        Destination {
            key: key.clone(),
            request: request.clone(),
            audience,
            room,
            scan: (wants_links && !key.fragment).then(|| self.ignored.clone()),
        }
    }
}
