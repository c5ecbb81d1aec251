//! The settings that a reload replaces, all at once.

use std::sync::Arc;

use arc_swap::ArcSwap;
use ipnet::IpNet;

use super::sites::Sites;
use crate::access_log::AccessLog;
use crate::config::{Config, ErrorPages, Limits};
use crate::metrics::Metrics;

/// The settings now in force. A request keeps the site that it began with.
pub type Settings = Arc<ArcSwap<Live>>;

pub struct Live {
    pub sites: Sites,
    pub access_log: Option<Arc<AccessLog>>,
    pub trusted_proxies: Vec<IpNet>,
    pub limits: Arc<Limits>,
    pub error_pages: ErrorPages,
    /// The port of the first listener with TLS.
    pub https_port: Option<u16>,
}

impl Live {
    /// Carries over from `old` what has not changed.
    pub fn new(
        config: &Config,
        https_port: Option<u16>,
        metrics: &Metrics,
        old: Option<&Self>,
    ) -> anyhow::Result<Self> {
        let old_log = old.and_then(|old| old.access_log.as_ref());
        let access_log = match (&config.access_log, old_log) {
            (Some(wanted), Some(log)) if log.config == *wanted => {
                Some(log.reopen().map(|()| Arc::clone(log))?)
            }
            (Some(wanted), _) => Some(Arc::new(AccessLog::open(
                wanted,
                metrics.access_log_dropped.clone(),
            )?)),
            (None, _) => None,
        };
        Ok(Self {
            sites: Sites::new(config, metrics, old.map(|old| &old.sites))?,
            access_log,
            trusted_proxies: config.trusted_proxies.clone(),
            limits: Arc::new(config.limits.clone()),
            error_pages: config.error_pages.clone(),
            https_port,
        })
    }
}
