//! How much of the time between two requests warming is simulated for.
//!
//! Warming leaves the same pages fresh after each lifetime, so simulating all of a long silence
//! would take time and show nothing. Only its last lifetimes are simulated. In the first of those,
//! warming catches up with what has expired. The others are typical, so their cost is scaled up to
//! the whole silence.

use std::time::Duration;

use crate::time::Timestamp;

const SIMULATED_LIFETIMES: u32 = 3;

pub struct Silence {
    pub warms_from: Timestamp,
    typical_from: Timestamp,
    scale: f64,
}

impl Silence {
    pub fn between(start: Timestamp, end: Timestamp, lifetime: Duration) -> Self {
        let warms_from = start.max(end - lifetime.saturating_mul(SIMULATED_LIFETIMES));
        if warms_from == start {
            return Self {
                warms_from,
                typical_from: start,
                scale: 1.0,
            };
        }
        let typical_from = warms_from + lifetime;
        Self {
            warms_from,
            typical_from,
            scale: end.since(start).div_duration_f64(end.since(typical_from)),
        }
    }

    /// How many real fetches a simulated one at this time stands for.
    pub fn weight(&self, at: Timestamp) -> f64 {
        if at < self.typical_from {
            0.0
        } else {
            self.scale
        }
    }
}
