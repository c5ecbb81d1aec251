//! The Redis client, with a circuit breaker. After one call times out, later calls fail at once
//! until the node rejoins, so only the requests that were already waiting are delayed.

use std::collections::HashMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow};
use arc_swap::ArcSwapOption;
use parking_lot::Mutex;
use redis::{Cmd, FromRedisValue, RedisError, RedisResult, ScriptInvocation};
use strum::{EnumIter, IntoEnumIterator, IntoStaticStr};
use tokio::sync::{mpsc, watch};
use tokio::time::timeout;

use super::connection::{Connection, Connector};
use crate::config::{self, printable};
use crate::metrics::{Metrics, series};
use crate::time::Timestamp;

/// Allows for name resolution, TLS and asking a sentinel.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// Well below the idle timeouts that Redis servers and load balancers are given.
const KEEP_ALIVE_EVERY: Duration = Duration::from_secs(5);
const WARN_EVERY: Duration = Duration::from_secs(60);
const MAX_WARNINGS: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq, EnumIter, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Fault {
    /// An attempt to join failed, or the connection did.
    Unreachable,
    Full,
    /// Any other error in answer to a command.
    Refused,
    Unreadable,
    /// An event or a command was dropped because too many were waiting.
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

/// The most bytes of a value that counts as small. At 1 Gbit/s it takes half a millisecond.
pub const MAX_SMALL_BYTES: usize = 64 << 10;

/// The size of the value that a call carries, either way. Each size has its own connection, so
/// that a burst of large copies does not hold up other requests.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Size {
    Small,
    Large,
}

impl Size {
    pub fn of(length: usize) -> Self {
        if length <= MAX_SMALL_BYTES {
            Self::Small
        } else {
            Self::Large
        }
    }
}

struct Open {
    small: Connection,
    large: Connection,
    broken: mpsc::Sender<anyhow::Error>,
}

impl Open {
    fn connection(&self, size: Size) -> &Connection {
        match size {
            Size::Small => &self.small,
            Size::Large => &self.large,
        }
    }
}

pub struct Client {
    connector: Connector,
    open: ArcSwapOption<Open>,
    /// Whether the last attempt to join succeeded. `None` before the first has ended.
    joined: watch::Sender<Option<bool>>,
    /// The recent warnings, and when each was logged.
    warned: Mutex<HashMap<String, Timestamp>>,
    /// Why the node last said that it is alone.
    last_cause: Mutex<String>,
    address: String,
    pub timeout: Duration,
    /// No call is added to a backlog older than this.
    longest_backlog: Duration,
    metrics: Arc<Metrics>,
}

impl Client {
    pub fn new(config: &config::Fleet, metrics: &Arc<Metrics>) -> anyhow::Result<Self> {
        Ok(Self {
            connector: Connector::new(config)?,
            open: ArcSwapOption::empty(),
            joined: watch::Sender::new(None),
            warned: Mutex::default(),
            last_cause: Mutex::default(),
            address: printable(&config.redis.first().context("no server")?.to_string()),
            timeout: config.timeout,
            longest_backlog: config.wait.max(config.timeout),
            metrics: Arc::clone(metrics),
        })
    }

    pub fn is_up(&self) -> bool {
        self.open.load().is_some()
    }

    pub fn changes(&self) -> watch::Receiver<Option<bool>> {
        self.joined.subscribe()
    }

    /// A command on the connection fails once Redis has been silent for `fleet.timeout` plus `extra`.
    pub async fn connect(&self, extra: Duration) -> anyhow::Result<Connection> {
        let connecting = self.connector.connect(self.timeout + extra);
        let answer = timeout(CONNECT_TIMEOUT, connecting).await;
        answer.map_err(|_| anyhow!("no answer within {CONNECT_TIMEOUT:?}"))?
    }

    /// Lets calls use the connections. The future ends with the cause if a call finds one broken.
    pub fn open(
        &self,
        small: Connection,
        large: Connection,
    ) -> impl Future<Output = anyhow::Error> + use<> {
        let (broken, mut causes) = mpsc::channel(1);
        self.open.store(Some(Arc::new(Open {
            small,
            large,
            broken,
        })));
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
        let (address, cause) = (&self.address, printable(&cause.to_string()));
        // A Redis that was down may come back and refuse a command, which the operator must hear of.
        let is_new = std::mem::replace(&mut *self.last_cause.lock(), cause.clone()) != cause;
        if *self.joined.borrow() != Some(false) || (is_new && self.is_due(&cause)) {
            log::warn!("going on alone until Redis at {address} answers: {cause}");
        }
        self.joined.send_replace(Some(false));
    }

    /// Whether any call of this size awaits its reply.
    pub fn is_busy(&self, size: Size) -> bool {
        let open = self.open.load_full();
        open.is_some_and(|open| !open.connection(size).backlog().is_zero())
    }

    /// Keeps the connections from being closed as idle, which the next call would take for an
    /// outage. It asks for the length of `unused_key`, since an ACL need not allow `PING`.
    pub async fn keep_alive(&self, unused_key: String) -> Infallible {
        loop {
            tokio::time::sleep(KEEP_ALIVE_EVERY).await;
            for size in [Size::Small, Size::Large] {
                if !self.is_busy(size) {
                    self.query::<()>(size, redis::cmd("STRLEN").arg(&unused_key))
                        .await;
                }
            }
        }
    }

    /// Returns `None` on any failure.
    pub async fn query<T: FromRedisValue>(&self, size: Size, command: &Cmd) -> Option<T> {
        self.call(size, |mut redis| async move {
            command.query_async(&mut redis).await
        })
        .await
    }

    /// As `query`, for a script.
    pub async fn run<T: FromRedisValue>(
        &self,
        size: Size,
        script: &ScriptInvocation<'_>,
    ) -> Option<T> {
        self.call(size, |mut redis| async move {
            script.invoke_async(&mut redis).await
        })
        .await
    }

    async fn call<T, F: Future<Output = RedisResult<T>>>(
        &self,
        size: Size,
        command: impl FnOnce(Connection) -> F,
    ) -> Option<T> {
        let open = self.open.load_full()?;
        let connection = open.connection(size);
        if connection.backlog() > self.longest_backlog {
            self.count(Fault::Shed);
            return None;
        }
        let cause = match command(connection.clone()).await {
            Ok(answer) => return Some(answer),
            Err(cause) => cause,
        };
        if !self.is_error_reply(&cause) {
            self.open.compare_and_swap(&Some(Arc::clone(&open)), None);
            drop(open.broken.try_send(cause.into()));
        }
        None
    }

    /// Whether Redis itself replied with the error. If so, it is counted and logged.
    pub fn is_error_reply(&self, error: &RedisError) -> bool {
        let Some(code) = error.code() else {
            return false;
        };
        let cause = printable(&error.to_string());
        let is_full = code == "OOM" || cause.contains("OOM command not allowed");
        self.count(if is_full { Fault::Full } else { Fault::Refused });
        let warning = if is_full {
            "Redis is full, so copies are not shared; raise its `maxmemory`, or set `maxmemory-policy volatile-lru`".into()
        } else {
            format!("Redis refused a command: {cause}")
        };
        if self.is_due(&warning) {
            log::warn!("{warning}");
        }
        true
    }

    /// Lets each warning through once a minute, so that one does not hide another.
    fn is_due(&self, warning: &str) -> bool {
        let (mut warned, now) = (self.warned.lock(), Timestamp::now());
        warned.retain(|_, at| now.since(*at) < WARN_EVERY);
        let is_due = warned.len() < MAX_WARNINGS && !warned.contains_key(warning);
        if is_due {
            warned.insert(warning.into(), now);
        }
        is_due
    }

    pub fn count(&self, fault: Fault) {
        series(&self.metrics.fleet_faults, fault).inc();
    }
}
