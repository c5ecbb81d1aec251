//! Wires the parts together, and starts and stops them.
//!
//! Pingora's own server is not used: it sleeps out its whole grace period even when idle.

mod disk;
#[cfg(any(test, feature = "fuzz"))]
pub mod fuzz;
mod listener;
mod reload;
mod signals;
mod upgrade;

use std::net::SocketAddr;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwapOption;
use pingora::apps::ServerApp;
use rustix::process::{Resource, getrlimit, setrlimit};
use tokio::signal::unix::Signal;
use tokio::sync::watch;
use tokio::task::{JoinHandle, JoinSet};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::acme::{Issued, Renewer, Wanted};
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
pub use upgrade::Inheritance;
use upgrade::Offer;

/// After an upgrade, an idle connection has this long to send one more request, whose response then
/// closes it. Closing it at once would fail a request that is on its way.
const IDLE_GRACE: Duration = Duration::from_secs(1);

pub struct Running {
    /// These are in the order of the configuration's listeners.
    pub listen: Vec<SocketAddr>,
    pub admin: SocketAddr,
    reloader: Arc<Reloader>,
    learner: Learner,
    offer: Offer,
    upgrade_signals: Option<Signal>,
    /// It ends when the process that this one took over from does.
    predecessor: Option<JoinHandle<()>>,
    handed_over: CancellationToken,
    closing: CancellationToken,
    draining: CancellationToken,
    stop: CancellationToken,
    stopping: watch::Sender<bool>,
    connections: TaskTracker,
    /// These tasks end when the server is dropped.
    services: JoinSet<()>,
}

/// Starts serving on the caller's runtime. Nothing is served unless every port could be bound.
pub async fn start(config: Config, mut inheritance: Inheritance) -> anyhow::Result<Running> {
    let token = Arc::new(ArcSwapOption::from_pointee(config.admin.token()?));
    // Otherwise Pingora installs its own for the backends, which prefers a slower key exchange.
    crate::config::crypto_provider()?;
    // Each visitor may need a connection to a backend too. If the limit stays low, accepting reports it.
    let mut files = getrlimit(Resource::Nofile);
    files.current = files.maximum;
    setrlimit(Resource::Nofile, files).ok();
    let (mut listeners, mut listen, mut certificates) = (Vec::new(), Vec::new(), Vec::new());
    let addresses = config.listen.iter().map(|listener| listener.address);
    let addresses: Vec<_> = addresses.chain([config.admin.listen]).collect();
    let (mut inherited, mut offer) = (
        inheritance.take_sockets(&addresses).into_iter(),
        Offer::default(),
    );
    let mut bind = |address, setting| {
        let listener = listener::bind(address, &addresses, setting, inherited.next().flatten())?;
        offer
            .sockets
            .push((address, listener.as_fd().try_clone_to_owned()?));
        anyhow::Ok(listener)
    };
    for wanted in &config.listen {
        let listener = bind(wanted.address, "`listen` or --listen")?;
        listen.push(listener.local_addr()?);
        listeners.push(listener);
        let loaded = wanted
            .is_https()
            .then(|| Certificates::load(&wanted.tls))
            .transpose()?;
        certificates.push(loaded.map(Certificates::watch));
    }
    let admin_listener = bind(config.admin.listen, "`admin.listen` or --admin")?;
    let admin = admin_listener.local_addr()?;
    let issued = Arc::new(Issued::default());
    let acceptors = (certificates.iter().zip(&config.listen)).map(|(loaded, wanted)| {
        let acme = wanted.acme.then(|| Arc::clone(&issued));
        loaded
            .as_ref()
            .map(|loaded| loaded.acceptors(acme))
            .transpose()
    });
    let acceptors: Vec<_> = acceptors.collect::<Result<_, _>>()?;
    offer.directory = disk::lock(&config, inheritance.directory.take())?;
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
    let proxy = Proxy::assemble(
        live,
        store,
        Arc::clone(&metrics),
        observer,
        fleet.clone(),
        Arc::clone(&issued.challenges),
    )
    .await?;
    inheritance.await_turn().await?;
    disk::attach(&config, offer.directory.as_ref(), store, &proxy, &metrics)?;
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

    let predecessor = inheritance.take_over(&proxy.purger).await;
    let [handed_over, closing, draining, stop] = std::array::from_fn(|_| CancellationToken::new());
    let connections = TaskTracker::new();
    let (stopping, watch) = watch::channel(false);
    let acme = Wanted::of(&config, &config).map(|wanted| {
        let renewer = Renewer::new(wanted.clone(), issued, Arc::clone(&metrics));
        let (acme, changes) = watch::channel(wanted);
        // After an upgrade the authority's checks reach the new process, which renews in its turn.
        let renewing = draining
            .clone()
            .run_until_cancelled_owned(renewer.run(changes));
        services.spawn(async { _ = renewing.await });
        acme
    });
    for ((listener, tls), wanted) in listeners.into_iter().zip(acceptors).zip(&config.listen) {
        let acceptor = Acceptor {
            proxy: Arc::clone(&proxy),
            tls,
            proxy_protocol: wanted.proxy_protocol,
            draining: draining.clone(),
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
        acme,
        https_port,
        bound,
        one_at_a_time: Default::default(),
    });
    let for_admin = Arc::clone(&reloader);
    let router = Admin {
        proxy,
        metrics,
        store,
        token,
        reload: Box::new(move || for_admin.reload()),
        closing: closing.clone(),
        history: Default::default(),
        watches: Default::default(),
    }
    .into_router();
    let admin_listener = listener::AdminListener {
        socket: admin_listener,
        handed_over: handed_over.clone(),
    };
    services.spawn(async { drop(axum::serve(admin_listener, router).await) });
    Ok(Running {
        listen,
        admin,
        reloader,
        learner,
        offer,
        upgrade_signals: None,
        predecessor,
        handed_over,
        closing,
        draining,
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
        self.upgrade_signals = Some(signals.upgrade);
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

    /// Starts a new process at each SIGUSR2, and ends with its id once one has taken over.
    pub async fn upgraded(&mut self) -> u32 {
        while let Some(signals) = &mut self.upgrade_signals
            && signals.recv().await.is_some()
        {
            // With a third process, the purges of the first would not reach it.
            if let Some(predecessor) = self.predecessor.take().filter(|task| !task.is_finished()) {
                log::info!("the upgrade waits for the last one's old process to end");
                drop(predecessor.await);
            }
            let purger = &self.reloader.proxy.purger;
            match upgrade::hand_over(&self.offer, purger, purger.store.disk()).await {
                Ok(id) => {
                    self.handed_over.cancel();
                    return id;
                }
                Err(error) => log::error!("not upgraded, this process goes on: {error:#}"),
            }
        }
        std::future::pending().await
    }

    /// Stops accepting and prefetching, ends idle connections and streams, and waits for the others.
    pub async fn shutdown(mut self) {
        self.offer.sockets.clear();
        self.stopping.send_replace(true);
        self.draining.cancel();
        let grace = tokio::time::sleep(IDLE_GRACE);
        let mut learner = Some(self.learner);
        if self.handed_over.is_cancelled() {
            learner.take();
            grace.await;
        } else {
            self.closing.cancel();
        }
        self.stop.cancel();
        self.reloader.proxy.app.cleanup().await;
        drop(learner);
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
        if let Some(disk) = self.reloader.proxy.purger.store.disk() {
            disk.release().await;
        }
        if let Some(log) = &self.reloader.proxy.live().access_log {
            log.close();
        }
    }
}
