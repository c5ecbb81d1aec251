//! Keeps the learner's share of the work small when hits come very fast.
//!
//! Up to 1,000 a second, which is ample to learn from, every hit and uncacheable response is
//! observed. Above that, visitors are sampled, so that the visits seen stay complete. Misses and
//! first uses of prefetches are always observed, since the budget and the metrics depend on them.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use crate::observation::VisitorId;

/// The limit for each 250 ms tick of the learner.
const MAX_HITS: u32 = 250;
/// At least one visitor in 4,096 is sampled, so that the share recovers within seconds.
const LEAST_SHARE: u32 = u32::MAX >> 12;

pub struct Sampler {
    /// Visitors whose hash is at most this are observed.
    share: AtomicU32,
    admitted: AtomicU32,
}

impl Sampler {
    pub fn new() -> Self {
        Self {
            share: AtomicU32::new(u32::MAX),
            admitted: AtomicU32::new(0),
        }
    }

    /// Most calls under load only read, so threads do not contend.
    pub fn admits(&self, visitor: VisitorId) -> bool {
        (visitor.0 >> 32) as u32 <= self.share.load(Relaxed)
            && self.admitted.load(Relaxed) < MAX_HITS
            && self.admitted.fetch_add(1, Relaxed) < MAX_HITS
    }

    /// Counts a hit that another node has admitted, so that the rate holds for the whole fleet.
    pub fn count(&self) {
        self.admitted.fetch_add(1, Relaxed);
    }

    /// Whether the rate of hits is near or above the limit.
    pub fn is_busy(&self) -> bool {
        self.share.load(Relaxed) < u32::MAX || self.admitted.load(Relaxed) >= MAX_HITS / 3
    }

    /// Ends a tick, and returns the share of visitors that the next one observes.
    pub fn tick(&self) -> f64 {
        let (share, admitted) = (self.share.load(Relaxed), self.admitted.swap(0, Relaxed));
        let share = match admitted {
            MAX_HITS.. => (share / 2).max(LEAST_SHARE),
            few if few < MAX_HITS / 3 => share.saturating_mul(2).saturating_add(1),
            _ => share,
        };
        self.share.store(share, Relaxed);
        f64::from(share) / f64::from(u32::MAX)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn under_load_the_same_visitors_are_observed_whole_and_afterwards_all_again() {
        let (sampler, mut random) = (Sampler::new(), fastrand::Rng::with_seed(1));
        let visitors: Vec<_> = (0..5000).map(|_| VisitorId(random.u64(..))).collect();
        let tick = |visitors: &[VisitorId]| {
            let seen: Vec<_> = visitors
                .iter()
                .copied()
                .filter(|visitor| sampler.admits(*visitor))
                .collect();
            sampler.tick();
            seen
        };
        let busy: Vec<_> = (0..10).map(|_| tick(&visitors)).collect();
        assert!(busy.iter().all(|seen| seen.len() <= 250));
        assert!(busy[8] == busy[9] && busy[9].len() > 80);
        let calm: Vec<_> = (0..8).map(|_| tick(&visitors[..50])).collect();
        assert_eq!(calm[7], visitors[..50]);
    }
}
