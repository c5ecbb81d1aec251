//! The site's record of embedded assets that are prefetched in vain.
//!
//! A beacon has a new URL on every page, and a stylesheet names many fonts and icons that no
//! browser needs, so a record for each URL learns too late. Assets that no visitor has yet received
//! are therefore judged in groups: by extension, by directory, by top directory, by file name, by
//! path without the query, and by the shape of that path, in which all numbers and ids look alike.
//! Whichever part of a beacon's URL changes, some group stays the same. A group adds up the uses
//! that were expected of its prefetches, and is closed when too many have failed to come. It starts
//! afresh whenever a visitor gets a cacheable copy of a new member.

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
            let top = directory.split('/').nth(1).unwrap_or_default();
            [
                ("extension", extension),
                ("directory", directory),
                ("top directory", top),
                ("file", file),
                ("path", path),
                ("shape", &shape(path)),
            ]
            .map(|group| self.hasher.hash_one((group, url.required_by == 0)))
        });
        keys.into_iter().flatten()
    }
}

/// The path with `*` in place of each run of words that look like a number or an id. An extension
/// is kept, since `woff2` and `mp4` are neither.
fn shape(path: &str) -> String {
    let is_extension = |end: &str| end.len() <= 5 && end.starts_with(char::is_alphabetic);
    let split = path.rsplit_once('.').filter(|(_, end)| is_extension(end));
    let (stem, extension) = split.unwrap_or((path, ""));
    let is_separator = |c: char| !c.is_ascii_alphanumeric();
    let mut shape = String::new();
    for piece in stem.split_inclusive(is_separator) {
        let word = piece.trim_end_matches(is_separator);
        let is_hex = word.len() >= 4 && word.bytes().all(|byte| byte.is_ascii_hexdigit());
        if !is_hex && !word.bytes().any(|byte| byte.is_ascii_digit()) {
            shape.push_str(word);
        } else if !shape.ends_with('*') {
            shape.push('*');
        }
        if piece.ends_with('/') {
            shape.push('/');
        }
    }
    shape + "." + extension
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn paths_that_differ_only_in_numbers_and_ids_have_one_shape() {
        for (path, expected) in [
            ("/t/1700000000.25/seen.gif", "/t/*/seen.gif"),
            ("/t/1700000000.25", "/t/*."),
            ("/t/2026-01-02T03:04:05Z.gif", "/t/*.gif"),
            ("/t/seen_9b1deb4d-abcd-4bad-9bdd-2b0d7b3dcb6d", "/t/seen*."),
            ("/fonts/v2/sans.woff2", "/fonts/*/sans.woff2"),
        ] {
            assert_eq!(shape(path), expected);
        }
    }
}
