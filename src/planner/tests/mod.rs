//! The planner between a stand-in cache and origin, on a stepped clock.

mod refresh;
mod safety;
mod spending;
mod warming;

use std::collections::HashMap;

use super::*;
use crate::config::Site;
use crate::links::Links;
use crate::model::tests::{LIFETIME, at, copy, get, links};
use crate::observation::{Prefetched, Served};

const MAX_OBJECT_SIZE: u64 = 1 << 20;

#[derive(Default)]
struct Cache(HashMap<Target, Timestamp>);

impl CacheView for Cache {
    fn fresh_until(&self, target: &Target, _: &Variant) -> Option<Timestamp> {
        self.0.get(target).copied()
    }
}

struct Rig {
    planner: Planner,
    shadow: Shadow,
    cache: Cache,
    /// How prefetches end. Any other is stored, without links.
    origin: HashMap<&'static str, Prefetched>,
    now: Timestamp,
}

impl Rig {
    fn new() -> Self {
        Self::with(|_| {})
    }

    fn with(configure: impl FnOnce(&mut Site)) -> Self {
        let mut site = Site::default();
        configure(&mut site);
        Self {
            planner: Planner::new(&site, MAX_OBJECT_SIZE),
            shadow: Shadow::new(1 << 30),
            cache: Cache::default(),
            origin: HashMap::new(),
            now: at(0),
        }
    }

    fn observe(&mut self, seen: Observation) -> Tally {
        self.now = seen.at;
        if seen.copy.is_some() && seen.served == Served::Fetched {
            self.cache.0.insert(seen.target.clone(), seen.at + LIFETIME);
        }
        self.planner.observe(&seen, &mut self.shadow, &self.cache)
    }

    fn finish(&mut self, plan: Plan, outcome: Prefetched) {
        self.planner.finished(self.now, plan, outcome, &self.cache);
    }

    fn next(&mut self) -> Option<Plan> {
        self.planner.next(self.now, &self.cache)
    }

    /// Observes, and makes every prefetch that follows, one at a time.
    fn prefetches(&mut self, seen: Observation) -> Vec<String> {
        self.observe(seen);
        let mut fetched = Vec::new();
        while let Some(plan) = self.next() {
            let target = plan.target.as_str();
            let outcome = self.origin.get(target).cloned();
            let outcome = outcome.unwrap_or_else(|| stored(target, Links::default()));
            if let Prefetched::Stored { .. } = outcome {
                self.cache.0.insert(target.into(), self.now + LIFETIME);
            }
            fetched.push(target.to_owned());
            self.finish(plan, outcome);
        }
        fetched
    }

    fn skipped(&mut self, reason: Skip) -> u64 {
        let found = self.planner.take_skips().find(|(skip, _)| *skip == reason);
        found.map_or(0, |(_, count)| count)
    }
}

fn stored(target: &str, links: Links) -> Prefetched {
    Prefetched::Stored {
        kind: Kind::of(None, None, target),
        copy: copy(target, Some(links)),
    }
}

fn variant(host: &str) -> Arc<Variant> {
    Arc::new(Variant {
        host: host.into(),
        ..Variant::default()
    })
}

/// A view of `/p`, which has these links.
fn page(visitor: u64, anchors: &[&str]) -> Observation {
    get(visitor, "/p").showing(links(anchors, &[]))
}

const NOTHING: [&str; 0] = [];
