//! Whether a site's hints are of use. A site whose scripts load its pages never opens a hinted one.

/// Hints are judged once this many pages have been fetched on them.
const FIRST_JUDGED: f32 = 12.0;
/// The counts are halved here, so that they follow changes to the site.
const MEMORY: f32 = 100.0;
/// Hints are of no use if a smaller share of the fetched pages is opened.
const MIN_USED: f32 = 0.05;
/// One page view in this many gets hints even then, to find out whether that has changed.
const TRIAL_EVERY: u32 = 25;

#[derive(Debug, Default)]
pub struct HintUsage {
    fetched: f32,
    used: f32,
    views_without: u32,
}

impl HintUsage {
    pub fn fetched(&mut self) {
        self.fetched += 1.0;
        if self.fetched >= MEMORY {
            (self.fetched, self.used) = (self.fetched / 2.0, self.used / 2.0);
        }
    }

    pub fn used(&mut self) {
        self.used += 1.0;
    }

    pub fn is_poor(&self) -> bool {
        self.fetched >= FIRST_JUDGED && self.used < MIN_USED * self.fetched
    }

    /// Whether the next page view gets hints.
    pub fn admits_view(&mut self) -> bool {
        self.views_without = if self.is_poor() {
            (self.views_without + 1) % TRIAL_EVERY
        } else {
            0
        };
        self.views_without == 0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many of 1,000 views get hints, of which each has two pages fetched.
    fn hinted(usage: &mut HintUsage, is_opened: bool) -> usize {
        let mut view = || {
            let is_hinted = usage.admits_view();
            if is_hinted {
                (0..2).for_each(|_| usage.fetched());
                is_opened.then(|| usage.used());
            }
            is_hinted
        };
        (0..1000).filter(|_| view()).count()
    }

    #[test]
    fn unused_hints_die_down_and_come_back_when_they_are_used() {
        let mut usage = HintUsage::default();
        assert!((30..50).contains(&hinted(&mut usage, false)));
        assert!(hinted(&mut usage, true) > 800);
        assert_eq!(hinted(&mut usage, true), 1000);
        assert!(hinted(&mut usage, false) < 200);
    }
}
