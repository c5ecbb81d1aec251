//! Prediction by partial match over all requests, pages and assets alike: the baseline of Lee, An
//! and Kim, and of Umapathi and Raja.
//!
//! Each run of consecutive requests counts what came next. A URL gets its probability from the
//! longest run that it has followed. A request costs three lookups per order.

use super::followers::{Followers, REQUESTS, Table, suffixes};
use super::{Candidate, Known, Predictor, Stream};
use crate::model::pool::UrlId;

pub struct Ppm {
    order: usize,
    table: Table,
}

impl Ppm {
    pub fn new(order: usize) -> Self {
        Self {
            order,
            table: Table::new(),
        }
    }

    pub fn count(&mut self, requests: &[UrlId], Known { now, .. }: Known) {
        if let Some((&to, before)) = requests.split_last() {
            for context in suffixes(before, self.order) {
                self.table.update(context, now, |f| f.follow(to));
            }
        }
        for context in suffixes(requests, self.order) {
            self.table.update(context, now, Followers::see);
        }
    }

    pub fn followers(&self, context: &[UrlId]) -> Option<&Followers> {
        self.table.get(context)
    }
}

impl Predictor for Ppm {
    fn request(&mut self, Stream { requests, .. }: Stream, known: Known) -> Vec<Candidate> {
        self.count(requests, known);
        let mut candidates: Vec<Candidate> = Vec::new();
        let longest_first = suffixes(requests, self.order).rev();
        for followers in longest_first.filter_map(|context| self.followers(context)) {
            for &(url, count) in followers.counts() {
                if candidates.iter().all(|c| c.url != url) {
                    candidates.push(Candidate::any(url, count / followers.seen(), known));
                }
            }
        }
        candidates
    }

    fn tables(&mut self) -> Vec<(&'static str, &mut Table)> {
        vec![(REQUESTS, &mut self.table)]
    }
}
