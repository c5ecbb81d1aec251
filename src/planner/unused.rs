//! The site's record of embedded assets that are prefetched in vain.
//!
//! A beacon has a new URL on every page, and a stylesheet names many fonts and icons that no
//! browser needs, so a record for each URL learns too late. Assets that no visitor has yet received
//! are therefore judged in groups: by extension, by directory, and by path without the query. A
//! group adds up the uses that were expected of its prefetches, and is closed when too many have
//! failed to come. It starts afresh whenever a visitor gets a cacheable copy of a new member.

use std::hash::BuildHasher;

use foldhash::quality::RandomState;
use hashlink::LruCache;

use super::queue::Task;
use crate::model::{Url, Visitors};
use crate::observation::Prefetched;

const MAX_GROUPS: usize = 16_384;
/// If three uses are rightly expected, the chance that none comes is 5%.
const MAX_MISSED: f32 = 3.0;
/// The least that a prefetch of an optional asset counts for. Such an asset is a guess at best,
/// and its low probability would otherwise keep the guessing going for long.
const MIN_OPTIONAL_STAKE: f32 = 0.25;

#[derive(Clone, Copy, Default)]
struct Group {
    /// The uses that were expected since the last one came.
    missed: f32,
    /// The last round of candidates that added to `missed`, and how much it added.
    round: (u64, f32),
}

pub struct UnusedAssets {
    groups: LruCache<u64, Group>,
    hasher: RandomState,
}

impl UnusedAssets {
    pub fn new() -> Self {
        Self {
            groups: LruCache::new(MAX_GROUPS),
            hasher: RandomState::default(),
        }
    }

    /// Counts a prefetch as missed until a use comes. One that brought nothing to keep is a whole miss.
    pub fn prefetched(&mut self, url: &Url, task: &Task, outcome: &Prefetched) {
        let probability = task.candidate.probability;
        let stake = match outcome {
            Prefetched::Failed { .. } | Prefetched::Disallowed | Prefetched::NotSent => return,
            Prefetched::Useless { .. } | Prefetched::Redirected { copy: None, .. } => 1.0,
            _ if url.required_by == 0 => probability.max(MIN_OPTIONAL_STAKE),
            _ => probability,
        };
        for key in self.keys(url) {
            let mut group = self.groups.get(&key).copied().unwrap_or_default();
            // A document's assets are prefetched before the browser can ask for any, so together
            // they count as one miss at most.
            let (round, added) = group.round;
            let before = if round == task.round { added } else { 0.0 };
            let after = (before + stake).min(1.0);
            group.missed += after - before;
            group.round = (task.round, after);
            self.groups.insert(key, group);
        }
    }

    /// A visitor got a cacheable copy. This must be called before the model counts that visitor.
    pub fn used(&mut self, url: &Url) {
        for key in self.keys(url) {
            self.groups.remove(&key);
        }
    }

    pub fn is_stopped(&mut self, url: &Url) -> bool {
        let is_closed = |group: &Group| group.missed >= MAX_MISSED;
        self.keys(url)
            .any(|key| self.groups.get(&key).is_some_and(is_closed))
    }

    /// The groups of an embedded asset that no visitor has received. Any other URL has none.
    fn keys(&self, url: &Url) -> impl Iterator<Item = u64> + use<> {
        let is_untried = url.embedded_by > 0 && url.visitors == Visitors::None;
        let keys = is_untried.then(|| {
            let path = url.target.path();
            let (directory, file) = path.rsplit_once('/').unwrap_or_default();
            let (_, extension) = file.rsplit_once('.').unwrap_or_default();
            [
                ("extension", extension),
                ("directory", directory),
                ("path", path),
            ]
            .map(|group| self.hasher.hash_one((group, url.required_by == 0)))
        });
        keys.into_iter().flatten()
    }
}
