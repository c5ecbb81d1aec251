//! One site: its settings, its pool of backends and its metrics.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use http::HeaderMap;
use parking_lot::Mutex;
use pingora::http::ResponseHeader;
use prometheus::{Histogram, IntCounter};
use strum::{EnumIter, IntoStaticStr};

use super::variant_headers::VariantHeaders;
use crate::cache::rooms::Room;
use crate::cache::{Audience, Destination, Exchange, Key, Policy, Store, Timing, Unstorable};
use crate::config;
use crate::hints::HintUsage;
use crate::metrics::{ByLabel, Metrics};
use crate::origin::Pool;
use crate::planner::deny_list;
use crate::proxy::advice::Advice;
use crate::proxy::report::{Bypass, Outcome};
use crate::scan;
use crate::target::{IgnoredParams, Target};

const MAX_RECENT_HOSTS: usize = 8;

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
    /// Tells whether a URL is on the built-in deny list or the site's own.
    pub is_denied: Box<dyn Fn(&Target) -> bool + Send + Sync>,
    pub pool: Arc<Pool>,
    pub variant_headers: Arc<VariantHeaders>,
    pub advice: Advice,
    pub requests: ByLabel<Outcome>,
    pub durations: ByLabel<Outcome, Histogram>,
    pub bypasses: ByLabel<Bypass>,
    pub unstorable: ByLabel<Unstorable>,
    pub purged: IntCounter,
    pub hints: ByLabel<HintStage>,
    pub hint_bytes: IntCounter,
    pub hint_usage: Mutex<HintUsage>,
    /// The hosts that its last fetches were for, the latest last.
    pub recent_hosts: Mutex<VecDeque<(bool, Arc<str>)>>,
}

impl Site {
    /// Keeps the pool of `old`, with its counts and its queue, unless the backends have changed.
    pub(super) fn new(
        config: &config::Site,
        advice: Advice,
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
            advice,
            is_denied: Box::new(deny_list(&config)),
            hint_usage: Mutex::default(),
            recent_hosts: Mutex::new(
                old.map(|old| old.recent_hosts.lock().clone())
                    .unwrap_or_default(),
            ),
            bypasses: ByLabel::new(&metrics.bypasses, name),
            requests: ByLabel::new(&metrics.requests, name),
            durations: ByLabel::new(&metrics.request_duration, name),
            unstorable: ByLabel::new(&metrics.unstorable, name),
            hints: ByLabel::new(&metrics.hints, name),
            hint_bytes: metrics.hint_bytes.with_label_values(&[name]),
            purged: metrics.purged.with_label_values(&[name]),
            config,
        })
    }

    /// The circumstances of a response for `target` that has just arrived.
    pub fn exchange(
        &self,
        target: &Target,
        settings: &config::PathSettings,
        audience: Audience,
        max_size: u64,
        origin_time: Duration,
    ) -> Exchange<'_> {
        let is_denied = || (self.is_denied)(target);
        Exchange {
            origin_time,
            ..Exchange::now(&self.config, settings, audience, max_size, is_denied)
        }
    }

    /// The policy for a copy that another process stored, as if the origin had just sent it. It gets
    /// no longer a lifetime than it had.
    pub fn judge_again(
        &self,
        store: &Store,
        key: &Key,
        head: &ResponseHeader,
        timing: Timing,
        max_size: u64,
    ) -> Option<Policy> {
        let settings = self.config.settings_for(key.target.path());
        let exchange = Exchange {
            received: timing.received,
            date: timing.date,
            max_in_memory: store.max_size(Room::Weighing),
            ..self.exchange(
                &key.target,
                &settings,
                Audience::Anonymous,
                max_size,
                timing.origin_time,
            )
        };
        let mut policy = Policy::of(head.status, &head.headers, &exchange).ok()?;
        policy.freshness.initial_age = timing.initial_age;
        policy.freshness.lifetime = policy.freshness.lifetime.min(timing.lifetime);
        self.variant_headers.note_vary(policy.vary.names());
        Some(policy)
    }

    /// Present if the links in a response are wanted.
    pub fn scan_options(&self, key: &Key) -> Option<scan::Options> {
        (self.config.reads_links() && !key.fragment).then(|| scan::Options {
            ignored: self.ignored.clone(),
            overrules_nofollow: !self.config.prefetch.meta_nofollow,
        })
    }

    /// Remembers the host of a fetch, so that `explain` can tell what a bare path means.
    pub fn note_host(&self, key: &Key) {
        let (mut hosts, place) = (
            self.recent_hosts.lock(),
            (key.https, Arc::clone(key.public_host())),
        );
        hosts.retain(|known| *known != place);
        hosts.push_back(place);
        if hosts.len() > MAX_RECENT_HOSTS {
            hosts.pop_front();
        }
    }

    /// Where the response to a request is stored.
    pub fn destination(
        &self,
        key: &Key,
        request: &HeaderMap,
        audience: Audience,
        room: Room,
    ) -> Destination {
        Destination {
            key: key.clone(),
            request: request.clone(),
            audience,
            room,
            scan: self.scan_options(key),
        }
    }
}
