//! What several proxies share through Redis: copies, purges, news, and the origin's idle workers.
//!
//! No node leads and none is known by name. Whatever must be done once is done under a lease that
//! expires, and every call here gives up quickly, so that a node can always go on alone.

mod connection;
mod copies;
mod events;
mod history;
mod leases;
mod link;
mod peers;
mod purge_batch;
mod purges;
mod records;
mod secret;
mod shared_copy;
mod wire;

use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinSet;

pub use copies::{Answer, Claim, Wanted};
pub use history::Position;
pub use leases::Shelved;
use link::Link;
pub use records::{Heard, Told};
pub use secret::Secret;
pub use shared_copy::Borrowed;

use crate::cache::Purge;
use crate::config::{self, Config};
use crate::metrics::Metrics;
use crate::origin::Pool;

/// Between attempts to join.
const RETRY: Duration = Duration::from_millis(500);
/// Serving begins after this long, whether or not Redis has answered.
const FIRST_ATTEMPT: Duration = Duration::from_secs(2);

/// This proxy, as the fleet acts on it.
pub trait Node: Send + Sync {
    /// Purges this node alone. It may read the whole cache.
    fn purge(&self, purge: &Purge);
    fn pools(&self) -> Vec<(Arc<str>, Arc<Pool>)>;
    fn hear(&self, site: &str, news: Heard);
}

pub struct Fleet {
    config: config::Fleet,
    /// New with each start.
    id: u64,
    pub secret: Secret,
    link: Link,
    purges: purges::Log,
    outbox: events::Outbox,
    peers: parking_lot::Mutex<peers::Peers>,
    flights: copies::Flights,
    metrics: Arc<Metrics>,
}

impl Fleet {
    /// `None` for a single node.
    pub fn new(config: &Config, metrics: &Arc<Metrics>) -> anyhow::Result<Option<Arc<Self>>> {
        metrics.fleet_nodes.set(1);
        link::declare(metrics);
        let Some(settings) = &config.fleet else {
            return Ok(None);
        };
        metrics.fleet_configured.set(1);
        Ok(Some(Arc::new(Self {
            config: settings.clone(),
            id: crate::secret::random_key().0,
            secret: Secret::load(settings, config.state_dir.as_deref())?,
            link: Link::new(settings, metrics)?,
            purges: purges::Log::default(),
            outbox: events::Outbox::default(),
            peers: Default::default(),
            flights: copies::Flights::default(),
            metrics: Arc::clone(metrics),
        })))
    }

    /// Returns after the first attempt to join. The node stays in the fleet while `tasks` lasts.
    pub async fn start(self: &Arc<Self>, node: Arc<dyn Node>, tasks: &mut JoinSet<()>) {
        let (fleet, mut changes) = (Arc::clone(self), self.link.changes());
        tasks.spawn(async move {
            loop {
                let Err(cause) = fleet.take_part(&node).await;
                fleet.link.lose(&cause);
                fleet.peers.lock().lose_touch(crate::time::Timestamp::now());
                fleet.inform_pools(&*node);
                tokio::time::sleep(RETRY.mul_f64(0.5 + fastrand::f64())).await;
            }
        });
        drop(tokio::time::timeout(FIRST_ATTEMPT, changes.changed()).await);
    }

    pub fn is_joined(&self) -> bool {
        self.link.is_up()
    }

    /// Nothing is taken from Redis until the purges that were missed have been made up for.
    async fn take_part(&self, node: &Arc<dyn Node>) -> anyhow::Result<std::convert::Infallible> {
        let (mut main, mut listener) = tokio::try_join!(self.link.connect(), self.link.connect())?;
        while self.exchange_purges(&mut main, node).await? {}
        self.outbox.clear();
        let heard_up_to = self.greet(&mut main, &**node).await?;
        let broken = self.link.open(main.clone());
        tokio::select! {
            failed = self.follow_purges(main.clone(), node) => failed,
            failed = self.tell_news(main, &**node) => failed,
            failed = self.hear_news(&mut listener, heard_up_to, &**node) => failed,
            cause = broken => Err(cause),
        }
    }

    /// `part` decides the slot in a Redis Cluster, where one script's keys must share one.
    fn key(&self, kind: &str, part: u128) -> String {
        format!("{}:{kind}:{{{part:032x}}}", self.config.name)
    }
}
