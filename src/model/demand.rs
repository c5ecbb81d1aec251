//! How often a URL is requested, estimated from its past requests.
//!
//! Interest in a page fades quickly at first and then ever more slowly, so requests are counted over
//! an hour, a day and two weeks. The three are pooled. A mean of their rates would let one recent
//! request, which is mostly chance, outweigh weeks of steady demand.

use std::time::Duration;

use super::snapshot::Merge;
use crate::observation::VisitorId;
use crate::time::Timestamp;

/// In seconds: the time in which each count decays to `1/e`. The saved model depends on these.
const WINDOWS: [f32; 3] = [3600.0, 86_400.0, 14.0 * 86_400.0];
/// A visitor's further requests within this time say nothing about other visitors.
const REPEAT: Duration = Duration::from_secs(1800);

/// Decayed counts of requests, one for each window.
pub type Counts = [f32; WINDOWS.len()];

#[derive(Clone, Copy, Debug, Default)]
pub struct Demand {
    counts: Counts,
    /// Detects a visitor's repeats. Sixteen bits are too few to identify anyone.
    last_visitor: u16,
    at: Timestamp,
}

impl Demand {
    /// The demand of a URL that was requested once.
    pub fn once(at: Timestamp) -> Self {
        Self {
            counts: [1.0; WINDOWS.len()],
            last_visitor: 0,
            at,
        }
    }

    pub fn add(&mut self, now: Timestamp, VisitorId(visitor): VisitorId) {
        let visitor = visitor as u16;
        if self.is_none() || visitor != self.last_visitor || now.since(self.at) >= REPEAT {
            self.counts = self.counts(now).map(|count| count + 1.0);
            (self.last_visitor, self.at) = (visitor, self.at.max(now));
        }
    }

    pub fn merge(&mut self, now: Timestamp, other: Counts, how: Merge) {
        let own = self.counts(now);
        self.counts = std::array::from_fn(|window| how.of(own[window], other[window]));
        self.at = self.at.max(now);
    }

    pub fn is_none(&self) -> bool {
        self.counts == Counts::default()
    }

    pub fn counts(&self, now: Timestamp) -> Counts {
        let elapsed = now.since(self.at).as_secs_f32();
        std::array::from_fn(|window| self.counts[window] * (-elapsed / WINDOWS[window]).exp())
    }

    /// The expected requests per second.
    pub fn rate(&self, now: Timestamp) -> f32 {
        self.counts(now).iter().sum::<f32>() / WINDOWS.iter().sum::<f32>()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::tests::at;

    #[test]
    fn a_steady_rate_is_found_and_one_visitors_repeats_are_not_counted() {
        let (mut steady, mut reloaded) = (Demand::default(), Demand::default());
        let end = 100 * 86_400;
        for second in (0..end).step_by(100) {
            steady.add(at(second), VisitorId(second));
        }
        assert!((steady.rate(at(end)) - 0.01).abs() < 2e-4);
        (0..100).for_each(|second| reloaded.add(at(second), VisitorId(0)));
        assert_eq!(reloaded.rate(at(100)), Demand::once(at(0)).rate(at(100)));
    }
}
