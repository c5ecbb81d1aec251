//! Predicts the request that most often followed this one, if it did so often enough (Appleton,
//! Thompson and Menze). Decaying counts replace the paper's fixed length of history.

use super::followers::Table;
use super::ppm::Ppm;
use super::{Candidate, Known, Predictor, Stream};
use crate::config;

pub struct MostCommonFollower {
    threshold: f32,
    counts: Ppm,
}

impl MostCommonFollower {
    pub fn new(settings: &config::MostCommonFollower) -> Self {
        Self {
            threshold: settings.threshold as f32,
            counts: Ppm::new(1),
        }
    }

    fn best(&self, stream: Stream, known: Known) -> Option<Candidate> {
        let followers = self.counts.followers(&[*stream.requests.last()?])?;
        let &(url, count) = (followers.counts().iter()).max_by(|a, b| a.1.total_cmp(&b.1))?;
        // The share is of the earlier occurrences, and this one is counted already.
        let share = count / (followers.seen() - 1.0).max(count);
        (share >= self.threshold).then(|| Candidate::any(url, share, known))
    }
}

impl Predictor for MostCommonFollower {
    fn request(&mut self, stream: Stream, known: Known) -> Vec<Candidate> {
        self.counts.count(stream.requests, known);
        self.best(stream, known).into_iter().collect()
    }

    fn tables(&mut self) -> Vec<(&'static str, &mut Table)> {
        self.counts.tables()
    }
}
