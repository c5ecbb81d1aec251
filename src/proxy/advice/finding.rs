//! One piece of advice.

use serde::Serialize;
use serde_json::Value;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Topic {
    NoFreshness,
    SetsCookie,
    Unstorable,
    PersonalCookie,
    OneAddress,
    SmallCache,
    LandingsWait,
    SmallWarmBudget,
    NoRoomToWarm,
    LongLifetime,
    VariesByAgent,
}

#[derive(Clone, Debug, Serialize)]
pub struct Finding {
    pub topic: Topic,
    pub problem: String,
    pub cure: String,
    /// The setting that cures it, or `None` where there is none to paste.
    #[serde(skip)]
    pub change: Option<Change>,
    /// One line of configuration, which has the change and what the file has under the same key.
    pub yaml: Option<String>,
}

impl Finding {
    pub fn new(
        topic: Topic,
        problem: String,
        cure: impl Into<String>,
        change: Option<Change>,
    ) -> Self {
        Self {
            topic,
            problem,
            cure: cure.into(),
            change,
            yaml: None,
        }
    }
}

/// A value to add under a key of the site, or of the top level.
#[derive(Clone, Debug)]
pub struct Change {
    pub is_top_level: bool,
    pub key: &'static str,
    pub value: Value,
}

impl Change {
    pub fn in_site(key: &'static str, value: Value) -> Option<Self> {
        Some(Self {
            is_top_level: false,
            key,
            value,
        })
    }

    pub fn at_top_level(key: &'static str, value: Value) -> Option<Self> {
        Some(Self {
            is_top_level: true,
            key,
            value,
        })
    }
}
