//! How busy a site has been, over every span from a second to months.
//!
//! Lifetimes range from seconds to days, and each copy is judged over spans that suit its own.

use std::cell::Cell;
use std::time::Duration;

use crate::time::Timestamp;

const SPANS: usize = 25;
/// Views are gathered for this long before they are added to every span.
const STEP: Duration = Duration::from_millis(50);

/// A power of two of seconds, over which a count fades to `1/e`.
#[derive(Clone, Copy, Debug)]
pub struct Span(u8);

impl Span {
    pub fn near(seconds: f64) -> Self {
        Self((seconds.log2().round() as u8).min(SPANS as u8 - 1))
    }

    pub fn seconds(self) -> f64 {
        f64::from(1u32 << self.0)
    }

    /// What is left of a count after `elapsed`.
    pub fn fade(self, elapsed: Duration) -> f64 {
        (-elapsed.as_secs_f64() / self.seconds()).exp()
    }
}

#[derive(Default)]
pub struct Traffic {
    views: [f64; SPANS],
    gathered: f64,
    at: Timestamp,
    /// Each span's last fading and its time, since a view's candidates all ask for the same.
    fades: [Cell<Option<(Duration, f64)>>; SPANS],
}

impl Traffic {
    pub fn add_view(&mut self, now: Timestamp) {
        if now.since(self.at) >= STEP {
            self.views = std::array::from_fn(|span| self.views(now, Span(span as u8)));
            (self.gathered, self.at) = (0.0, now);
        }
        self.gathered += 1.0;
    }

    pub fn silence(&self, now: Timestamp) -> Duration {
        now.since(self.at)
    }

    pub fn views(&self, now: Timestamp, span: Span) -> f64 {
        let (index, elapsed) = (usize::from(span.0), now.since(self.at));
        let known = self.fades[index].get().filter(|(time, _)| *time == elapsed);
        let fade = known.map_or_else(|| span.fade(elapsed), |(_, fade)| fade);
        self.fades[index].set(Some((elapsed, fade)));
        (self.views[index] + self.gathered) * fade
    }
}
