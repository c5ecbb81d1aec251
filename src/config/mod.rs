//! The configuration file, as types.
//!
//! A new key is a field, its default, and a row in `docs/configuration.md`. A value with a syntax
//! of its own names a reader from `de`; a range or a tie to another key is a line in `validate`.

mod acme;
mod backend;
mod cache_policy;
mod crawlers;
mod de;
mod disk;
mod error;
mod error_pages;
mod fleet;
#[cfg(any(test, feature = "fuzz"))]
pub mod fuzz;
mod habits;
mod headers;
mod hints;
mod limits;
mod listener;
mod load;
mod meant;
mod meant_paths;
mod misses;
mod paths;
mod patterns;
mod predictors;
mod prefetch;
mod rewriting;
mod schema;
mod sharing;
mod site;
mod source;
mod validate;
mod values;
mod variables;
mod warm;
mod warnings;
mod written;
mod yaml;

use std::net::{Ipv4Addr, SocketAddr};
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use ipnet::IpNet;
use schemars::JsonSchema;
use serde::Deserialize;

pub use acme::{Acme, Challenge};
pub use backend::*;
pub use cache_policy::*;
pub use crawlers::Crawlers;
pub use disk::Disk;
pub use error::{Error, printable, shortened};
pub use error_pages::ErrorPages;
pub use fleet::*;
pub use headers::*;
pub use hints::*;
pub use limits::{Limits, PerAddress, is_within};
pub use listener::*;
pub use load::NO_STATE_DIR;
pub use patterns::Patterns;
pub use predictors::*;
pub use prefetch::*;
pub use schema::schema;
use schema::{List, Scalar};
pub use site::*;
pub use values::{parse_address, parse_duration, parse_host, parse_size};
pub use warm::Warm;
pub use written::{Written, block_yaml};

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    #[serde(deserialize_with = "de::list")]
    #[schemars(with = "List<Listener>")]
    pub listen: Vec<Listener>,
    #[serde(deserialize_with = "de::section")]
    pub admin: Admin,
    /// Request threads; the number of cores when absent.
    pub threads: Option<NonZeroUsize>,
    /// Where models are saved. The default is the user's state directory.
    pub state_dir: Option<PathBuf>,
    #[serde(deserialize_with = "de::duration")]
    #[schemars(with = "String")]
    pub save_interval: Duration,
    /// The addresses whose `X-Forwarded-*` headers and PROXY protocol are trusted.
    #[serde(deserialize_with = "de::ranges")]
    #[schemars(with = "List<String>")]
    pub trusted_proxies: Vec<IpNet>,
    /// How long requests in flight may take to finish after Ctrl-C or SIGTERM.
    #[serde(deserialize_with = "de::duration")]
    #[schemars(with = "String")]
    pub shutdown_timeout: Duration,
    #[serde(deserialize_with = "de::section")]
    pub cache: Cache,
    #[serde(deserialize_with = "de::list")]
    #[schemars(with = "List<Site>")]
    pub sites: Vec<Site>,
    #[serde(deserialize_with = "de::section")]
    pub limits: Limits,
    /// They serve every site that has none of its own for a status.
    #[serde(deserialize_with = "de::section")]
    pub error_pages: ErrorPages,
    #[serde(deserialize_with = "de::section")]
    pub acme: Acme,
    pub access_log: Option<AccessLog>,
    /// Absent for a single node.
    pub fleet: Option<Fleet>,
    /// Where it was loaded from, and is reloaded from.
    #[serde(skip)]
    pub file: Option<PathBuf>,
    #[serde(skip)]
    pub written: Written,
    #[serde(skip)]
    pub warnings: Vec<Error>,
    /// A directory under one named `~`, which holds files that belong in `state_dir`.
    #[serde(skip)]
    pub stray_state_dir: Option<PathBuf>,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            listen: vec![SocketAddr::from((Ipv4Addr::LOCALHOST, 8080)).into()],
            limits: Limits::default(),
            error_pages: ErrorPages::default(),
            acme: Acme::default(),
            access_log: None,
            fleet: None,
            file: None,
            written: Written::default(),
            warnings: Vec::new(),
            stray_state_dir: None,
            admin: Admin::default(),
            threads: None,
            state_dir: None,
            save_interval: Duration::from_secs(300),
            trusted_proxies: Vec::new(),
            shutdown_timeout: Duration::from_secs(30),
            cache: Cache::default(),
            sites: Vec::new(),
        }
    }
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Admin {
    #[serde(deserialize_with = "de::address")]
    #[schemars(with = "Scalar")]
    pub listen: SocketAddr,
    /// A file with a bearer token, which every route that returns data then requires.
    pub token_file: Option<PathBuf>,
}

impl Default for Admin {
    fn default() -> Self {
        Self {
            listen: (Ipv4Addr::LOCALHOST, 9780).into(),
            token_file: None,
        }
    }
}

#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Cache {
    /// The size of the cache, for all sites together.
    #[serde(deserialize_with = "de::size")]
    #[schemars(with = "String")]
    pub size: u64,
    #[serde(deserialize_with = "de::size")]
    #[schemars(with = "String")]
    pub max_object_size: u64,
    /// The share of `size` that unused prefetches may take at first. A quarter is Safronov's figure.
    pub waiting_room: f64,
    /// The share that the waiting room may grow to. The rest is kept for the weighing room.
    pub max_waiting_room: f64,
    /// Without it, copies are kept in memory only.
    pub disk: Option<Disk>,
}

impl Cache {
    /// The size of both tiers together.
    pub fn total_size(&self) -> u64 {
        self.size
            .saturating_add(self.disk.as_ref().map_or(0, |disk| disk.size))
    }

    pub fn waiting_room_size(&self) -> u64 {
        (self.size as f64 * self.waiting_room) as u64
    }
}

impl Default for Cache {
    fn default() -> Self {
        Self {
            size: 256 << 20,
            max_object_size: 16 << 20,
            waiting_room: 0.25,
            max_waiting_room: 0.5,
            disk: None,
        }
    }
}
