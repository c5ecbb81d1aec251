//! What several proxies share through Redis: copies, purges, events, and the origin's idle workers.
//!
//! There is no leader and no list of members. Work that must be done once is done under a lease
//! that expires. Every call times out quickly, so a node can always run alone.

mod client;
mod connection;
mod copies;
mod events;
#[cfg(any(test, feature = "fuzz"))]
pub mod fuzz;
mod history;
mod leases;
mod peers;
mod pending;
mod purge_batch;
mod purges;
mod records;
mod script;
mod secret;
mod shared_copy;

use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinSet;

use client::Client;
pub use copies::{Answer, Claim, CopyRequest};
pub use history::Position;
pub use leases::SharedValue;
pub use peers::Members;
pub use records::{LocalEvent, PeerEvent};
pub use secret::Secret;
pub use shared_copy::SharedCopy;

use crate::cache::Purge;
use crate::config::{self, Config};
use crate::metrics::Metrics;
use crate::origin::Pool;
use crate::time::Timestamp;

const REJOIN_DELAY: Duration = Duration::from_millis(500);
/// Serving begins after this long, whether or not Redis has answered.
const STARTUP_TIMEOUT: Duration = Duration::from_secs(2);

/// What the fleet needs from this proxy.
pub trait Node: Send + Sync {
    /// Purges this node alone. It may read the whole cache.
    fn purge(&self, purge: &Purge);
    /// The place in the log of purges that copies from an earlier run have caught up with.
    fn cursor(&self) -> Option<Vec<u8>>;
    /// Every purge up to `cursor` has been applied, and there is no later one yet.
    fn followed(&self, cursor: Vec<u8>);
    fn pools(&self) -> Vec<(Arc<str>, Arc<Pool>)>;
    fn on_peer_event(&self, site: &str, event: PeerEvent);
}

pub struct Fleet {
    config: config::Fleet,
    /// Random, and new at each start.
    id: u64,
    pub secret: Secret,
    client: Client,
    purges: purges::Log,
    outbox: events::Outbox,
    peers: parking_lot::Mutex<peers::Peers>,
    flights: copies::Flights,
    metrics: Arc<Metrics>,
}

impl Fleet {
    /// Returns `None` if no fleet is configured.
    pub fn new(config: &Config, metrics: &Arc<Metrics>) -> anyhow::Result<Option<Arc<Self>>> {
        metrics.fleet_nodes.set(1);
        client::declare(metrics);
        let Some(settings) = &config.fleet else {
            return Ok(None);
        };
        metrics.fleet_configured.set(1);
        Ok(Some(Arc::new(Self {
            config: settings.clone(),
            id: crate::secret::random_key().0,
            secret: Secret::load(settings, config.state_dir.as_deref())?,
            client: Client::new(settings, metrics)?,
            purges: purges::Log::default(),
            outbox: events::Outbox::default(),
            peers: Default::default(),
            flights: copies::Flights::default(),
            metrics: Arc::clone(metrics),
        })))
    }

    /// Returns after the first attempt to join. The node stays in the fleet while `tasks` lasts.
    pub async fn start(self: &Arc<Self>, node: Arc<dyn Node>, tasks: &mut JoinSet<()>) {
        if let Some(cursor) = node.cursor() {
            self.resume_purges(&cursor);
        }
        let (fleet, mut changes) = (Arc::clone(self), self.client.changes());
        tasks.spawn(async move {
            loop {
                let Err(cause) = fleet.run_session(&node).await;
                fleet.client.mark_down(&cause);
                fleet.peers.lock().disconnected(Timestamp::now());
                fleet.update_pools(&*node);
                tokio::time::sleep(REJOIN_DELAY.mul_f64(0.5 + fastrand::f64())).await;
            }
        });
        drop(tokio::time::timeout(STARTUP_TIMEOUT, changes.changed()).await);
    }

    pub fn members(&self) -> Members {
        self.peers.lock().members(Timestamp::now(), self.id)
    }

    pub fn is_joined(&self) -> bool {
        self.client.is_up()
    }

    /// Runs until the connection fails. Missed purges are applied before any copy is read.
    async fn run_session(&self, node: &Arc<dyn Node>) -> anyhow::Result<std::convert::Infallible> {
        // Requests' calls have connections of their own, so that a burst of them does not delay a purge.
        let (mut main, small, large, mut listener) = tokio::try_join!(
            self.client.connect(Duration::ZERO),
            self.client.connect(Duration::ZERO),
            self.client.connect(Duration::ZERO),
            self.client.connect(2 * events::BLOCK)
        )?;
        while self.exchange_purges(&mut main, node).await? {}
        self.outbox.clear();
        let last_event_id = self.announce(&mut main, &**node).await?;
        // A node that may not read events would otherwise join and leave again at every attempt.
        self.read_events(&mut listener, &last_event_id, None)
            .await?;
        let broken = self.client.open(small, large);
        tokio::select! {
            failed = self.follow_purges(main.clone(), node) => failed,
            failed = self.send_events(main, &**node) => failed,
            failed = self.receive_events(&mut listener, last_event_id, &**node) => failed,
            cause = broken => Err(cause),
            never = self.client.keep_alive(self.key("unused", 0)) => Ok(never),
        }
    }

    /// `part` is the hash tag, since a Redis Cluster needs all of a script's keys in one slot.
    fn key(&self, kind: &str, part: u128) -> String {
        format!("{}:{kind}:{{{part:032x}}}", self.config.name)
    }
}
