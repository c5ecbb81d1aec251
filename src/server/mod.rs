//! Wires the parts together, and starts and stops them.
//!
//! Pingora's own server is not used: it sleeps out its whole grace period even when idle.

mod listener;
mod reload;
mod signals;

use std::net::SocketAddr;
use std::sync::Arc;

use arc_swap::ArcSwapOption;
use pingora::apps::ServerApp;
use rustix::process::{Resource, getrlimit, setrlimit};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::admin::Admin;
use crate::cache::Store;
use crate::config::Config;
use crate::connection::{Acceptor, Certificates};
use crate::fleet::Fleet;
use crate::metrics::Metrics;
use crate::prefetch::{Learner, Observer};
use crate::proxy::{Live, Proxy};
use reload::Reloader;
pub use signals::{ControlSignals, stop_signal};

pub struct Running {
    /// These are in the order of the configuration's listeners.
    pub listen: Vec<SocketAddr>,
    pub admin: SocketAddr,
    reloader: Arc<Reloader>,
    learner: Learner,
    stop: CancellationToken,
    stopping: watch::Sender<bool>,
    connections: TaskTracker,
    /// These tasks end when the server is dropped.
    services: JoinSet<()>,
}

/// Starts serving on the caller's runtime. Nothing is served unless every port could be bound.
pub async fn start(config: Config) -> anyhow::Result<Running> {
    let token = Arc::new(ArcSwapOption::from_pointee(config.admin.token()?));
    // Each visitor may need a connection to a backend too. If the limit stays low, accepting reports it.
    let mut files = getrlimit(Resource::Nofile);
    files.current = files.maximum;
    setrlimit(Resource::Nofile, files).ok();
    let (mut listeners, mut listen, mut certificates) = (Vec::new(), Vec::new(), Vec::new());
    let addresses = config.listen.iter().map(|listener| listener.address);
    let addresses: Vec<_> = addresses.chain([config.admin.listen]).collect();
    for wanted in &config.listen {
        let listener = listener::bind(wanted.address, &addresses, "`listen` or --listen")?;
        listen.push(listener.local_addr()?);
        listeners.push(listener);
        let loaded = (!wanted.tls.is_empty())
            .then(|| Certificates::load(&wanted.tls))
            .transpose()?;
        certificates.push(loaded.map(Certificates::watch));
    }
    let admin_listener =
        listener::bind(config.admin.listen, &addresses, "`admin.listen` or --admin")?;
    let first_https = certificates.iter().position(Option::is_some);
    let https_port = first_https.map(|index| listen[index].port());

    let metrics = Arc::new(Metrics::new()?);
    metrics.cache_capacity.set(config.cache.size as i64);
    metrics.last_reload_ok.set(1);
    let store = Store::new(&config.cache);
    let live = Live::new(&config, https_port, &metrics, None)?;
    let (observer, observations) = Observer::new(&metrics);
    let has_tls = certificates.iter().map(Option::is_some);
    let bound: Vec<_> = listen.iter().copied().zip(has_tls).collect();
    let sites = live.sites.for_learner(&bound);
    let fleet = Fleet::new(&config, &metrics)?;
    let proxy = Proxy::assemble(live, store, Arc::clone(&metrics), observer, fleet.clone()).await?;
    let mut services = JoinSet::new();
    if let Some(fleet) = &fleet {
        fleet.start(proxy.fleet_node(), &mut services).await;
    }
    let learner = Learner::start(
        observations,
        sites,
        store,
        &config,
        &metrics,
        proxy.prefetcher.clone(),
        fleet,
    )?;

    let (stop, connections) = (CancellationToken::new(), TaskTracker::new());
    let (stopping, watch) = watch::channel(false);
    for (listener, certificates) in listeners.into_iter().zip(&certificates) {
        let tls = certificates.as_ref().map(Certificates::acceptor);
        let acceptor = Acceptor {
            proxy: Arc::clone(&proxy),
            tls: tls.transpose()?,
            stop: stop.clone(),
            stopping: watch.clone(),
        };
        connections.spawn(listener::serve(
            listener,
            acceptor,
            connections.clone(),
            metrics.connections.clone(),
        ));
    }
    let reloader = Arc::new(Reloader {
        started: config,
        proxy: Arc::clone(&proxy),
        metrics: Arc::clone(&metrics),
        learner: learner.reconfigure(),
        token: Arc::clone(&token),
        certificates,
        https_port,
        bound,
        one_at_a_time: Default::default(),
    });
    let (admin, for_admin) = (admin_listener.local_addr()?, Arc::clone(&reloader));
    let router = Admin {
        proxy,
        metrics,
        store,
        token,
        reload: Box::new(move || for_admin.reload()),
        history: Default::default(),
        watches: Default::default(),
    }
    .into_router();
    services.spawn(async { drop(axum::serve(admin_listener, router).await) });
    Ok(Running {
        listen,
        admin,
        reloader,
        learner,
        stop,
        stopping,
        connections,
        services,
    })
}

impl Running {
    /// From now on SIGHUP reloads the configuration, and SIGUSR1 reopens the access log. One that
    /// came during start-up takes effect now.
    pub fn obey(&mut self, signals: ControlSignals) {
        let reload: fn(&Reloader) = |reloader| drop(reloader.reload());
        for (mut signals, action) in [
            (signals.reload, reload),
            (signals.reopen_log, Reloader::reopen_log),
        ] {
            let reloader = Arc::clone(&self.reloader);
            self.services.spawn(async move {
                while signals.recv().await.is_some() {
                    let reloader = Arc::clone(&reloader);
                    drop(tokio::task::spawn_blocking(move || action(&reloader)).await);
                }
            });
        }
    }

    /// Stops accepting and prefetching, closes idle connections, and waits for the others.
    pub async fn shutdown(self) {
        self.stopping.send_replace(true);
        self.stop.cancel();
        self.reloader.proxy.app.cleanup().await;
        drop(self.learner);
        self.connections.close();
        let limit = self.reloader.started.shutdown_timeout;
        if timeout(limit, self.connections.wait()).await.is_err() {
            let open = self.connections.len();
            log::warn!("`shutdown_timeout` is over; closing {open} connections");
        }
        if let Some(fleet) = &self.reloader.proxy.fleet
            && !fleet.flush_purges().await
        {
            log::warn!("some purges never reached the fleet; repeat them on another node");
        }
        if let Some(log) = &self.reloader.proxy.live().access_log {
            log.close();
        }
    }
}
