//! The parameters of the papers' predictors.

use schemars::JsonSchema;
use serde::Deserialize;

use super::de;

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Random {
    /// How many pages are drawn at each view.
    pub candidates: usize,
}

impl Default for Random {
    fn default() -> Self {
        Self { candidates: 4 }
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Ppm {
    /// How many requests the longest context holds.
    pub order: usize,
}

impl Default for Ppm {
    fn default() -> Self {
        Self { order: 2 }
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Rules {
    /// How many visits must contain a rule.
    pub support: usize,
    /// The share of the visits with a rule's head that must go on to its body.
    pub confidence: f64,
    /// The most candidates for one page view: the paper's `M`.
    pub candidates: usize,
    /// The paper's `maxSize`, in bytes.
    #[serde(deserialize_with = "de::size")]
    #[schemars(with = "String")]
    pub max_size: u64,
    /// How many of the latest visits are mined. The paper trains on 30,000.
    pub visits: usize,
}

impl Default for Rules {
    fn default() -> Self {
        Self {
            support: 2,
            confidence: 0.1,
            candidates: 8,
            max_size: 1 << 20,
            visits: 30_000,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Markov {
    /// 1, or 2 to use the second-order matrix as well.
    pub order: usize,
    /// How many clicks a row needs before it is used.
    pub min_count: u32,
}

impl Default for Markov {
    fn default() -> Self {
        Self {
            order: 2,
            min_count: 2,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Pattern {
    /// The longest run that is looked for. The paper found few above 20.
    pub length: usize,
}

impl Default for Pattern {
    fn default() -> Self {
        Self { length: 20 }
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Subset {
    /// How many of the last requests are compared. The paper tries 2 and 10.
    pub length: usize,
    /// How many of them must match. The paper's example is three of four.
    pub share: f64,
}

impl Default for Subset {
    fn default() -> Self {
        Self {
            length: 2,
            share: 0.75,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct MostCommonFollower {
    /// The share of a page's clicks that its most common follower must have.
    pub threshold: f64,
}

impl Default for MostCommonFollower {
    fn default() -> Self {
        Self { threshold: 0.25 }
    }
}
