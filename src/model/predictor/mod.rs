//! The predictors, one to a file, and what they have in common.

mod blend;
mod dps;
mod followers;
mod guesser;
mod history;
mod link_kinds;
mod look_back;
mod look_back_by_user;
mod markov;
mod most_common_follower;
mod pagerank;
mod pattern;
mod ppm;
mod random;
mod rules;
mod subset;
mod trainer;
mod warm_start;

pub use followers::{ASSETS, PAGES, REQUESTS, Table};
use guesser::Guesser;
use most_common_follower::MostCommonFollower;
pub use rules::{Mining, RuleTree};
pub use trainer::Trainer;
use warm_start::with_warm_start;

use super::graph::Graph;
use super::pool::{Pool, Url, UrlId};
use super::ranking::JobResult;
use super::snapshot::LinkWeights;
use crate::config::{PredictorName, Prefetch};
use crate::observation::Kind;
use crate::time::Timestamp;

/// A URL that may be asked for soon.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Candidate {
    /// The URL as a browser would request it, which may be an alias.
    pub url: UrlId,
    pub kind: Kind,
    /// The probability that this view leads to a request for the URL.
    pub probability: f32,
}

impl Candidate {
    /// Infers the kind from the URL, for the predictors that do not tell pages from assets.
    fn any(url: UrlId, probability: f32, known: Known) -> Self {
        Self {
            kind: known.pool.get(url).map_or(Kind::Asset, Url::likely_kind),
            ..Self::page(url, probability)
        }
    }

    pub fn page(url: UrlId, probability: f32) -> Self {
        Self {
            url,
            kind: Kind::Page,
            probability,
        }
    }
}

/// What a visitor did. A trail is the pages that led to a page, oldest first, ending with that
/// page.
#[derive(Clone, Copy, Debug)]
pub enum Event<'a> {
    /// Left the end of `trail` for `to`.
    Click { trail: &'a [UrlId], to: UrlId },
    /// Came to the end of `trail`, other than by reloading.
    View { trail: &'a [UrlId] },
    /// Got a page or stylesheet, whose assets the browser may now ask for.
    Load { document: UrlId },
    /// Requested an asset of a page or stylesheet.
    Asset { document: UrlId, asset: UrlId },
}

/// One visit's requests as they arrived, pages and assets alike.
#[derive(Clone, Copy, Debug)]
pub struct Stream<'a> {
    /// No other visit has this number.
    pub visit: u64,
    /// Oldest first, with the current one at the end.
    pub requests: &'a [UrlId],
    /// The current request's kind and size. The size is 0 if the response is uncacheable.
    pub kind: Kind,
    pub size: u64,
}

/// The state that every predictor may read.
#[derive(Clone, Copy)]
pub struct Known<'a> {
    pub now: Timestamp,
    pub pool: &'a Pool,
    pub graph: &'a Graph,
}

/// Predictions for a view are asked for before that view is learned.
pub trait Predictor: Send {
    fn learn(&mut self, _event: Event, _known: Known) {}

    /// The pages that may follow `trail`, each once.
    fn pages(&self, _trail: &[UrlId], _known: Known) -> Vec<Candidate> {
        Vec::new()
    }

    /// The assets that may follow a page or stylesheet, each once.
    fn assets(&self, _document: UrlId, _known: Known) -> Vec<Candidate> {
        Vec::new()
    }

    /// Whether this predictor needs PageRank to be computed.
    fn uses_ranks(&self) -> bool {
        false
    }

    /// Called once new ranks are in the pool.
    fn ranked(&mut self, _result: JobResult, _known: Known) {}

    /// Learns a request and predicts from it, for predictors that use only the order of requests.
    fn request(&mut self, _stream: Stream, _known: Known) -> Vec<Candidate> {
        Vec::new()
    }

    /// Returns a mining job if one is due. It returns no other until [`Self::mined`] is called.
    fn mining(&mut self, _known: Known) -> Option<Mining> {
        None
    }

    fn mined(&mut self, _tree: RuleTree) {}

    /// The counts that outlast a restart, by name.
    fn tables(&mut self) -> Vec<(&'static str, &mut Table)> {
        Vec::new()
    }

    /// What it has learned about the kinds of link, if it uses them.
    fn link_weights(&self) -> Option<LinkWeights> {
        None
    }

    fn merge_link_weights(&mut self, _weights: &LinkWeights) {}
}

pub fn configured(settings: &Prefetch) -> Option<Box<dyn Predictor>> {
    Some(match settings.predictor {
        PredictorName::Blend => Box::new(blend::Blend::new(&settings.dps)),
        PredictorName::Dps => Box::new(dps::Dps::new(&settings.dps)),
        PredictorName::Pagerank => Box::new(pagerank::PageRank::new(&settings.pagerank)),
        PredictorName::Random => Box::new(random::Random::new(&settings.random)),
        PredictorName::Ppm => Box::new(ppm::Ppm::new(settings.ppm.order)),
        PredictorName::Rules => with_warm_start(rules::Rules::new(&settings.rules)),
        PredictorName::Markov => Box::new(markov::Markov::new(&settings.markov)),
        PredictorName::LookBack => with_warm_start(Guesser::new(look_back::LookBack::new())),
        PredictorName::LookBackByUser => Box::new(Guesser::new(look_back_by_user::LookBackByUser)),
        PredictorName::Pattern => {
            with_warm_start(Guesser::new(pattern::Pattern::new(&settings.pattern)))
        }
        PredictorName::Subset => {
            with_warm_start(Guesser::new(subset::Subset::new(&settings.subset)))
        }
        PredictorName::MostCommonFollower => {
            Box::new(MostCommonFollower::new(&settings.most_common_follower))
        }
        PredictorName::None => return None,
    })
}
