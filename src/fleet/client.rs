//! The Redis client, with a circuit breaker. After one call times out, later calls fail at once
//! until the node rejoins, so only the requests that were already waiting are delayed.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow};
use arc_swap::ArcSwapOption;
use parking_lot::Mutex;
use redis::{Cmd, FromRedisValue, RedisResult, ScriptInvocation};
use strum::{EnumIter, IntoEnumIterator, IntoStaticStr};
use tokio::sync::{mpsc, watch};
use tokio::time::timeout;

use super::connection::{Connection, Connector};
use crate::config::{self, printable};
use crate::metrics::{Metrics, series};
use crate::time::Timestamp;

/// Allows for name resolution, TLS and asking a sentinel.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const WARN_EVERY: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug, PartialEq, Eq, EnumIter, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Fault {
    /// An attempt to join failed, or the connection did.
    Unreachable,
    Full,
    /// Any other error in answer to a command.
    Refused,
    Unreadable,
    /// An event was dropped because the outbox was full.
    Shed,
}

/// Makes every series exist from start-up.
pub fn declare(metrics: &Metrics) {
    for fault in Fault::iter() {
        series(&metrics.fleet_faults, fault);
    }
    for event in super::copies::Event::iter() {
        series(&metrics.fleet_copies, event);
    }
    for direction in ["sent", "received"] {
        series(&metrics.fleet_events, direction);
        series(&metrics.fleet_purges, direction);
    }
    for source in ["computed", "shared"] {
        series(&metrics.fleet_rankings, source);
    }
}

struct Open {
    connection: Connection,
    broken: mpsc::Sender<anyhow::Error>,
}

pub struct Client {
    connector: Connector,
    open: ArcSwapOption<Open>,
    /// Whether the last attempt to join succeeded. `None` before the first has ended.
    joined: watch::Sender<Option<bool>>,
    quiet_until: Mutex<Timestamp>,
    address: String,
    pub timeout: Duration,
    metrics: Arc<Metrics>,
}

impl Client {
    pub fn new(config: &config::Fleet, metrics: &Arc<Metrics>) -> anyhow::Result<Self> {
        Ok(Self {
            connector: Connector::new(config)?,
            open: ArcSwapOption::empty(),
            joined: watch::Sender::new(None),
            quiet_until: Mutex::default(),
            address: printable(&config.redis.first().context("no server")?.to_string()),
            timeout: config.timeout,
            metrics: Arc::clone(metrics),
        })
    }

    pub fn is_up(&self) -> bool {
        self.open.load().is_some()
    }

    pub fn changes(&self) -> watch::Receiver<Option<bool>> {
        self.joined.subscribe()
    }

    pub async fn connect(&self) -> anyhow::Result<Connection> {
        let answer = timeout(CONNECT_TIMEOUT, self.connector.connect()).await;
        answer.map_err(|_| anyhow!("no answer within {CONNECT_TIMEOUT:?}"))?
    }

    /// Lets calls use `connection`. The future ends with the cause if one of them finds it broken.
    pub fn open(&self, connection: Connection) -> impl Future<Output = anyhow::Error> + use<> {
        let (broken, mut causes) = mpsc::channel(1);
        self.open.store(Some(Arc::new(Open { connection, broken })));
        self.metrics.fleet_joined.set(1);
        log::info!("joined the fleet at {}", self.address);
        self.joined.send_replace(Some(true));
        async move {
            let cause = causes.recv().await;
            cause.unwrap_or_else(|| anyhow!("it was closed"))
        }
    }

    pub fn mark_down(&self, cause: &anyhow::Error) {
        self.open.store(None);
        self.metrics.fleet_joined.set(0);
        self.count(Fault::Unreachable);
        if *self.joined.borrow() != Some(false) {
            let (address, cause) = (&self.address, printable(&cause.to_string()));
            log::warn!("going on alone until Redis at {address} answers: {cause}");
        }
        self.joined.send_replace(Some(false));
    }

    /// Waits for the reply for `fleet.timeout` plus `extra`.
    pub async fn with_timeout<T>(
        &self,
        extra: Duration,
        command: impl Future<Output = RedisResult<T>>,
    ) -> anyhow::Result<T> {
        let answer = timeout(self.timeout + extra, command).await;
        Ok(answer.map_err(|_| anyhow!("no answer within `fleet.timeout`"))??)
    }

    /// Returns `None` on any failure.
    pub async fn query<T: FromRedisValue>(&self, command: &Cmd) -> Option<T> {
        self.call(|mut redis| async move { command.query_async(&mut redis).await })
            .await
    }

    /// As `query`, for a script.
    pub async fn run<T: FromRedisValue>(&self, script: &ScriptInvocation<'_>) -> Option<T> {
        self.call(|mut redis| async move { script.invoke_async(&mut redis).await })
            .await
    }

    async fn call<T, F: Future<Output = RedisResult<T>>>(
        &self,
        command: impl FnOnce(Connection) -> F,
    ) -> Option<T> {
        let open = self.open.load_full()?;
        let reply = command(open.connection.clone());
        let cause = match self.with_timeout(Duration::ZERO, reply).await {
            Ok(answer) => return Some(answer),
            Err(cause) => cause,
        };
        if !self.is_error_reply(&cause) {
            self.open.compare_and_swap(&Some(Arc::clone(&open)), None);
            drop(open.broken.try_send(cause));
        }
        None
    }

    /// Whether Redis itself replied with the error. If so, it is counted, and logged once a minute.
    pub fn is_error_reply(&self, cause: &anyhow::Error) -> bool {
        let Some(code) = cause.downcast_ref().and_then(redis::RedisError::code) else {
            return false;
        };
        let is_full = code == "OOM" || cause.to_string().contains("OOM command not allowed");
        self.count(if is_full { Fault::Full } else { Fault::Refused });
        let (mut quiet_until, now) = (self.quiet_until.lock(), Timestamp::now());
        if now >= *quiet_until {
            *quiet_until = now + WARN_EVERY;
            if is_full {
                log::warn!(
                    "Redis is full, so copies are not shared; raise its `maxmemory`, or set `maxmemory-policy volatile-lru`"
                );
            } else {
                log::warn!("Redis refused a command: {}", printable(&cause.to_string()));
            }
        }
        true
    }

    pub fn count(&self, fault: Fault) {
        series(&self.metrics.fleet_faults, fault).inc();
    }
}
