//! A bounded table of what followed each context, and how often.

use hashlink::LruCache;
use slotmap::Key;
use smallvec::SmallVec;

use super::Candidate;
use crate::model::count::Decay;
use crate::model::pool::UrlId;
use crate::model::snapshot::Merge;
use crate::observation::Kind;
use crate::time::Timestamp;

/// The tables' names in a saved model. Predictors that count the same thing share one.
pub const PAGES: &str = "pages";
pub const ASSETS: &str = "assets";
pub const REQUESTS: &str = "requests";

const MAX_CONTEXTS: usize = 100_000;
const MAX_FOLLOWERS: usize = 64;
/// Counts are halved here, so that a busy page's past does not outweigh its present.
const MAX_COUNT: f32 = 1024.0;

#[derive(Debug, Default)]
pub struct Followers {
    /// How often the context came up, whether or not anything followed.
    seen: f32,
    /// In order of id.
    counts: Vec<(UrlId, f32)>,
    decay: Decay,
    /// `seen` does not decay below this.
    floor: u16,
}

impl Followers {
    pub fn len(&self) -> usize {
        self.counts.len()
    }

    pub fn seen(&self) -> f32 {
        self.seen
    }

    pub fn counts(&self) -> &[(UrlId, f32)] {
        &self.counts
    }

    /// How often `url` followed, and how often the context came up.
    pub fn record(&self, url: UrlId) -> (f32, f32) {
        let count = self.position(url).map_or(0.0, |at| self.counts[at].1);
        (count, self.seen)
    }

    pub fn see(&mut self) {
        self.seen += 1.0;
        if self.seen > MAX_COUNT {
            self.scale(0.5);
        }
    }

    pub fn follow(&mut self, url: UrlId) {
        if self.position(url).is_err() && self.len() == MAX_FOLLOWERS {
            let counts = self.counts.iter().map(|(_, count)| count).enumerate();
            let rarest = counts.min_by(|a, b| a.1.total_cmp(b.1));
            self.counts.remove(rarest.map_or(0, |(at, _)| at));
        }
        let at = self.position_or_insert(url);
        self.counts[at].1 += 1.0;
        // A click can come from a view that was not counted, as when the browser had the page
        // cached.
        if self.counts[at].1 > self.seen {
            self.see();
        }
    }

    /// The factor that would bring the counts' decay up to date.
    pub fn decay_factor(&self, now: Timestamp) -> f32 {
        let mut decay = self.decay;
        decay.advance(now, self.seen, self.floor).unwrap_or(1.0)
    }

    /// Merges another model's counts for the same context.
    pub fn merge(&mut self, seen: f32, counts: impl Iterator<Item = (UrlId, f32)>, how: Merge) {
        self.seen = how.of(self.seen, seen);
        for (url, count) in counts {
            let at = self.position_or_insert(url);
            self.counts[at].1 = how.of(self.counts[at].1, count);
            self.seen = self.seen.max(self.counts[at].1);
        }
        if self.len() > MAX_FOLLOWERS {
            self.counts.sort_by(|a, b| b.1.total_cmp(&a.1));
            self.counts.truncate(MAX_FOLLOWERS);
            self.counts.shrink_to_fit();
            self.counts.sort_by_key(|(url, _)| order(*url));
        }
        self.scale((MAX_COUNT / self.seen).min(1.0));
    }

    /// Mixes these counts into `candidates`, whose probabilities count as `weight` sightings.
    pub fn refine(&self, candidates: &mut Vec<Candidate>, weight: f32, kind: Kind, now: Timestamp) {
        let weight = weight / self.decay_factor(now).max(f32::EPSILON);
        let total = self.seen + weight;
        let mut merged = [false; MAX_FOLLOWERS];
        for candidate in candidates.iter_mut() {
            let count = self.position(candidate.url).map_or(0.0, |at| {
                merged[at] = true;
                self.counts[at].1
            });
            candidate.probability = (count + weight * candidate.probability) / total;
        }
        let new = self.counts.iter().zip(merged).filter(|(_, merged)| !merged);
        candidates.extend(new.map(|(&(url, count), _)| Candidate {
            url,
            kind,
            probability: count / total,
        }));
    }

    fn position(&self, url: UrlId) -> Result<usize, usize> {
        self.counts
            .binary_search_by_key(&order(url), |(id, _)| order(*id))
    }

    fn position_or_insert(&mut self, url: UrlId) -> usize {
        self.position(url).unwrap_or_else(|at| {
            self.counts.insert(at, (url, 0.0));
            at
        })
    }

    fn scale(&mut self, factor: f32) {
        self.seen *= factor;
        self.counts.retain_mut(|(_, count)| {
            *count *= factor;
            *count > 0.01
        });
    }
}

/// A sort key of slot and then generation. It is one number, so comparing needs no branch.
fn order(url: UrlId) -> u64 {
    url.data().as_ffi().rotate_left(32)
}

/// The suffixes of `run`, up to `order` long, shortest first.
pub fn suffixes(run: &[UrlId], order: usize) -> impl DoubleEndedIterator<Item = &[UrlId]> {
    (1..=order.min(run.len())).map(move |length| &run[run.len() - length..])
}

pub struct Table {
    /// Contexts of the default order are stored inline, which saves a CPU cache miss per lookup.
    contexts: LruCache<SmallVec<[UrlId; 2]>, Followers>,
    floor: u16,
}

impl Table {
    pub fn new() -> Self {
        Self::with_floor(0)
    }

    /// No context's count decays below `floor`.
    pub fn with_floor(floor: u16) -> Self {
        Self {
            contexts: LruCache::new(MAX_CONTEXTS),
            floor,
        }
    }

    /// Least recently used first.
    pub fn iter(&self) -> impl Iterator<Item = (&[UrlId], &Followers)> {
        self.contexts.iter().map(|(context, row)| (&**context, row))
    }

    pub fn get(&self, context: &[UrlId]) -> Option<&Followers> {
        self.contexts.peek(context)
    }

    pub fn update(
        &mut self,
        context: &[UrlId],
        now: Timestamp,
        change: impl FnOnce(&mut Followers),
    ) {
        let touch = |followers: &mut Followers| {
            let (seen, floor) = (followers.seen, followers.floor);
            if let Some(factor) = followers.decay.advance(now, seen, floor) {
                followers.scale(factor);
            }
            change(followers);
        };
        if let Some(followers) = self.contexts.get_mut(context) {
            return touch(followers);
        }
        let mut followers = Followers {
            floor: self.floor,
            ..Followers::default()
        };
        touch(&mut followers);
        self.contexts.insert(context.into(), followers);
    }
}
