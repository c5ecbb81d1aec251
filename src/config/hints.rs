//! What browsers are told to fetch ahead.

use std::time::Duration;

use schemars::JsonSchema;
use serde::Deserialize;

use super::de;

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Hints {
    pub enabled: bool,
    /// The prefix of the paths that Foresail answers itself.
    pub path: String,
    /// The most pages hinted at once, of those within `min_probability` and `max_size`.
    pub max_pages: usize,
    pub min_probability: f64,
    #[serde(deserialize_with = "de::size")]
    #[schemars(with = "String")]
    pub max_size: u64,
    /// Pages with a shorter lifetime are not hinted.
    #[serde(deserialize_with = "de::duration")]
    #[schemars(with = "String")]
    pub min_ttl: Duration,
    pub hover: bool,
    pub prerender: bool,
    pub link_prefetch: bool,
    pub link_preload: bool,
}

impl Default for Hints {
    fn default() -> Self {
        Self {
            enabled: true,
            path: "/.foresail/".into(),
            max_pages: 2,
            // At most four pages are fetched in vain for each that is opened.
            min_probability: 0.2,
            max_size: 1 << 20,
            // Chromium may show a prefetched page for this long, whatever its headers say.
            min_ttl: Duration::from_secs(300),
            hover: true,
            prerender: false,
            link_prefetch: false,
            link_preload: false,
        }
    }
}
