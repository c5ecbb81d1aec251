//! One piece of advice.

use serde::Serialize;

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
}

#[derive(Clone, Debug, Serialize)]
pub struct Finding {
    pub topic: Topic,
    pub problem: String,
    pub cure: String,
    /// One line of configuration, or `None` where only the origin can help.
    pub yaml: Option<String>,
}
