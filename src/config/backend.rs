//! A site's backends, and how they are checked and shared.

use std::num::NonZeroU32;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use schemars::JsonSchema;
use serde::Deserialize;
use url::Url;

use super::schema::or_shorthand;
use super::{Error, de, values};

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(remote = "Self", deny_unknown_fields)]
#[schemars(!remote, transform = or_shorthand)]
pub struct Backend {
    /// `http` or `https` with a host and a port, or `unix` with a socket's path.
    #[serde(deserialize_with = "de::backend_url")]
    #[schemars(with = "String")]
    pub url: Url,
    /// How many requests the backend can serve at once.
    pub workers: Option<NonZeroU32>,
    /// The backend's share of the clusters, relative to the other backends' weights.
    #[serde(default = "one")]
    pub weight: NonZeroU32,
    #[schemars(with = "Option<String>")]
    pub status_url: Option<StatusUrl>,
    /// A file of CA certificates to trust for this backend, instead of the system's.
    pub ca_file: Option<PathBuf>,
    /// The name that its certificate must have, instead of the URL's host.
    pub server_name: Option<String>,
    #[serde(default)]
    pub http2: bool,
}

fn one() -> NonZeroU32 {
    NonZeroU32::MIN
}

impl Backend {
    pub fn new(url: Url) -> Self {
        Self {
            url,
            workers: None,
            weight: one(),
            status_url: None,
            ca_file: None,
            server_name: None,
            http2: false,
        }
    }

    /// How logs and metrics name it.
    pub fn name(&self) -> String {
        self.url.as_str().trim_end_matches('/').into()
    }

    /// Reads `ca_file`, if there is one, as DER certificates.
    pub fn ca_certs(&self) -> Result<Option<Vec<Vec<u8>>>, Error> {
        let read = |file| super::listener::read_certificates("ca_file", file);
        self.ca_file.as_deref().map(read).transpose()
    }
}

impl FromStr for Backend {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        values::parse_backend_url(text).map(Self::new)
    }
}

de::with_shorthand!(
    Backend,
    "a URL such as http://127.0.0.1:3000, or `{ url: …, workers: … }`"
);

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub enum StatusUrl {
    /// On the backend itself.
    Path(String),
    Full(Url),
}

impl TryFrom<String> for StatusUrl {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        match Url::parse(&text) {
            Ok(url)
                if matches!(url.scheme(), "http" | "https") && !url.authority().contains('@') =>
            {
                Ok(Self::Full(url))
            }
            _ if values::is_target(&text) => Ok(Self::Path(text)),
            _ => Err(
                "must be a path such as /server-status?auto, or an http or https URL without credentials",
            ),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct HealthCheck {
    pub path: String,
    #[serde(deserialize_with = "de::duration")]
    #[schemars(with = "String")]
    pub interval: Duration,
    #[serde(deserialize_with = "de::duration")]
    #[schemars(with = "String")]
    pub timeout: Duration,
    /// How many failed checks in a row take a backend down.
    pub failures: NonZeroU32,
}

impl Default for HealthCheck {
    fn default() -> Self {
        Self {
            path: "/".into(),
            interval: Duration::from_secs(5),
            timeout: Duration::from_secs(5),
            failures: one().saturating_add(1),
        }
    }
}

/// Where visitors wait while all known workers are busy.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Queue {
    pub size: usize,
    #[serde(deserialize_with = "de::duration")]
    #[schemars(with = "String")]
    pub timeout: Duration,
}

impl Default for Queue {
    fn default() -> Self {
        Self {
            size: 1024,
            timeout: Duration::from_secs(30),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Timeouts {
    #[serde(deserialize_with = "de::duration")]
    #[schemars(with = "String")]
    pub connect: Duration,
    /// The longest wait for more data from the backend.
    #[serde(deserialize_with = "de::duration")]
    #[schemars(with = "String")]
    pub read: Duration,
    #[serde(deserialize_with = "de::duration")]
    #[schemars(with = "String")]
    pub write: Duration,
}

impl Default for Timeouts {
    fn default() -> Self {
        Self {
            connect: Duration::from_secs(5),
            read: Duration::from_secs(60),
            write: Duration::from_secs(60),
        }
    }
}
