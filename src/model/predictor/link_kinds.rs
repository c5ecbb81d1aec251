//! Learns which kinds of link get clicked on this site, and so predicts from pages never visited.
//!
//! A visitor is taken to choose one of the kinds on the page, by weight, and then one link of that
//! kind. A click is credited to the kinds of its link, each as far as it foretold the click, and a
//! kind's weight is its credit over its chances (online expectation maximisation). Kinds that always
//! go together, such as the text "Next" and its style, thus share a click instead of each claiming
//! it. A view or click costs one pass over the page's links.

use std::array::from_fn;

use super::{Candidate, Known};
use crate::model::graph::Link;
use crate::model::link_kind::{FEATURES, SLOTS};
use crate::model::pool::UrlId;
use crate::model::snapshot::SavedKind;

/// Three more kinds, whose shares are computed for each view. They take the last slots.
const ANY_LINK: usize = SLOTS;
const POPULAR_PAGE: usize = SLOTS + 1;
const WAY_BACK: usize = SLOTS + 2;
/// The share of views that end in a click is tallied like a kind, in the slot after them.
const CLICK_RATE: usize = SLOTS + 3;
const KINDS: usize = FEATURES + 3;
const PRIOR: f32 = 0.1;

/// The weight of a prior, in chances. A kind gets chances when a link is clicked on a page that has
/// it.
const PRIOR_CHANCES: f32 = 4.0;
/// Tallies are halved here, so that the weights follow the last few hundred clicks.
const MAX_CHANCES: f32 = 512.0;
/// The share of views that end in a click on a link, and how many views that guess is worth.
const PRIOR_CLICK_RATE: f32 = 0.75;
const PRIOR_VIEWS: f32 = 32.0;

#[derive(Clone, Copy, Debug, Default)]
struct Tally {
    credit: f32,
    chances: f32,
}

impl Tally {
    fn weight(self, share: f32, prior: f32) -> f32 {
        (self.credit * share + PRIOR_CHANCES * prior) / (self.chances + PRIOR_CHANCES)
    }

    fn add_chances(&mut self, chances: f32) {
        self.chances += chances;
        if self.chances > MAX_CHANCES {
            self.chances /= 2.0;
            self.credit /= 2.0;
        }
    }
}

/// A link's share of each of its kinds. Arrays let the compiler vectorise the divisions.
struct Parts {
    slots: [usize; KINDS],
    /// The chance of this link, once the kind is chosen.
    shares: [f32; KINDS],
    priors: [f32; KINDS],
}

/// The links at the end of a trail, as one visitor sees them.
struct Choice<'a> {
    links: &'a [Link],
    scores: Vec<f32>,
    total_score: f32,
    total_count: f32,
    came_from: Option<UrlId>,
}

impl<'a> Choice<'a> {
    fn new(trail: &[UrlId], known: Known<'a>) -> Self {
        let links = links(trail, known);
        let score = |link: &Link| {
            let page = known.pool.get(known.pool.page(link.url));
            page.map_or(0.0, |page| page.requests.at(known.now) + 1.0)
        };
        let scores: Vec<f32> = links.iter().map(score).collect();
        let total_count: f32 = links.iter().map(|link| f32::from(link.count)).sum();
        Self {
            links,
            total_score: scores.iter().sum::<f32>().max(f32::EPSILON),
            total_count: total_count.max(1.0),
            scores,
            came_from: trail.iter().rev().nth(1).copied(),
        }
    }

    #[inline(always)]
    fn parts(&self, at: usize) -> Parts {
        let link = &self.links[at];
        let even = 1.0 / self.links.len() as f32;
        let changing = [
            (ANY_LINK, f32::from(link.count), self.total_count),
            (POPULAR_PAGE, self.scores[at], self.total_score),
            (WAY_BACK, f32::from(self.came_from == Some(link.url)), 1.0),
        ];
        let fractions: [_; KINDS] = from_fn(|n| match link.kinds.get(n) {
            Some(kind) => (kind.slot.into(), 1.0, f32::from(kind.alike)),
            None => changing[n - FEATURES],
        });
        let shares = from_fn(|n| fractions[n].1 / fractions[n].2);
        Parts {
            slots: from_fn(|n| fractions[n].0),
            shares,
            priors: from_fn(|n| {
                link.kinds
                    .get(n)
                    .map_or(PRIOR * shares[n], |kind| kind.prior(even))
            }),
        }
    }
}

pub struct LinkKinds {
    tallies: Vec<Tally>,
}

impl LinkKinds {
    pub fn new() -> Self {
        Self {
            tallies: vec![Tally::default(); CLICK_RATE + 1],
        }
    }

    pub fn saved(&self) -> Vec<SavedKind> {
        let used = (self.tallies.iter().zip(0..)).filter(|(tally, _)| tally.chances > 0.0);
        let kind = |(&Tally { credit, chances }, slot)| SavedKind {
            slot,
            credit,
            chances,
        };
        used.map(kind).collect()
    }

    /// Takes each tally that rests on more chances than its own. Returns whether `kinds` has seen
    /// more views in all.
    pub fn merge(&mut self, kinds: &[SavedKind]) -> bool {
        let views = self.tallies[CLICK_RATE].chances;
        for kind in kinds {
            if let Some(own) = self.tallies.get_mut(kind.slot as usize)
                && kind.chances > own.chances
            {
                (own.credit, own.chances) = (kind.credit, kind.chances);
            }
        }
        let rate = &mut self.tallies[CLICK_RATE];
        // A file may claim more clicks than views.
        rate.credit = rate.credit.min(rate.chances);
        rate.chances > views
    }

    fn weights(&self, choice: &Choice) -> Vec<f32> {
        let weight = |at| {
            let parts = choice.parts(at);
            let tallies: [Tally; KINDS] = from_fn(|n| self.tallies[parts.slots[n]]);
            let weights: [f32; KINDS] =
                from_fn(|n| tallies[n].weight(parts.shares[n], parts.priors[n]));
            weights.iter().sum()
        };
        (0..choice.links.len()).map(weight).collect()
    }

    fn click_rate(&self) -> f32 {
        let Tally { credit, chances } = self.tallies[CLICK_RATE];
        (credit + PRIOR_VIEWS * PRIOR_CLICK_RATE) / (chances + PRIOR_VIEWS)
    }

    pub fn view(&mut self, trail: &[UrlId], known: Known) {
        if !links(trail, known).is_empty() {
            self.tallies[CLICK_RATE].add_chances(1.0);
        }
    }

    /// Learns a click, and returns the probability that it had, if the page links to `to`.
    pub fn click(&mut self, trail: &[UrlId], to: UrlId, known: Known) -> Option<f32> {
        let clicked = links(trail, known).iter().position(|link| link.url == to)?;
        let choice = Choice::new(trail, known);
        let weights = self.weights(&choice);
        let total: f32 = weights.iter().sum();
        let probability = self.click_rate() * weights[clicked] / total;
        let parts = choice.parts(clicked);
        for n in 0..KINDS {
            let tally = &mut self.tallies[parts.slots[n]];
            tally.credit += tally.weight(parts.shares[n], parts.priors[n]) / weights[clicked];
        }
        for at in 0..weights.len() {
            let Parts { slots, shares, .. } = choice.parts(at);
            // A link that is not clicked counts less against its kinds when the other links are
            // strong.
            let chances: [f32; KINDS] = from_fn(|n| shares[n] / total);
            for n in 0..KINDS {
                self.tallies[slots[n]].add_chances(chances[n]);
            }
        }
        let rate = &mut self.tallies[CLICK_RATE];
        rate.credit += 1.0;
        if rate.credit > rate.chances {
            rate.add_chances(1.0);
        }
        Some(probability)
    }

    pub fn pages(&self, trail: &[UrlId], known: Known) -> Vec<Candidate> {
        let choice = Choice::new(trail, known);
        let weights = self.weights(&choice);
        let scale = self.click_rate() / weights.iter().sum::<f32>();
        let candidate = |(link, weight): (&Link, f32)| Candidate::page(link.url, weight * scale);
        choice.links.iter().zip(weights).map(candidate).collect()
    }
}

fn links<'a>(trail: &[UrlId], known: Known<'a>) -> &'a [Link] {
    trail.last().map_or(&[], |page| known.graph.links(*page))
}
