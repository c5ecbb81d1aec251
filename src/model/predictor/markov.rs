//! First- and second-order matrices of clicks (Nguyen and Bestavros).
//!
//! A row is a page, or a pair of pages, and an entry's probability is its share of the row. Trails
//! follow referrers and skip reloads, so a triple is counted only where both steps were clicks.
//! Assets and pages with a query are left out, as the paper leaves out images and scripts.

use super::followers::{Followers, PAGES, Table, suffixes};
use super::{Candidate, Event, Known, Predictor};
use crate::config;
use crate::model::pool::UrlId;

pub struct Markov {
    settings: config::Markov,
    rows: Table,
}

impl Markov {
    pub fn new(settings: &config::Markov) -> Self {
        Self {
            settings: settings.clone(),
            rows: Table::new(),
        }
    }
}

fn total(row: &Followers) -> f32 {
    row.counts().iter().map(|(_, count)| count).sum()
}

impl Predictor for Markov {
    fn learn(&mut self, event: Event, Known { now, pool, .. }: Known) {
        let is_plain = |id| pool.get(id).is_some_and(|url| url.target.query().is_none());
        match event {
            // This predictor ignores views, but others need them when they load the saved table.
            Event::View { trail } => {
                for row in suffixes(trail, self.settings.order) {
                    self.rows.update(row, now, Followers::see);
                }
            }
            Event::Click { trail, to } if is_plain(to) => {
                for row in suffixes(trail, self.settings.order) {
                    self.rows.update(row, now, |f| f.follow(to));
                }
            }
            _ => {}
        }
    }

    fn pages(&self, trail: &[UrlId], _: Known) -> Vec<Candidate> {
        let rows = suffixes(trail, self.settings.order).rev();
        let mut rows = rows.filter_map(|row| self.rows.get(row));
        // Rounded, since a count of 2 is a little less an hour later.
        let Some(row) = rows.find(|row| total(row).round() >= self.settings.min_count as f32)
        else {
            return Vec::new();
        };
        let total = total(row);
        let candidate = |&(url, count): &(UrlId, f32)| Candidate::page(url, count / total);
        row.counts().iter().map(candidate).collect()
    }

    fn tables(&mut self) -> Vec<(&'static str, &mut Table)> {
        vec![(PAGES, &mut self.rows)]
    }
}
