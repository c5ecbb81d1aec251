//! What is known about one URL, over all its schemes and variants.
//!
//! A copy counts only while its resource is of the generation that it was stored under. Dropping
//! the resource therefore drops every copy at once.

use std::collections::VecDeque;
use std::time::Duration;

use http::HeaderMap;
use parking_lot::RwLock;

use super::key::{copy_id, format_id};
use super::vary::Vary;
use super::{Audience, Entry, Format, Key, Unstorable};
use crate::time::Timestamp;

/// How long requests for a URL that proved uncacheable go straight to the origin instead of
/// queueing behind one another. A cacheable response ends it early.
const UNCACHEABLE_FOR: Duration = Duration::from_secs(600);
pub const MAX_COPIES: usize = 256;

pub struct Resource {
    pub generation: u64,
    learned: RwLock<Learned>,
}

#[derive(Default)]
struct Learned {
    vary: Vary,
    formats: Vec<Format>,
    /// Why the last response could not be stored, and until when that counts.
    hit_for_miss: Option<(Unstorable, Timestamp)>,
    /// Oldest first, each with whether it is a fragment or has keyed values. Some may have been evicted.
    copies: VecDeque<(u128, bool)>,
}

impl Resource {
    pub fn new(generation: u64) -> Self {
        Self {
            generation,
            learned: RwLock::default(),
        }
    }

    /// The copy that a request selects, by what is known of `Vary` so far. Before it come the
    /// formats that have been stored and that suit the request.
    pub fn select(
        &self,
        key: &Key,
        request: &HeaderMap,
        audience: Audience,
    ) -> impl Iterator<Item = u128> {
        let learned = self.learned.read();
        let id = copy_id(key, learned.vary.select(request, audience));
        let formats = learned
            .formats
            .clone()
            .into_iter()
            .filter(|format| format.suits(request));
        formats
            .map(Some)
            .chain([None])
            .map(move |format| format_id(id, format))
    }

    pub fn vary(&self) -> Vary {
        self.learned.read().vary.clone()
    }

    pub fn hit_for_miss(&self, now: Timestamp) -> Option<Unstorable> {
        let (reason, until) = self.learned.read().hit_for_miss?;
        (now < until).then_some(reason)
    }

    pub fn set_hit_for_miss(&self, reason: Option<Unstorable>, now: Timestamp) {
        self.learned.write().hit_for_miss = reason.map(|reason| (reason, now + UNCACHEABLE_FOR));
    }

    /// Returns the copy that has to make way, if there are too many. The plain page goes last.
    pub fn add(&self, entry: &Entry) -> Option<u128> {
        let mut learned = self.learned.write();
        let format = entry
            .format
            .filter(|format| !learned.formats.contains(format));
        learned.formats.extend(format);
        (learned.vary, learned.hit_for_miss) = (entry.policy.vary.clone(), None);
        learned.copies.retain(|(id, _)| *id != entry.id);
        let is_special = entry.key.fragment || entry.key.keyed != 0;
        learned.copies.push_back((entry.id, is_special));
        (learned.copies.len() > MAX_COPIES).then_some(())?;
        let mut older = learned.copies.iter().take(MAX_COPIES);
        let place = older.position(|(_, is_special)| *is_special).unwrap_or(0);
        learned.copies.remove(place).map(|(id, _)| id)
    }

    pub fn copies(&self) -> Vec<u128> {
        self.learned
            .read()
            .copies
            .iter()
            .map(|(id, _)| *id)
            .collect()
    }
}
