//! The waiting room and the weighing room (Umapathi and Raja), in one moka cache.
//!
//! moka bounds the bytes of both rooms together and evicts the least recently used. The waiting
//! room is an index over the prefetched entries that nobody has used yet: first in, first out,
//! with a limit of its own. Wrong guesses therefore displace at most that limit, the weighing
//! room may use whatever the waiting room does not, and a promotion moves no data.
//!
//! The limit sizes itself. Each room remembers as many bytes' worth of the keys that left it. When
//! one of those has to be fetched for a visitor, that room was too small by so much, and gains it
//! from the other.

mod ghosts;

use std::hash::Hash;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use ghosts::Ghosts;
use hashlink::LinkedHashMap;
use moka::notification::RemovalCause;
use moka::ops::compute::Op;
use moka::policy::EvictionPolicy;
use moka::sync::Cache;
use parking_lot::Mutex;
use strum::{EnumIter, IntoStaticStr};

use crate::config;

/// The part of the cache that each room's ghosts stand for.
const GHOST_SHARE: u64 = 8;
/// The waiting room keeps at least this part of its first size, so that it can grow again.
const LEAST_SHARE: u64 = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq, EnumIter, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Room {
    Waiting,
    Weighing,
}

pub struct Resident<V> {
    pub value: V,
    size: u32,
    waiting: AtomicBool,
}

impl<V> Resident<V> {
    pub fn is_waiting(&self) -> bool {
        self.waiting.load(Ordering::Acquire)
    }

    fn new(value: V, size: u64, room: Room) -> Arc<Self> {
        Arc::new(Self {
            value,
            size: u32::try_from(size).unwrap_or(u32::MAX),
            waiting: AtomicBool::new(room == Room::Waiting),
        })
    }
}

pub struct Rooms<K, V> {
    entries: Cache<K, Arc<Resident<V>>, foldhash::quality::RandomState>,
    waiting: Arc<Mutex<WaitingRoom<K, V>>>,
}

struct WaitingRoom<K, V> {
    queue: LinkedHashMap<K, Arc<Resident<V>>>,
    bytes: u64,
    limit: u64,
    first_limit: u64,
    most: u64,
    left_waiting: Ghosts<K>,
    left_weighing: Ghosts<K>,
}

impl<K: Hash + Eq + Clone, V> WaitingRoom<K, V> {
    /// Adjusts the limit for a `key` that had to be fetched. A prefetch does not count.
    fn resize(&mut self, key: &K, room: Room) {
        let (grow, shrink) = (self.left_waiting.take(key), self.left_weighing.take(key));
        if room == Room::Weighing {
            let wanted = (self.limit + grow).saturating_sub(shrink);
            self.limit = wanted.clamp(self.first_limit / LEAST_SHARE, self.most);
        }
    }

    /// Leaves a newer entry under the same key alone.
    fn remove(&mut self, key: &K, resident: &Arc<Resident<V>>) {
        if self
            .queue
            .get(key)
            .is_some_and(|r| Arc::ptr_eq(r, resident))
        {
            self.queue.remove(key);
            self.bytes -= u64::from(resident.size);
        }
    }

    /// Returns the oldest entries, which had to leave.
    fn push(&mut self, key: K, resident: Arc<Resident<V>>) -> Vec<(K, Arc<Resident<V>>)> {
        self.bytes += u64::from(resident.size);
        if let Some(replaced) = self.queue.insert(key, resident) {
            self.bytes -= u64::from(replaced.size);
        }
        let mut left = Vec::new();
        while self.bytes > self.limit
            && self.queue.len() > 1
            && let Some((key, oldest)) = self.queue.pop_front()
        {
            self.bytes -= u64::from(oldest.size);
            self.left_waiting.add(key.clone(), oldest.size);
            left.push((key, oldest));
        }
        left
    }
}

impl<K, V> Rooms<K, V>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Send + Sync + 'static,
{
    pub fn new(limits: &config::Cache) -> Self {
        let (capacity, limit) = (limits.size, limits.waiting_room_size());
        let waiting = Arc::new(Mutex::new(WaitingRoom {
            queue: LinkedHashMap::new(),
            bytes: 0,
            limit,
            first_limit: limit,
            most: limit.max((capacity as f64 * limits.max_waiting_room) as u64),
            left_waiting: Ghosts::new(capacity / GHOST_SHARE),
            left_weighing: Ghosts::new(capacity / GHOST_SHARE),
        }));
        let index = Arc::clone(&waiting);
        let entries = Cache::builder()
            .max_capacity(capacity)
            .eviction_policy(EvictionPolicy::lru())
            .weigher(|_, resident: &Arc<Resident<V>>| resident.size)
            .eviction_listener(move |key: Arc<K>, resident, cause| {
                if resident.waiting.load(Ordering::Acquire) {
                    index.lock().remove(&*key, &resident);
                } else if cause == RemovalCause::Size {
                    index
                        .lock()
                        .left_weighing
                        .add(K::clone(&key), resident.size);
                }
            })
            .build_with_hasher(Default::default());
        Self { entries, waiting }
    }

    pub fn get(&self, key: &K) -> Option<Arc<Resident<V>>> {
        self.entries.get(key)
    }

    /// Records a visitor's use. True for the one use that moves it out of the waiting room.
    pub fn promote(&self, key: &K, resident: &Arc<Resident<V>>) -> bool {
        let first = resident.waiting.load(Ordering::Acquire)
            && resident.waiting.swap(false, Ordering::AcqRel);
        if first {
            self.waiting.lock().remove(key, resident);
        }
        first
    }

    /// A prefetch larger than the waiting room's first size is not kept.
    pub fn insert(&self, key: K, value: V, size: u64, room: Room) {
        let resident = Resident::new(value, size, room);
        let mut waiting = self.waiting.lock();
        waiting.resize(&key, room);
        let left = match room {
            Room::Waiting if size > waiting.first_limit => return,
            Room::Waiting => waiting.push(key.clone(), Arc::clone(&resident)),
            Room::Weighing => Vec::new(),
        };
        // moka's listener takes the lock too.
        drop(waiting);
        for (old_key, old) in left {
            self.remove_unused(old_key, &old);
        }
        self.entries.insert(key, resident);
        // moka evicts in batches, which could hold many large bodies over the bound.
        self.entries.run_pending_tasks();
    }

    /// Callers who race get the same entry. A new one enters the weighing room.
    pub fn get_or_insert(&self, key: K, size: u64, value: impl FnOnce() -> V) -> Arc<Resident<V>> {
        self.entries
            .get_with(key, || Resident::new(value(), size, Room::Weighing))
    }

    /// Gives an entry that a visitor is using a new size, unless it has been replaced meanwhile.
    pub fn reweigh(&self, key: K, is_meant: impl Fn(&V) -> bool, size: u64)
    where
        V: Clone,
    {
        self.entries
            .entry(key)
            .and_compute_with(|current| match current {
                Some(current) if is_meant(&current.value().value) => Op::Put(Resident::new(
                    current.value().value.clone(),
                    size,
                    Room::Weighing,
                )),
                _ => Op::Nop,
            });
        self.entries.run_pending_tasks();
    }

    /// Lists the values without counting as a use of them.
    pub fn values(&self) -> impl Iterator<Item = V>
    where
        V: Clone,
    {
        self.entries
            .iter()
            .map(|(_, resident)| resident.value.clone())
    }

    pub fn remove(&self, key: &K) {
        self.entries.invalidate(key);
    }

    pub fn bytes(&self, room: Room) -> u64 {
        self.entries.run_pending_tasks();
        let waiting = self.waiting.lock().bytes;
        match room {
            Room::Waiting => waiting,
            Room::Weighing => self.entries.weighted_size().saturating_sub(waiting),
        }
    }

    pub fn waiting_limit(&self) -> u64 {
        self.waiting.lock().limit
    }

    /// The weighing room's bytes, if the cache is so full that a new entry pushes others out.
    pub fn full_weighing_room(&self) -> Option<u64> {
        let (held, capacity) = (
            self.entries.weighted_size(),
            self.entries.policy().max_capacity()?,
        );
        let usual = held / self.entries.entry_count().max(1);
        (held + 4 * usual >= capacity).then(|| held.saturating_sub(self.waiting.lock().bytes))
    }

    fn remove_unused(&self, key: K, resident: &Arc<Resident<V>>) {
        self.entries.entry(key).and_compute_with(|current| {
            let same = current.is_some_and(|entry| Arc::ptr_eq(entry.value(), resident));
            if same && resident.waiting.load(Ordering::Acquire) {
                Op::Remove
            } else {
                Op::Nop
            }
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rooms(size: u64, waiting: u64) -> Rooms<u32, ()> {
        let waiting_room = waiting as f64 / size as f64;
        Rooms::new(&config::Cache {
            size,
            waiting_room,
            ..config::Cache::default()
        })
    }

    #[test]
    fn the_waiting_room_grows_while_prefetches_leave_just_too_early() {
        for (lag, expected) in [(10, 250), (30, 310), (35, 360), (40, 250)] {
            let rooms = rooms(1000, 250);
            for key in 100..1000 {
                rooms.insert(key, (), 10, Room::Waiting);
                // Only a few prefetches are ever wanted, each of them `lag` prefetches later.
                if key % 20 == 0 && rooms.get(&(key - lag)).is_none() {
                    rooms.insert(key - lag, (), 10, Room::Weighing);
                }
            }
            assert_eq!(rooms.waiting_limit(), expected, "{lag}");
        }
    }

    #[test]
    fn the_waiting_room_shrinks_while_wrong_guesses_push_out_what_visitors_want() {
        let rooms = rooms(1000, 250);
        for step in 0..2000 {
            rooms.insert(1000 + step, (), 10, Room::Waiting);
            if rooms.get(&(step % 85)).is_none() {
                rooms.insert(step % 85, (), 10, Room::Weighing);
            }
        }
        assert!(rooms.waiting_limit() <= 150, "{}", rooms.waiting_limit());
        assert!((0..85).all(|key| rooms.get(&key).is_some()));
    }

    #[test]
    fn wrong_guesses_displace_no_more_than_the_waiting_room() {
        let rooms = rooms(1000, 250);
        for key in 0..100 {
            rooms.insert(key, (), 10, Room::Weighing);
        }
        for key in 100..1000 {
            rooms.insert(key, (), 10, Room::Waiting);
        }
        assert_eq!(rooms.bytes(Room::Waiting), 250);
        assert_eq!(rooms.bytes(Room::Weighing), 750);
        assert!((25..100).chain(975..1000).all(|k| rooms.get(&k).is_some()));
    }

    #[test]
    fn a_used_prefetch_outlives_later_ones() {
        let rooms = rooms(1000, 20);
        rooms.insert(0, (), 10, Room::Waiting);
        let resident = rooms.get(&0).unwrap();
        assert!(rooms.promote(&0, &resident));
        assert!(!rooms.promote(&0, &resident));
        for key in 1..10 {
            rooms.insert(key, (), 10, Room::Waiting);
        }
        assert!(rooms.get(&0).is_some());
        assert!(rooms.get(&1).is_none());
    }

    #[test]
    fn byte_totals_agree_with_the_entries_after_any_operations() {
        let mut random = fastrand::Rng::with_seed(7);
        let rooms = rooms(2000, 500);
        for _ in 0..3000 {
            let (key, size) = (random.u32(..60), random.u64(1..600));
            match random.u8(..5) {
                0 => rooms.insert(key, (), size, Room::Waiting),
                1 => rooms.insert(key, (), size, Room::Weighing),
                2 => drop(rooms.get(&key).map(|found| rooms.promote(&key, &found))),
                3 => rooms.reweigh(key, |()| true, size),
                _ => rooms.remove(&key),
            }
            let totals = [Room::Weighing, Room::Waiting].map(|room| rooms.bytes(room));
            let mut counted = [0, 0];
            for (_, entry) in &rooms.entries {
                counted[usize::from(entry.waiting.load(Ordering::Acquire))] +=
                    u64::from(entry.size);
            }
            assert_eq!(totals, counted);
            assert!(totals[1] <= 1000 && totals[0] + totals[1] <= 2000);
        }
    }
}
