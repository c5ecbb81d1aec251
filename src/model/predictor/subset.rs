//! Whatever followed the latest run of requests that held most of the visit's last ones, in any
//! order (Appleton, Thompson and Menze). A visit shorter than the run gets no guess.

use super::guesser::Guess;
use super::history::{History, Step};
use crate::config;
use crate::model::pool::UrlId;
use crate::time::Timestamp;

pub struct Subset {
    length: usize,
    needed: usize,
    history: History,
}

impl Subset {
    pub fn new(&config::Subset { length, share }: &config::Subset) -> Self {
        let is_enough = |count: &usize| *count as f64 / length as f64 >= share;
        Self {
            length,
            needed: (1..length).find(is_enough).unwrap_or(length),
            history: History::new(length),
        }
    }
}

impl Guess for Subset {
    fn guess(&self, requests: &[UrlId]) -> Option<UrlId> {
        let recent = &requests[requests.len().checked_sub(self.length)?..];
        let matches = |step: &&Step| {
            let shared = recent.iter().filter(|url| step.before.contains(url));
            // The visit's own last steps overlap it, and lead to what it has just asked for.
            !recent.contains(&step.next) && shared.count() >= self.needed
        };
        // Any run with `needed` of the recent URLs has one of these, so only they are looked up.
        let keys = &recent[self.needed - 1..];
        let found = (keys.iter()).filter_map(|url| self.history.after(*url).find(matches));
        Some(found.max_by_key(|step| step.number)?.next)
    }

    fn remember(&mut self, requests: &[UrlId], now: Timestamp) {
        if requests.len() > self.length {
            self.history.add(requests, self.length, now);
        }
    }
}
