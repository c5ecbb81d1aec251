//! How much of a site's origin crawlers may take, and who does not count as one.

use ipnet::IpNet;
use schemars::JsonSchema;
use serde::Deserialize;

use super::schema::List;
use super::validate::require;
use super::{Error, Patterns, de};

#[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Crawlers {
    /// The share of each backend's workers that crawlers may hold at once.
    pub max_share: Option<f64>,
    #[serde(deserialize_with = "de::section")]
    pub exempt: Exempt,
}

/// A request that matches any of these is not a crawler's.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Exempt {
    /// Words to look for in the user agent, in any case.
    #[serde(deserialize_with = "de::agent_words")]
    #[schemars(with = "List<String>")]
    pub agents: Vec<String>,
    #[serde(deserialize_with = "de::any_paths")]
    #[schemars(with = "List<String>")]
    pub paths: Patterns,
    #[serde(deserialize_with = "de::ranges")]
    #[schemars(with = "List<String>")]
    pub addresses: Vec<IpNet>,
}

impl Crawlers {
    pub(super) fn validate(&self) -> Result<(), Error> {
        require(
            self.max_share
                .is_none_or(|share| share > 0.0 && share <= 1.0),
            "max_share",
            "must be above 0 and at most 1; 0.5 is half of the workers",
        )
    }
}
