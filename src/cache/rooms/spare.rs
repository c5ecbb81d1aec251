//! The index of the entries that only warming, or only crawlers, have asked for. They take the space that is left over,
//! and are the first to give it back, the least valuable first.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::Resident;

/// How many entries one new entry may displace.
const MAX_DISPLACED: usize = 256;

/// How often a copy is expected to be requested. The bits of a positive float sort as it does.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Worth(u32);

impl Worth {
    pub fn of(requests_per_second: f32) -> Self {
        Self(requests_per_second.max(0.0).to_bits())
    }

    fn halved(self) -> Self {
        Self::of(f32::from_bits(self.0) / 2.0)
    }
}

/// An entry's place in the index. Among equals, the newest leaves first.
pub type Place = (Worth, std::cmp::Reverse<u64>);

pub struct SpareRoom<K, V> {
    entries: BTreeMap<Place, (K, Arc<Resident<V>>)>,
    added: u64,
    pub bytes: u64,
}

impl<K, V> SpareRoom<K, V> {
    pub fn new() -> Self {
        Self {
            entries: BTreeMap::new(),
            added: 0,
            bytes: 0,
        }
    }

    pub fn next_place(&mut self, worth: Worth) -> Place {
        self.added += 1;
        (worth, std::cmp::Reverse(self.added))
    }

    /// A place that makes an entry the last to leave, in a room where all have such places.
    pub fn next_in_line(&mut self) -> Place {
        self.added += 1;
        (Worth::default(), std::cmp::Reverse(u64::MAX - self.added))
    }

    /// Removes an entry, unless the same with another size has taken its place.
    pub fn forget(&mut self, resident: &Arc<Resident<V>>) {
        let is_listed = |place: &Place| {
            self.entries
                .get(place)
                .is_some_and(|(_, listed)| Arc::ptr_eq(listed, resident))
        };
        if let Some(place) = resident.place.filter(is_listed) {
            self.remove(place);
        }
    }

    pub fn add(&mut self, place: Place, key: K, resident: Arc<Resident<V>>) {
        self.remove(place);
        self.bytes += u64::from(resident.size);
        self.entries.insert(place, (key, resident));
    }

    pub fn remove(&mut self, place: Place) {
        if let Some((_, resident)) = self.entries.remove(&place) {
            self.bytes -= u64::from(resident.size);
        }
    }

    /// Takes out the least valuable entries that add up to `bytes`, or all there are.
    pub fn give_back(&mut self, bytes: u64) -> Vec<(K, Arc<Resident<V>>)> {
        let (mut left, kept) = (Vec::new(), self.bytes.saturating_sub(bytes));
        while self.bytes > kept
            && let Some((_, (key, resident))) = self.entries.pop_first()
        {
            self.bytes -= u64::from(resident.size);
            left.push((key, resident));
        }
        left
    }

    /// Whether entries of under half this `worth` hold `bytes`. The margin keeps pages of about the
    /// same worth from displacing each other in turn.
    pub fn can_spare(&self, bytes: u64, worth: Worth) -> bool {
        let lesser = self.entries.iter().take(MAX_DISPLACED);
        let mut lesser = lesser.take_while(|((own, _), _)| *own < worth.halved());
        let mut found = 0;
        lesser.any(|(_, (_, resident))| {
            found += u64::from(resident.size);
            found >= bytes
        })
    }
}
