//! The unit of the durations that a log gives as bare numbers.

use std::time::Duration;

use super::format::{Line, seconds};

const NAMES: [&str; 4] = ["seconds", "milliseconds", "microseconds", "nanoseconds"];
/// A unit is too large if it would make over a quarter of the answers take this many seconds.
const IMPLAUSIBLE: f64 = 10.0;

#[derive(Default)]
pub struct Units {
    timed: u64,
    /// How many answers each unit but the last would make implausibly slow.
    slow: [u64; 3],
    /// How many of the numbers are 1 or more.
    large: u64,
    /// Without fractions, seconds would be too coarse for anyone to log.
    has_fractions: bool,
}

impl Units {
    pub fn note(&mut self, line: &Line) {
        self.has_fractions |=
            line.duration.is_some() || line.bare_duration.is_some_and(|n| n.fract() != 0.0);
        // A zero fits any unit, and a WebSocket rightly lasts long.
        if let Some(number) = line
            .bare_duration
            .filter(|n| *n > 0.0 && line.status == 200 && line.duration.is_none())
        {
            self.timed += 1;
            self.large += u64::from(number >= 1.0);
            for (unit, slow) in self.slow.iter_mut().enumerate() {
                *slow += u64::from(number / per_second(unit) >= IMPLAUSIBLE);
            }
        }
    }

    fn unit(&self) -> usize {
        let too_large = self.slow.iter().filter(|slow| **slow * 4 > self.timed);
        too_large
            .count()
            .max(usize::from(self.timed > 0 && !self.has_fractions))
    }

    pub fn duration(&self, number: f64) -> Option<Duration> {
        seconds(number / per_second(self.unit()))
    }

    pub fn doubt(&self) -> Option<String> {
        let unit = self.unit();
        (unit > 0 || self.large * 2 > self.timed).then(|| {
            format!(
                "the durations have no unit, and by their size are taken as {}",
                NAMES[unit]
            )
        })
    }
}

fn per_second(unit: usize) -> f64 {
    1000_f64.powi(unit as i32)
}
