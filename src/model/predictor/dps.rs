//! The Double Prediction-by-Partial-Match Scheme (Lee, An and Kim).
//!
//! One table counts which page follows each run of pages; another, which assets follow each page.
//! A longer context overrides a shorter one as far as its counts justify. A view costs one lookup
//! per order.

use super::followers::{ASSETS, Followers, PAGES, Table, suffixes};
use super::{Candidate, Event, Known, Predictor};
use crate::config;
use crate::model::graph::Embed;
use crate::model::pool::UrlId;
use crate::observation::Kind;

/// The prior probabilities that a browser requests an embedded asset.
const REQUIRED_ASSET: f32 = 0.9;
const OPTIONAL_ASSET: f32 = 0.25;
/// The least weight of a prior, in page views.
pub const MIN_TRUST: f32 = 2.0;

pub struct Dps {
    order: usize,
    between_pages: Table,
    within_page: Table,
}

impl Dps {
    pub fn new(settings: &config::Dps) -> Self {
        Self::with_floor(settings, 0)
    }

    /// The counts between pages do not decay below `floor` views.
    pub fn with_floor(settings: &config::Dps, floor: u16) -> Self {
        Self {
            order: settings.order,
            between_pages: Table::with_floor(floor),
            within_page: Table::new(),
        }
    }

    /// Updates `candidates`, a prior that weighs `trust` views, with what has followed `trail`.
    pub fn refine(
        &self,
        candidates: &mut Vec<Candidate>,
        trust: f32,
        trail: &[UrlId],
        known: Known,
    ) {
        for followers in suffixes(trail, self.order).filter_map(|c| self.between_pages.get(c)) {
            followers.refine(candidates, escape(trust, followers), Kind::Page, known.now);
        }
    }

    /// The gradient of a click's log-likelihood with respect to `ln(trust)`. It is positive if the
    /// prior, which gave `to` this `probability`, predicted the click better than the history did.
    pub fn trust_gradient(&self, probability: f32, trust: f32, trail: &[UrlId], to: UrlId) -> f32 {
        let followers = suffixes(trail, 1).find_map(|c| self.between_pages.get(c));
        followers.map_or(0.0, |followers| {
            let (count, seen) = followers.record(to);
            let weight = escape(trust, followers);
            // The view that led to this click is already counted.
            let earlier = (seen - 1.0).max(count);
            let guessed = (weight * probability).max(f32::MIN_POSITIVE);
            (guessed / (count + guessed) - weight / (earlier + weight)) * trust / weight
        })
    }
}

/// PPM's escape: the more varied the followers, the likelier one not yet seen.
fn escape(trust: f32, followers: &Followers) -> f32 {
    trust + followers.len() as f32 / 2.0
}

impl Predictor for Dps {
    fn learn(&mut self, event: Event, Known { now, .. }: Known) {
        match event {
            Event::View { trail } => {
                for context in suffixes(trail, self.order) {
                    self.between_pages.update(context, now, Followers::see);
                }
            }
            Event::Click { trail, to } => {
                for context in suffixes(trail, self.order) {
                    self.between_pages.update(context, now, |f| f.follow(to));
                }
            }
            Event::Load { document } => self.within_page.update(&[document], now, Followers::see),
            Event::Asset { document, asset } => {
                self.within_page
                    .update(&[document], now, |f| f.follow(asset));
            }
        }
    }

    fn pages(&self, trail: &[UrlId], known: Known) -> Vec<Candidate> {
        let mut candidates = Vec::new();
        self.refine(&mut candidates, MIN_TRUST, trail, known);
        candidates
    }

    fn assets(&self, document: UrlId, known: Known) -> Vec<Candidate> {
        let prior = |&Embed { url, optional }| Candidate {
            url,
            kind: Kind::Asset,
            probability: if optional {
                OPTIONAL_ASSET
            } else {
                REQUIRED_ASSET
            },
        };
        let mut candidates = known.graph.assets(document).iter().map(prior).collect();
        if let Some(followers) = self.within_page.get(&[document]) {
            followers.refine(&mut candidates, 1.0, Kind::Asset, known.now);
        }
        candidates
    }

    fn tables(&mut self) -> Vec<(&'static str, &mut Table)> {
        vec![
            (PAGES, &mut self.between_pages),
            (ASSETS, &mut self.within_page),
        ]
    }
}
