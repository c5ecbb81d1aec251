//! Appleton, Thompson and Menze's measures: how often the one likeliest candidate is the
//! visitor's next request, or among the next ten.

use hashlink::LruCache;
use serde::Serialize;

use super::score::share;
use crate::observation::VisitorId;
use crate::target::Target;

const WINDOW: u8 = 10;
const MAX_VISITORS: usize = 20_000;

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Rates {
    pub success_rate: f64,
    pub wrong_rate: f64,
    pub accuracy: f64,
    pub success_rate_10: f64,
    pub wrong_rate_10: f64,
    pub accuracy_10: f64,
}

pub struct Guesses {
    /// Each visitor's guesses that may yet come true, with the requests made since.
    open: LruCache<VisitorId, Vec<(Target, u8)>>,
    requests: u64,
    made: u64,
    next: u64,
    within_ten: u64,
}

impl Default for Guesses {
    fn default() -> Self {
        Self {
            open: LruCache::new(MAX_VISITORS),
            requests: 0,
            made: 0,
            next: 0,
            within_ten: 0,
        }
    }
}

impl Guesses {
    /// Settles earlier guesses by this request, and opens the one that it led to.
    pub fn request(&mut self, visitor: VisitorId, target: &Target, guess: Option<&Target>) {
        let mut open = self.open.remove(&visitor).unwrap_or_default();
        open.retain_mut(|(guessed, since)| {
            *since += 1;
            let right = guessed == target;
            self.next += u64::from(right && *since == 1);
            self.within_ten += u64::from(right);
            !right && *since < WINDOW
        });
        self.requests += 1;
        self.made += u64::from(guess.is_some());
        open.extend(guess.map(|guess| (guess.clone(), 0)));
        if !open.is_empty() {
            self.open.insert(visitor, open);
        }
    }

    /// A guess that is still open is wrong: the visitor left.
    pub fn rates(&self) -> Rates {
        Rates {
            success_rate: share(self.next, self.requests),
            wrong_rate: share(self.made - self.next, self.requests),
            accuracy: share(self.next, self.made),
            success_rate_10: share(self.within_ten, self.requests),
            wrong_rate_10: share(self.made - self.within_ten, self.requests),
            accuracy_10: share(self.within_ten, self.made),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_guess_counts_for_its_own_visitor_and_for_ten_requests() {
        let mut guesses = Guesses::default();
        let [a, b, other] = ["/a", "/b", "/other"].map(Target::from);
        // The guessed page comes first, tenth and eleventh; the fourth visitor leaves.
        for (visitor, between) in [(1, 0), (2, 9), (3, 10)] {
            guesses.request(VisitorId(visitor), &a, Some(&b));
            for _ in 0..between {
                guesses.request(VisitorId(visitor), &other, None);
            }
            guesses.request(VisitorId(visitor), &b, None);
        }
        guesses.request(VisitorId(4), &a, Some(&b));
        guesses.request(VisitorId(5), &b, None);
        let rates = guesses.rates();
        assert_eq!(rates.success_rate, 1.0 / 27.0);
        assert_eq!(rates.wrong_rate, 3.0 / 27.0);
        assert_eq!(rates.success_rate_10, 2.0 / 27.0);
        assert_eq!(rates.wrong_rate_10, 2.0 / 27.0);
        assert_eq!((rates.accuracy, rates.accuracy_10), (0.25, 0.5));
    }
}
