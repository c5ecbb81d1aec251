//! The `fleet` keys. No error and no `Debug` shows a password.

use std::fmt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use schemars::JsonSchema;
use serde::Deserialize;
use url::Url;

use super::listener::read_certificates;
use super::load::{LARGEST_FILE, read_secret, read_text};
use super::schema::List;
use super::validate::require;
use super::{Error, de, values};

const MIN_SECRET_BYTES: usize = 16;
const MAX_NAME_BYTES: usize = 64;
/// A larger copy would hold up every other command on the connection.
const LARGEST_OBJECT: u64 = 16 << 20;
const LONGEST_WAIT: Duration = Duration::from_secs(60);

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Fleet {
    /// One server, or some nodes of a cluster. With `sentinels`, its host is the master's name.
    #[serde(deserialize_with = "de::list")]
    #[schemars(with = "List<String>")]
    pub redis: Vec<RedisUrl>,
    pub cluster: bool,
    #[serde(deserialize_with = "de::list")]
    #[schemars(with = "List<String>")]
    pub sentinels: Vec<RedisUrl>,
    /// Takes the place of any password in `redis`.
    pub password_file: Option<PathBuf>,
    /// A file of CA certificates to trust for Redis, instead of the system's.
    pub ca_file: Option<PathBuf>,
    /// The prefix of every key, so that fleets can share a Redis.
    pub name: String,
    /// A file with the secret for hashing visitors. It must be the same on every node.
    pub secret_file: Option<PathBuf>,
    /// The largest body that is kept in Redis.
    #[serde(deserialize_with = "de::size")]
    #[schemars(with = "String")]
    pub max_object_size: u64,
    /// How long Redis may take to answer before this node goes on alone.
    #[serde(deserialize_with = "de::duration")]
    #[schemars(with = "String")]
    pub timeout: Duration,
    /// How long a request waits for another node's fetch.
    #[serde(deserialize_with = "de::duration")]
    #[schemars(with = "String")]
    pub wait: Duration,
}

impl Default for Fleet {
    fn default() -> Self {
        Self {
            redis: Vec::new(),
            cluster: false,
            sentinels: Vec::new(),
            password_file: None,
            ca_file: None,
            name: "foresail".into(),
            secret_file: None,
            max_object_size: 1 << 20,
            timeout: Duration::from_millis(250),
            wait: Duration::from_secs(2),
        }
    }
}

/// Displays without its credentials.
#[derive(Clone, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub struct RedisUrl(pub Url);

impl RedisUrl {
    pub fn has_tls(&self) -> bool {
        matches!(self.0.scheme(), "rediss" | "valkeys")
    }
}

impl TryFrom<String> for RedisUrl {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let is_usable = |url: &Url| match url.scheme() {
            "redis" | "rediss" | "valkey" | "valkeys" => {
                let database = url.path().trim_matches('/');
                url.host_str()
                    .is_some_and(|host| !["", "0.0.0.0", "[::]"].contains(&host))
                    && (database.is_empty() || database.parse::<u16>().is_ok())
                    && url.query().is_none()
            }
            "unix" => url.host_str().is_none() && url.path().starts_with('/'),
            _ => false,
        };
        let url = Url::parse(text.trim())
            .ok()
            .filter(|url| is_usable(url) && url.fragment().is_none());
        url.map(Self).ok_or(
            "must be a URL such as redis://127.0.0.1:6379, rediss://user:password@host/0 or unix:///run/redis.sock, \
             with any `/`, `?` or `#` in the password percent-encoded",
        )
    }
}

impl fmt::Display for RedisUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let place = &self.0[url::Position::BeforeHost..url::Position::AfterPath];
        write!(f, "{}://{place}", self.0.scheme())
    }
}

impl fmt::Debug for RedisUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl Fleet {
    pub fn password(&self) -> Result<Option<String>, Error> {
        let read = |file| read_secret("fleet.password_file", file);
        self.password_file.as_deref().map(read).transpose()
    }

    pub fn secret(&self) -> Result<Option<String>, Error> {
        let file = self.secret_file.as_deref();
        file.map(Self::read_secret).transpose()
    }

    pub fn read_secret(file: &Path) -> Result<String, Error> {
        let key = "fleet.secret_file";
        let cure = "could be guessed; use the output of `openssl rand -hex 32`";
        let secret = read_secret(key, file)?;
        let cause = format!(
            "{}: a secret of under {MIN_SECRET_BYTES} characters {cure}",
            file.display()
        );
        require(secret.len() >= MIN_SECRET_BYTES, key, cause).map(|()| secret)
    }

    /// Reads `ca_file`, if there is one, as PEM.
    pub fn ca_certs(&self) -> Result<Option<String>, Error> {
        let read = |file| {
            read_certificates("fleet.ca_file", file).and_then(|_| read_text(file, LARGEST_FILE))
        };
        self.ca_file.as_deref().map(read).transpose()
    }

    pub(super) fn files(&mut self) -> impl Iterator<Item = &mut PathBuf> {
        [
            &mut self.password_file,
            &mut self.ca_file,
            &mut self.secret_file,
        ]
        .into_iter()
        .flatten()
    }

    pub(super) fn validate(&self) -> Result<(), Error> {
        let is_socket = |url: &RedisUrl| url.0.scheme() == "unix";
        let is_bounded = |time: Duration| (Duration::from_millis(1)..=LONGEST_WAIT).contains(&time);
        let rules = [
            (
                !self.redis.is_empty(),
                "redis",
                "is needed, such as redis://127.0.0.1:6379; remove `fleet` for a single node",
            ),
            (
                self.cluster || self.redis.len() == 1,
                "redis",
                "names several servers; name one, or set `cluster: true`",
            ),
            (
                !self.cluster || self.sentinels.is_empty(),
                "sentinels",
                "cannot go with `cluster`; remove one of them",
            ),
            (
                !self.redis.iter().any(is_socket) || !self.cluster && self.sentinels.is_empty(),
                "redis",
                "cannot be a socket's path with `cluster` or `sentinels`",
            ),
            (
                self.ca_file.is_none() || self.redis.iter().all(RedisUrl::has_tls),
                "ca_file",
                "has no use without TLS; make `redis` a rediss:// URL",
            ),
            (
                self.name.len() <= MAX_NAME_BYTES && values::is_word(&self.name, "-_."),
                "name",
                "must be up to 64 letters, digits, `-`, `_` and `.`",
            ),
            (
                self.max_object_size <= LARGEST_OBJECT,
                "max_object_size",
                "must be at most 16MiB",
            ),
            (
                is_bounded(self.timeout),
                "timeout",
                "must be from 1ms to 1m",
            ),
            (is_bounded(self.wait), "wait", "must be from 1ms to 1m"),
        ];
        for (holds, key, cure) in rules {
            require(holds, format!("fleet.{key}"), cure)?;
        }
        self.password()?;
        self.secret()?;
        self.ca_certs().map(drop)
    }
}
