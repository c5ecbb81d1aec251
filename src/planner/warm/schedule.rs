//! The URLs that warming knows. Each waits for a time, is ready to be looked at, or is in hand.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::time::Duration;

use slotmap::SecondaryMap;

use crate::model::UrlId;
use crate::observation::Kind;
use crate::time::Timestamp;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Place {
    Until(Timestamp),
    /// With its priority, which is positive.
    Ready(f32),
    /// It is being examined or fetched.
    InHand,
}

/// What the last examination found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    Wanted,
    NoRoom,
    /// It is uncacheable, missing, too large or disallowed.
    Skipped,
    Failed,
}

#[derive(Clone, Copy, Debug)]
pub struct Entry {
    pub place: Place,
    pub standing: Standing,
    pub kind: Kind,
    /// How many links lie between it and a page that a visitor or a sitemap named.
    pub depth: u8,
    /// It is the home page, or the home page redirects to it.
    pub is_home: bool,
    /// Its links have been read, so any that appear later are new.
    pub is_read: bool,
    /// The attempts in a row that brought no copy.
    pub failures: u8,
    /// The last round in which it was dealt with.
    pub round: u32,
    /// When it was published or changed, if that is known.
    pub new_since: Option<Timestamp>,
    /// For an asset, the most requested page that needs it.
    pub needed_by: Option<UrlId>,
    /// These describe its last copy in the main variant. They are zero before there is one.
    pub fresh_until: Timestamp,
    pub lifetime: Duration,
    pub size: u64,
}

impl Entry {
    pub fn new(kind: Kind, depth: u8) -> Self {
        Self {
            place: Place::InHand,
            standing: Standing::Wanted,
            kind,
            depth,
            is_home: false,
            is_read: false,
            failures: 0,
            round: 0,
            new_since: None,
            needed_by: None,
            fresh_until: Timestamp::default(),
            lifetime: Duration::ZERO,
            size: 0,
        }
    }
}

/// The indexes may hold ids that the model has evicted, until [`Schedule::reindex`] drops them.
#[derive(Default)]
pub struct Schedule {
    /// Change an entry's place with [`Self::put`], or else call [`Self::reindex`] afterwards.
    pub entries: SecondaryMap<UrlId, Entry>,
    timers: BTreeSet<(Timestamp, UrlId)>,
    /// The bits of a positive float sort as it does. Among equals, the longest known comes first.
    ready: BTreeSet<(u32, Reverse<UrlId>)>,
}

impl Schedule {
    pub fn put(&mut self, id: UrlId, place: Place) {
        let Some(entry) = self.entries.get_mut(id) else {
            return;
        };
        match std::mem::replace(&mut entry.place, place) {
            Place::Until(time) => self.timers.remove(&(time, id)),
            Place::Ready(priority) => self.ready.remove(&(priority.to_bits(), Reverse(id))),
            Place::InHand => false,
        };
        match place {
            Place::Until(time) => self.timers.insert((time, id)),
            Place::Ready(priority) => self.ready.insert((priority.to_bits(), Reverse(id))),
            Place::InHand => false,
        };
    }

    pub fn remove(&mut self, id: UrlId) {
        self.put(id, Place::InHand);
        self.entries.remove(id);
    }

    /// When an entry is next ready. A time in the past means now.
    pub fn next_due(&self) -> Option<Timestamp> {
        let now = self.ready.first().map(|_| Timestamp::default());
        now.or(self.timers.first().map(|(time, _)| *time))
    }

    pub fn take_due(&mut self, now: Timestamp) -> Option<UrlId> {
        self.timers.first().filter(|(time, _)| *time <= now)?;
        let (_, id) = self.timers.pop_first()?;
        Some(self.in_hand(id))
    }

    /// Returns the ready entry with the highest priority, and that priority.
    pub fn take_best(&mut self) -> Option<(UrlId, f32)> {
        let (priority, Reverse(id)) = self.ready.pop_last()?;
        Some((self.in_hand(id), f32::from_bits(priority)))
    }

    fn in_hand(&mut self, id: UrlId) -> UrlId {
        if let Some(entry) = self.entries.get_mut(id) {
            entry.place = Place::InHand;
        }
        id
    }

    pub fn reindex(&mut self) {
        let (mut timers, mut ready) = (Vec::new(), Vec::new());
        for (id, entry) in &self.entries {
            match entry.place {
                Place::Until(time) => timers.push((time, id)),
                Place::Ready(priority) => ready.push((priority.to_bits(), Reverse(id))),
                Place::InHand => {}
            }
        }
        (self.timers, self.ready) = (BTreeSet::from_iter(timers), BTreeSet::from_iter(ready));
    }
}
