//! A warm start for the predictors that search past visits, which are never saved. Until a visitor
//! clicks on a page after start-up, the saved first-order counts predict for that page.

use slotmap::SecondaryMap;

use super::markov::Markov;
use super::{Candidate, Event, Known, Mining, Predictor, RuleTree, Stream, Table};
use crate::config;
use crate::model::pool::UrlId;

pub struct WarmStart<P> {
    predictor: P,
    counts: Markov,
    left: SecondaryMap<UrlId, ()>,
}

pub fn with_warm_start(predictor: impl Predictor + 'static) -> Box<dyn Predictor> {
    Box::new(WarmStart {
        predictor,
        counts: Markov::new(&config::Markov {
            order: 1,
            min_count: 1,
        }),
        left: SecondaryMap::new(),
    })
}

impl<P: Predictor> Predictor for WarmStart<P> {
    fn learn(&mut self, event: Event, known: Known) {
        if let Event::Click {
            trail: [.., from], ..
        } = event
        {
            self.left.insert(*from, ());
        }
        self.counts.learn(event, known);
    }

    fn pages(&self, trail: &[UrlId], known: Known) -> Vec<Candidate> {
        match trail.last() {
            Some(page) if !self.left.contains_key(*page) => self.counts.pages(trail, known),
            _ => Vec::new(),
        }
    }

    fn request(&mut self, stream: Stream, known: Known) -> Vec<Candidate> {
        self.predictor.request(stream, known)
    }

    fn mining(&mut self, known: Known) -> Option<Mining> {
        self.predictor.mining(known)
    }

    fn mined(&mut self, tree: RuleTree) {
        self.predictor.mined(tree);
    }

    fn tables(&mut self) -> Vec<(&'static str, &mut Table)> {
        self.counts.tables()
    }
}
