//! Gives a probability to the predictors that only name one URL: the share of their guesses that
//! were the next request.

use super::{Candidate, Known, Predictor, Stream};
use crate::model::count::Count;
use crate::model::pool::UrlId;
use crate::time::Timestamp;

pub trait Guess: Send {
    /// Predicts the request that follows `requests`, which are all of one visit.
    fn guess(&self, requests: &[UrlId]) -> Option<UrlId>;

    /// Learns the last of `requests`.
    fn remember(&mut self, _requests: &[UrlId], _now: Timestamp) {}
}

pub struct Guesser<G> {
    method: G,
    made: Count,
    right: Count,
}

impl<G> Guesser<G> {
    pub fn new(method: G) -> Self {
        Self {
            method,
            made: Count::default(),
            right: Count::default(),
        }
    }
}

impl<G: Guess> Predictor for Guesser<G> {
    fn request(&mut self, Stream { requests, .. }: Stream, known: Known) -> Vec<Candidate> {
        let now = known.now;
        if let Some((next, before)) = requests.split_last()
            && let Some(guess) = self.method.guess(before)
        {
            self.made.add(now);
            if guess == *next {
                self.right.add(now);
            }
        }
        self.method.remember(requests, now);
        let probability = ((self.right.at(now) + 1.0) / (self.made.at(now) + 2.0)).min(1.0);
        let candidate = |url| Candidate::any(url, probability, known);
        Vec::from_iter(self.method.guess(requests).map(candidate))
    }
}
