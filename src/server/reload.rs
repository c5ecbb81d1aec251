//! Applying a new configuration to the running proxy: all of it, or none.

use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::Context;
use arc_swap::ArcSwapOption;
use parking_lot::Mutex;
use tokio::sync::watch;

use crate::acme::Wanted;
use crate::config::{Config, Listener};
use crate::connection::Certificates;
use crate::metrics::Metrics;
use crate::prefetch::Reconfigure;
use crate::proxy::{Live, Proxy};

pub struct Reloader {
    /// What the process started with, which decides the settings that need a restart.
    pub started: Config,
    pub proxy: Arc<Proxy>,
    pub metrics: Arc<Metrics>,
    pub learner: Reconfigure,
    pub token: Arc<ArcSwapOption<String>>,
    /// In the order of `started.listen`.
    pub certificates: Vec<Option<Arc<Certificates>>>,
    /// Present if a listener gets its certificates from ACME.
    pub acme: Option<watch::Sender<Wanted>>,
    pub https_port: Option<u16>,
    /// The listeners' addresses, each with whether it has TLS.
    pub bound: Vec<(SocketAddr, bool)>,
    pub one_at_a_time: Mutex<()>,
}

impl Reloader {
    /// Returns the keys whose change needs a restart. Reads files, and so may block.
    pub fn reload(&self) -> anyhow::Result<Vec<&'static str>> {
        let result = self.apply();
        self.metrics.last_reload_ok.set(result.is_ok().into());
        match &result {
            Ok(keys) if keys.is_empty() => log::info!("configuration reloaded"),
            Ok(keys) => log::warn!(
                "configuration reloaded, but these need a restart: {}",
                keys.join(", ")
            ),
            Err(error) => log::error!("not reloaded, the old configuration stays: {error:#}"),
        }
        result
    }

    pub fn reopen_log(&self) {
        if let Some(log) = &self.proxy.live().access_log
            && let Err(error) = log.reopen()
        {
            log::error!("{error:#}");
        }
    }

    fn apply(&self) -> anyhow::Result<Vec<&'static str>> {
        let _alone = self.one_at_a_time.lock();
        let file = self.started.file.as_ref();
        let file = file.context("the proxy was started with --origin, and has no file")?;
        let config = Config::load(file)?;
        let token = config.admin.token()?;
        let is_open =
            token.is_none() && !self.started.admin.listen.ip().to_canonical().is_loopback();
        anyhow::ensure!(
            !is_open,
            "`admin.token_file` is needed until a restart moves the admin port"
        );
        let mut certificates = Vec::new();
        let started = self.started.listen.iter().zip(&self.certificates);
        for (index, (listener, running)) in started.enumerate() {
            // Listeners are matched by position first, since port 0 may be given more than once.
            let mut listeners = config.listen.get(index).into_iter().chain(&config.listen);
            let wanted = listeners.find(|new| new.address == listener.address && new.is_https());
            // A listener that began without ACME needs its files until a restart.
            let wanted = wanted.filter(|new| listener.acme || !new.tls.is_empty());
            if let (Some(running), Some(wanted)) = (running, wanted) {
                certificates.push((running, Certificates::load(&wanted.tls)?));
            }
        }
        let old = self.proxy.live();
        let live = Live::new(&config, self.https_port, &self.metrics, Some(&old))?;

        self.learner.set_sites(live.sites.for_learner(&self.bound));
        self.proxy.replace(live);
        self.token.store(token.map(Arc::new));
        certificates
            .into_iter()
            .for_each(|(running, loaded)| running.replace(loaded));
        if let Some((acme, wanted)) = self.acme.as_ref().zip(Wanted::of(&config, &self.started)) {
            acme.send_replace(wanted);
        }
        Ok(needing_restart(&self.started, &config))
    }
}

fn needing_restart(old: &Config, new: &Config) -> Vec<&'static str> {
    let port = |listener: &Listener| {
        (
            listener.address,
            listener.is_https(),
            listener.acme,
            listener.proxy_protocol,
        )
    };
    let ports = |config: &Config| config.listen.iter().map(port).collect::<Vec<_>>();
    let changes = [
        ("listen", ports(old) != ports(new)),
        ("admin.listen", old.admin.listen != new.admin.listen),
        ("threads", old.threads != new.threads),
        (
            "shutdown_timeout",
            old.shutdown_timeout != new.shutdown_timeout,
        ),
        ("fleet", old.fleet != new.fleet),
        ("state_dir", old.state_dir != new.state_dir),
        ("save_interval", old.save_interval != new.save_interval),
        ("cache.disk", old.cache.disk != new.cache.disk),
        ("cache.size", old.cache.size != new.cache.size),
        (
            "cache.max_object_size",
            old.cache.max_object_size != new.cache.max_object_size,
        ),
        (
            "cache.waiting_room",
            old.cache.waiting_room != new.cache.waiting_room,
        ),
        (
            "cache.max_waiting_room",
            old.cache.max_waiting_room != new.cache.max_waiting_room,
        ),
    ];
    changes
        .into_iter()
        .filter_map(|(key, changed)| changed.then_some(key))
        .collect()
}
