//! Whether a site is kept warm, and at what cost to its origin.

use std::time::Duration;

use schemars::JsonSchema;
use serde::Deserialize;

use super::schema::List;
use super::validate::require;
use super::{Error, de};

const MAX_WORKERS: f64 = 1024.0;
const MAX_RATE: f64 = 10_000.0;
/// Lower values would leave hours between two fetches.
const LEAST: f64 = 0.001;

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Warm {
    pub enabled: bool,
    /// The seconds of origin time that warming may spend each second.
    pub workers: f64,
    /// The most requests a second.
    pub max_rate: f64,
    /// Paths or URLs. Without the key, sitemaps are looked for; with an empty list, none is read.
    #[serde(deserialize_with = "de::sitemaps")]
    #[schemars(with = "Option<List<String>>")]
    pub sitemaps: Option<Vec<String>>,
    /// How often the sitemaps are read again.
    #[serde(deserialize_with = "de::duration")]
    #[schemars(with = "String")]
    pub sitemap_interval: Duration,
}

impl Default for Warm {
    fn default() -> Self {
        Self {
            enabled: false,
            workers: 0.25,
            max_rate: 10.0,
            sitemaps: None,
            sitemap_interval: Duration::from_secs(600),
        }
    }
}

impl Warm {
    /// Reads the value of a `--warm` flag.
    pub fn parse_workers(text: &str) -> Result<f64, String> {
        let workers = text.parse().unwrap_or(f64::NAN);
        check_workers(workers).map(|()| workers)
    }

    pub(super) fn validate(&self) -> Result<(), Error> {
        check_workers(self.workers).map_err(|cure| Error::new("workers", cure))?;
        require(
            (LEAST..=MAX_RATE).contains(&self.max_rate),
            "max_rate",
            format!("must be from {LEAST} to {MAX_RATE} requests a second, such as 10"),
        )?;
        require(
            self.sitemap_interval >= Duration::from_secs(1),
            "sitemap_interval",
            "must be at least 1s, such as 10m; to read no sitemap, set `sitemaps: []`",
        )
    }
}

fn check_workers(workers: f64) -> Result<(), String> {
    let cure = format!("must be from {LEAST} to {MAX_WORKERS}; 0.25 is a quarter of one worker");
    ((LEAST..=MAX_WORKERS).contains(&workers).then_some(())).ok_or(cure)
}
