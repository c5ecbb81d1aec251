//! Builders for observations, which the planner's tests share, and tests of the whole model.

mod papers;
mod predictors;
mod structure;

use std::hash::BuildHasher;
use std::sync::Arc;
use std::time::Duration;

use foldhash::quality::FixedState;

use super::{JobResult, Model, Url};
use crate::config::{PredictorName, Prefetch};
use crate::links::{Anchor, Asset, AssetKind, Links, Relation};
use crate::observation::{Agent, CopyInfo, Kind, Observation, Served, VisitorId};
use crate::time::Timestamp;

pub const LIFETIME: Duration = Duration::from_secs(300);

pub fn at(seconds: u64) -> Timestamp {
    Timestamp::default() + Duration::from_secs(1_800_000_000 + seconds)
}

/// A plain link whose text is its target.
pub fn anchor(target: &str) -> Anchor {
    Anchor {
        text: FixedState::default().hash_one(target) as u32,
        ..Anchor::new(target.into())
    }
}

pub fn links(anchors: &[&str], assets: &[&str]) -> Links {
    let asset = |target: &&str| Asset {
        target: (*target).into(),
        kind: AssetKind::Image,
        optional: false,
    };
    Links {
        anchors: anchors.iter().copied().map(anchor).collect(),
        assets: assets.iter().map(asset).collect(),
        ..Links::default()
    }
}

pub fn copy(target: &str, links: Option<Links>) -> CopyInfo {
    CopyInfo {
        id: FixedState::default().hash_one(target),
        size: 1000,
        lifetime: LIFETIME,
        fresh_until: at(0) + LIFETIME,
        origin_time: Duration::from_millis(200),
        links: links.map(Arc::new),
    }
}

/// A person's request at second 0, which went to the origin and may be cached.
pub fn get(visitor: u64, target: &str) -> Observation {
    Observation {
        at: at(0),
        target: target.into(),
        variant: Arc::default(),
        visitor: VisitorId(visitor),
        agent: Agent::Person,
        referrer: None,
        kind: Kind::of(None, None, target.split('?').next().unwrap()),
        status: 200,
        location: None,
        served: Served::Fetched,
        copy: Some(copy(target, None)),
    }
}

impl Observation {
    pub fn when(mut self, seconds: u64) -> Self {
        self.at = at(seconds);
        self
    }

    pub fn after(mut self, referrer: &str) -> Self {
        self.referrer = Some(referrer.into());
        self
    }

    pub fn showing(mut self, links: Links) -> Self {
        self.copy = Some(copy(self.target.as_str(), Some(links)));
        self
    }

    pub fn with(mut self, change: impl FnOnce(&mut Self)) -> Self {
        change(&mut self);
        self
    }

    pub fn redirecting(mut self, location: &str) -> Self {
        self.status = 301;
        self.location = Some(location.into());
        self
    }
}

pub fn model(predictor: PredictorName) -> Model {
    model_with(predictor, |_| {})
}

fn model_with(predictor: PredictorName, change: impl FnOnce(&mut Prefetch)) -> Model {
    let mut settings = Prefetch {
        predictor,
        ..Prefetch::default()
    };
    change(&mut settings);
    Model::new(&settings)
}

/// Each of the visitors asks for the pages in order.
pub fn walk(model: &mut Model, visitors: impl IntoIterator<Item = u64>, pages: &[&str]) {
    for visitor in visitors {
        for page in pages {
            model.observe(&get(visitor, page));
        }
    }
}

impl Model {
    fn named(&self, target: &str) -> &Url {
        self.url(self.find(&target.into()).unwrap()).unwrap()
    }

    /// Observes, and returns the probability given to each of `targets`.
    fn chances<const N: usize>(&mut self, seen: Observation, targets: [&str; N]) -> [f32; N] {
        let candidates = self.observe(&seen);
        targets.map(|target| {
            let id = self.find(&target.into());
            let matching = candidates.iter().filter(|c| Some(c.url) == id);
            matching.map(|c| c.probability).sum()
        })
    }

    /// Returns how many clusters were ranked.
    fn rank(&mut self, seconds: u64) -> usize {
        let Some(JobResult::Ranked(result)) = self.job(at(seconds)).map(|job| job.run()) else {
            return 0;
        };
        let clusters = result.ranks.len();
        self.apply(JobResult::Ranked(result));
        clusters
    }
}

#[track_caller]
fn assert_near<const N: usize>(found: [f32; N], expected: [f32; N]) {
    let near = std::iter::zip(found, expected).all(|(f, e)| (f - e).abs() < 1e-3);
    assert!(near, "{found:?} is not {expected:?}");
}
