//! What a site predicts and prefetches.

use schemars::JsonSchema;
use serde::Deserialize;

use super::schema::List;
use super::{Markov, MostCommonFollower, Pattern, Patterns, Ppm, Random, Rules, Subset, de};

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Prefetch {
    pub enabled: bool,
    pub predictor: PredictorName,
    /// The most origin fetches, as a multiple of a plain cache's.
    pub max_origin_load: f64,
    /// The probability that a candidate needs. Without it, ARC sets one.
    pub threshold: Option<f64>,
    #[schemars(with = "List<String>")]
    pub deny: Patterns,
    /// Overrides the three-visitor rule, and the built-in deny list for the words that it names.
    #[schemars(with = "List<String>")]
    pub allow: Patterns,
    /// Whether pages that `robots.txt` disallows are left alone.
    pub robots_txt: bool,
    /// Whether the links of a page whose robots `<meta>` or header says `nofollow` are left alone.
    pub meta_nofollow: bool,
    /// How many URLs the model knows at most.
    pub max_urls: usize,
    #[serde(deserialize_with = "de::section")]
    pub dps: Dps,
    #[serde(deserialize_with = "de::section")]
    pub pagerank: PageRank,
    #[serde(deserialize_with = "de::section")]
    pub random: Random,
    #[serde(deserialize_with = "de::section")]
    pub ppm: Ppm,
    #[serde(deserialize_with = "de::section")]
    pub rules: Rules,
    #[serde(deserialize_with = "de::section")]
    pub markov: Markov,
    #[serde(deserialize_with = "de::section")]
    pub pattern: Pattern,
    #[serde(deserialize_with = "de::section")]
    pub subset: Subset,
    #[serde(deserialize_with = "de::section")]
    pub most_common_follower: MostCommonFollower,
}

impl Default for Prefetch {
    fn default() -> Self {
        Self {
            enabled: true,
            predictor: PredictorName::Blend,
            max_origin_load: 2.0,
            threshold: None,
            deny: Patterns::default(),
            allow: Patterns::default(),
            robots_txt: true,
            meta_nofollow: true,
            max_urls: 100_000,
            dps: Dps::default(),
            pagerank: PageRank::default(),
            random: Random::default(),
            ppm: Ppm::default(),
            rules: Rules::default(),
            markov: Markov::default(),
            pattern: Pattern::default(),
            subset: Subset::default(),
            most_common_follower: MostCommonFollower::default(),
        }
    }
}

#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    Deserialize,
    JsonSchema,
    strum::Display,
    strum::EnumIter,
    strum::IntoStaticStr,
)]
#[strum(serialize_all = "kebab-case")]
#[serde(rename_all = "kebab-case")]
pub enum PredictorName {
    Blend,
    Dps,
    Ppm,
    Pagerank,
    Random,
    Rules,
    Markov,
    LookBack,
    LookBackByUser,
    Pattern,
    Subset,
    MostCommonFollower,
    None,
}

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Dps {
    /// How many earlier pages of a visit the longest context holds, from 1 to 8.
    pub order: usize,
}

impl Default for Dps {
    fn default() -> Self {
        Self { order: 2 }
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct PageRank {
    /// The share of a page's rank that follows its links, above 0 and below 1.
    pub damping: f64,
    /// How many known URLs make a directory a cluster.
    pub cluster_size: usize,
}

impl Default for PageRank {
    fn default() -> Self {
        Self {
            damping: 0.8,
            cluster_size: 200,
        }
    }
}
