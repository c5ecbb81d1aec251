//! Counts with exponential decay, so that a redesigned site is learned again.

use std::time::Duration;

use super::snapshot::Merge;
use crate::time::Timestamp;

/// Long enough that a quiet site keeps what it learned over a weekend.
const HALF_LIFE: Duration = Duration::from_secs(7 * 24 * 3600);
/// Decay is applied at most this often. A finer step would cost time and change nothing.
const STEP: Duration = Duration::from_secs(3600);
/// Counts that use this floor do not decay below it, so that a page with a few views a week can
/// still be learned. It is enough samples to estimate a share to within a few percent.
pub const DECAY_FLOOR: u16 = 128;

/// The time at which a group of counts last decayed.
#[derive(Clone, Copy, Debug, Default)]
pub struct Decay(Timestamp);

impl Decay {
    /// Returns the factor to multiply the counts by, if decay is due. The factor never takes their
    /// `total` below `floor`.
    pub fn advance(&mut self, now: Timestamp, total: f32, floor: u16) -> Option<f32> {
        let (elapsed, floor) = (now.since(self.0), f32::from(floor));
        if elapsed < STEP {
            return None;
        }
        self.0 = now;
        (total > floor).then(|| {
            0.5f32
                .powf(elapsed.div_duration_f32(HALF_LIFE))
                .max(floor / total)
        })
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Count<const FLOOR: u16 = 0> {
    value: f32,
    decay: Decay,
}

impl<const FLOOR: u16> Count<FLOOR> {
    pub fn add(&mut self, now: Timestamp) {
        self.value = self.decayed(now) + 1.0;
    }

    pub fn merge(&mut self, now: Timestamp, other: f32, how: Merge) {
        self.value = how.of(self.decayed(now), other);
    }

    pub fn at(mut self, now: Timestamp) -> f32 {
        self.decayed(now)
    }

    fn decayed(&mut self, now: Timestamp) -> f32 {
        self.value * self.decay.advance(now, self.value, FLOOR).unwrap_or(1.0)
    }
}
