//! Reaching Redis: one server, the master that sentinels name, or a cluster.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use parking_lot::Mutex;
use redis::aio::{ConnectionLike, MultiplexedConnection};
use redis::cluster::ClusterClient;
use redis::cluster_async::ClusterConnection;
use redis::sentinel::{SentinelClientBuilder, SentinelServerType};
use redis::{
    AsyncConnectionConfig, Client, Cmd, ConnectionInfo, IntoConnectionInfo, Pipeline, RedisFuture,
    RedisResult, TlsCertificates, TlsMode, Value,
};
use tokio::sync::Semaphore;

use super::pending::Pending;
use crate::config::{self, RedisUrl};
use crate::time::Timestamp;

/// A connection has its own timeout. This one only has to exceed it.
const RESPONSE_TIMEOUT: Duration = Duration::from_secs(120);
/// Redis holds all the replies to a pipeline in memory, and evicts keys to make room for them.
const MAX_PIPELINED: usize = 16;
/// A timeout is waited out in steps, so that a moment in which this node is too busy to read its
/// replies costs one step, and is not taken for Redis's silence.
const TIMEOUT_STEPS: u32 = 5;

pub struct Connector {
    config: config::Fleet,
    servers: Vec<ConnectionInfo>,
    certificates: Option<TlsCertificates>,
}

#[derive(Clone)]
pub struct Connection {
    transport: Transport,
    line: Arc<Line>,
}

/// The commands of one connection, which are sent in the order in which they came.
struct Line {
    pending: Mutex<Pending>,
    /// The limit that redis-rs offers lets a new command overtake those that wait. Replies to it
    /// would then look like another shard's, and the oldest command would time out.
    in_flight: Semaphore,
    timeout: Duration,
}

#[derive(Clone)]
enum Transport {
    Single(MultiplexedConnection),
    Cluster(ClusterConnection),
}

fn info(url: &RedisUrl, password: Option<&str>) -> RedisResult<ConnectionInfo> {
    let info = url.0.as_str().into_connection_info()?;
    let info = info.set_tcp_settings(redis::io::tcp::TcpSettings::default().set_nodelay(true));
    let Some(password) = password else {
        return Ok(info);
    };
    let login = info.redis_settings().clone().set_password(password);
    Ok(info.set_redis_settings(login))
}

impl Connector {
    pub fn new(config: &config::Fleet) -> anyhow::Result<Self> {
        config::crypto_provider()?;
        let password = config.password()?;
        let server = |url| info(url, password.as_deref());
        let servers = config.redis.iter().map(server);
        Ok(Self {
            servers: servers.collect::<Result<_, _>>().context("fleet.redis")?,
            certificates: config.ca_certs()?.map(|pem| TlsCertificates {
                client_tls: None,
                root_cert: Some(pem.into()),
            }),
            config: config.clone(),
        })
    }

    /// A command on the connection fails once Redis has been silent for `timeout`.
    pub async fn connect(&self, timeout: Duration) -> anyhow::Result<Connection> {
        Ok(Connection {
            transport: self.transport().await?,
            line: Arc::new(Line {
                pending: Mutex::default(),
                in_flight: Semaphore::new(MAX_PIPELINED),
                timeout,
            }),
        })
    }

    async fn transport(&self) -> anyhow::Result<Transport> {
        if self.config.cluster {
            let mut builder = ClusterClient::builder(self.servers.clone())
                .retries(2)
                .max_retry_wait(20)
                .min_retry_wait(1);
            if let Some(certificates) = self.certificates.clone() {
                builder = builder.certs(certificates);
            }
            let client = builder.response_timeout(RESPONSE_TIMEOUT).build()?;
            return Ok(Transport::Cluster(client.get_async_connection().await?));
        }
        let server = self.servers.first().context("no server")?.clone();
        let client = match (self.config.sentinels.is_empty(), self.certificates.clone()) {
            (false, _) => self.master(&server).await?,
            (true, Some(certificates)) => Client::build_with_tls(server, certificates)?,
            (true, None) => Client::open(server)?,
        };
        let settings = AsyncConnectionConfig::new()
            .set_response_timeout(None)
            .set_connection_timeout(None);
        let connecting = client.get_multiplexed_async_connection_with_config(&settings);
        Ok(Transport::Single(connecting.await?))
    }

    /// The sentinels all take the first one's credentials.
    async fn master(&self, server: &ConnectionInfo) -> anyhow::Result<Client> {
        let url = self.config.redis.first().context("no server")?;
        let first = self.config.sentinels.first().context("no sentinel")?;
        let address = |url| info(url, None).map(|info| info.addr().clone());
        let sentinels: RedisResult<Vec<_>> = self.config.sentinels.iter().map(address).collect();
        let name = url.0.host_str().unwrap_or_default();
        let mut builder = SentinelClientBuilder::new(sentinels?, name, SentinelServerType::Master)?;
        let (own, theirs) = (server.redis_settings(), info(first, None)?);
        builder = builder.set_client_to_redis_db(own.db());
        if let Some(username) = own.username() {
            builder = builder.set_client_to_redis_username(username);
        }
        if let Some(password) = own.password() {
            builder = builder.set_client_to_redis_password(password);
        }
        if let Some(username) = theirs.redis_settings().username() {
            builder = builder.set_client_to_sentinel_username(username);
        }
        if let Some(password) = theirs.redis_settings().password() {
            builder = builder.set_client_to_sentinel_password(password);
        }
        if url.has_tls() {
            builder = builder.set_client_to_redis_tls_mode(TlsMode::Secure);
        }
        if let Some(certificates) = &self.certificates {
            builder = builder.set_client_to_redis_certificates(certificates.clone());
            if first.has_tls() {
                builder = builder.set_client_to_sentinel_certificates(certificates.clone());
            }
        }
        Ok(builder.build()?.async_get_client().await?)
    }
}

impl Connection {
    /// How long ago the oldest unanswered command was sent.
    pub fn backlog(&self) -> Duration {
        self.line.pending.lock().backlog(Timestamp::now())
    }
}

/// Sends `command` in its turn, and waits for as long as Redis keeps answering those ahead of it.
async fn in_turn<T>(line: &Line, command: RedisFuture<'_, T>) -> RedisResult<T> {
    let (pending, timeout) = (&line.pending, line.timeout);
    let mut reply = std::pin::pin!(async {
        let _place = line.in_flight.acquire().await;
        command.await
    });
    let ticket = pending.lock().add(Timestamp::now());
    scopeguard::defer!(pending.lock().remove(ticket));
    let (mut seen, mut silent_steps) = (pending.lock().progress, 0);
    while silent_steps < TIMEOUT_STEPS {
        if let Ok(answer) = tokio::time::timeout(timeout / TIMEOUT_STEPS, &mut reply).await {
            pending.lock().answered(ticket, timeout);
            return answer;
        }
        let progress = pending.lock().progress;
        silent_steps = if progress == seen {
            silent_steps + 1
        } else {
            0
        };
        seen = progress;
    }
    let cause = "no answer within `fleet.timeout`";
    Err(io::Error::new(io::ErrorKind::TimedOut, cause).into())
}

impl ConnectionLike for Connection {
    fn req_packed_command<'a>(&'a mut self, command: &'a Cmd) -> RedisFuture<'a, Value> {
        let reply = match &mut self.transport {
            Transport::Single(inner) => inner.req_packed_command(command),
            Transport::Cluster(inner) => inner.req_packed_command(command),
        };
        Box::pin(in_turn(&self.line, reply))
    }

    fn req_packed_commands<'a>(
        &'a mut self,
        commands: &'a Pipeline,
        offset: usize,
        count: usize,
    ) -> RedisFuture<'a, Vec<Value>> {
        let reply = match &mut self.transport {
            Transport::Single(inner) => inner.req_packed_commands(commands, offset, count),
            Transport::Cluster(inner) => inner.req_packed_commands(commands, offset, count),
        };
        Box::pin(in_turn(&self.line, reply))
    }

    fn get_db(&self) -> i64 {
        match &self.transport {
            Transport::Single(inner) => inner.get_db(),
            Transport::Cluster(inner) => inner.get_db(),
        }
    }
}
