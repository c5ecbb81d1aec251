//! Reaching Redis: one server, the master that sentinels name, or a cluster.

use std::time::Duration;

use anyhow::Context;
use redis::aio::{ConnectionLike, MultiplexedConnection};
use redis::cluster::ClusterClient;
use redis::cluster_async::ClusterConnection;
use redis::sentinel::{SentinelClientBuilder, SentinelServerType};
use redis::{
    AsyncConnectionConfig, Client, Cmd, ConnectionInfo, IntoConnectionInfo, Pipeline, RedisFuture,
    RedisResult, TlsCertificates, TlsMode, Value,
};

use crate::config::{self, RedisUrl};

/// Callers set their own timeouts. This one only has to exceed them all.
const RESPONSE_TIMEOUT: Duration = Duration::from_secs(120);

pub struct Connector {
    config: config::Fleet,
    servers: Vec<ConnectionInfo>,
    certificates: Option<TlsCertificates>,
}

#[derive(Clone)]
pub enum Connection {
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

    pub async fn connect(&self) -> anyhow::Result<Connection> {
        if self.config.cluster {
            let mut builder = ClusterClient::builder(self.servers.clone())
                .retries(2)
                .max_retry_wait(20)
                .min_retry_wait(1);
            if let Some(certificates) = self.certificates.clone() {
                builder = builder.certs(certificates);
            }
            let client = builder.response_timeout(RESPONSE_TIMEOUT).build()?;
            return Ok(Connection::Cluster(client.get_async_connection().await?));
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
        Ok(Connection::Single(connecting.await?))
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

impl ConnectionLike for Connection {
    fn req_packed_command<'a>(&'a mut self, command: &'a Cmd) -> RedisFuture<'a, Value> {
        match self {
            Self::Single(inner) => inner.req_packed_command(command),
            Self::Cluster(inner) => inner.req_packed_command(command),
        }
    }

    fn req_packed_commands<'a>(
        &'a mut self,
        commands: &'a Pipeline,
        offset: usize,
        count: usize,
    ) -> RedisFuture<'a, Vec<Value>> {
        match self {
            Self::Single(inner) => inner.req_packed_commands(commands, offset, count),
            Self::Cluster(inner) => inner.req_packed_commands(commands, offset, count),
        }
    }

    fn get_db(&self) -> i64 {
        match self {
            Self::Single(inner) => inner.get_db(),
            Self::Cluster(inner) => inner.get_db(),
        }
    }
}
