//! A site's page views, counted with exponential decay over windows from a second to months.
//!
//! Lifetimes range from seconds to days, so each copy uses the windows that suit its own.

use std::cell::Cell;
use std::time::Duration;

use crate::time::Timestamp;

const WINDOWS: usize = 25;
/// Views are batched for this long before they are added to every window.
const STEP: Duration = Duration::from_millis(50);

/// The time in which a count decays to `1/e`, as a power of two seconds.
#[derive(Clone, Copy, Debug)]
pub struct Window(u8);

impl Window {
    pub fn near(seconds: f64) -> Self {
        Self((seconds.log2().round() as u8).min(WINDOWS as u8 - 1))
    }

    pub fn seconds(self) -> f64 {
        f64::from(1u32 << self.0)
    }

    /// What is left of a count after `elapsed`.
    pub fn decay(self, elapsed: Duration) -> f64 {
        (-elapsed.as_secs_f64() / self.seconds()).exp()
    }
}

#[derive(Default)]
pub struct Traffic {
    views: [f64; WINDOWS],
    pending: f64,
    at: Timestamp,
    /// Caches each window's decay factor, since all of a view's candidates need the same one.
    decays: [Cell<Option<(Duration, f64)>>; WINDOWS],
}

impl Traffic {
    pub fn add_view(&mut self, now: Timestamp) {
        if now.since(self.at) >= STEP {
            self.views = std::array::from_fn(|window| self.views(now, Window(window as u8)));
            (self.pending, self.at) = (0.0, now);
        }
        self.pending += 1.0;
    }

    pub fn silence(&self, now: Timestamp) -> Duration {
        now.since(self.at)
    }

    pub fn views(&self, now: Timestamp, window: Window) -> f64 {
        let (index, elapsed) = (usize::from(window.0), now.since(self.at));
        let known = self.decays[index]
            .get()
            .filter(|(time, _)| *time == elapsed);
        let decay = known.map_or_else(|| window.decay(elapsed), |(_, decay)| decay);
        self.decays[index].set(Some((elapsed, decay)));
        (self.views[index] + self.pending) * decay
    }
}
