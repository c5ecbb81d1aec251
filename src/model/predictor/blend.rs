//! The default predictor. The kinds of a page's links give a prior, and the page's own click
//! history outweighs it as views accumulate. The prior's weight, `trust`, is learned: the worse
//! link kinds have predicted on this site, the sooner history takes over.

use super::dps::{Dps, MIN_TRUST};
use super::followers::Table;
use super::link_kinds::LinkKinds;
use super::{Candidate, Event, Known, Predictor};
use crate::config;
use crate::model::count::DECAY_FLOOR;
use crate::model::pool::UrlId;
use crate::model::snapshot::LinkWeights;

const MAX_TRUST: f32 = 256.0;
/// The largest relative change that one click makes to `trust`.
const LEARNING_RATE: f32 = 0.02;

pub struct Blend {
    links: LinkKinds,
    history: Dps,
    /// The weight of the prior, in page views.
    trust: f32,
}

impl Blend {
    pub fn new(dps: &config::Dps) -> Self {
        Self {
            links: LinkKinds::new(),
            history: Dps::with_floor(dps, DECAY_FLOOR),
            trust: MIN_TRUST,
        }
    }
}

impl Predictor for Blend {
    fn learn(&mut self, event: Event, known: Known) {
        match event {
            Event::View { trail } => self.links.view(trail, known),
            Event::Click { trail, to } => {
                if let Some(probability) = self.links.click(trail, to, known) {
                    let trust_gradient =
                        self.history
                            .trust_gradient(probability, self.trust, trail, to);
                    self.trust = (self.trust * (LEARNING_RATE * trust_gradient).exp())
                        .clamp(MIN_TRUST, MAX_TRUST);
                }
            }
            _ => {}
        }
        self.history.learn(event, known);
    }

    fn pages(&self, trail: &[UrlId], known: Known) -> Vec<Candidate> {
        let mut candidates = self.links.pages(trail, known);
        let trust = if candidates.is_empty() {
            MIN_TRUST
        } else {
            self.trust
        };
        self.history.refine(&mut candidates, trust, trail, known);
        candidates
    }

    fn assets(&self, document: UrlId, known: Known) -> Vec<Candidate> {
        self.history.assets(document, known)
    }

    fn tables(&mut self) -> Vec<(&'static str, &mut Table)> {
        self.history.tables()
    }

    fn link_weights(&self) -> Option<LinkWeights> {
        Some(LinkWeights {
            trust: self.trust,
            kinds: self.links.saved(),
        })
    }

    fn merge_link_weights(&mut self, weights: &LinkWeights) {
        if self.links.merge(&weights.kinds) {
            self.trust = weights.trust.clamp(MIN_TRUST, MAX_TRUST);
        }
    }
}
