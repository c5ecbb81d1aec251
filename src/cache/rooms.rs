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
//!
//! What warming fetches goes to a third room, which has only the space that the other two leave. What
//! only crawlers have asked for goes to a fourth, which has the space that is left after that.

mod ghosts;
mod spare;

use std::hash::Hash;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::time::Duration;

use ghosts::Ghosts;
use hashlink::LinkedHashMap;
use moka::notification::RemovalCause;
use moka::ops::compute::Op;
use moka::policy::EvictionPolicy;
use moka::sync::Cache;
use parking_lot::Mutex;
use strum::{EnumIter, IntoStaticStr};

use crate::config;
use crate::time::Timestamp;
pub use spare::Worth;
use spare::{Place, SpareRoom};

/// The part of the cache that each room's ghosts stand for.
const GHOST_SHARE: u64 = 8;
/// The waiting room keeps at least this part of its first size, so that it can grow again.
const LEAST_SHARE: u64 = 8;
/// Warming leaves this part of the cache free, so that moka never evicts for its sake.
const HEADROOM_SHARE: u64 = 16;
/// The crawled room may always keep this part of the cache, which lies within the headroom.
const CRAWLED_SHARE: u64 = 2 * HEADROOM_SHARE;
/// The part of the cache that one call of [`Rooms::release_idle`] frees at most.
const RELEASED_SHARE: u64 = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq, EnumIter, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Room {
    Waiting,
    Weighing,
    Warming(Worth),
    Crawled,
}

impl Room {
    /// Whether it has only the space that people's copies leave.
    pub fn is_spare(self) -> bool {
        matches!(self, Self::Warming(_) | Self::Crawled)
    }
}

pub struct Resident<V> {
    pub value: V,
    size: u32,
    /// It was fetched ahead or for a crawler, and no person has used it. A change of size keeps the same flag.
    waiting: Arc<AtomicBool>,
    /// Its place in the warming room or the crawled room, if it entered one of those.
    place: Option<Place>,
    is_crawled: bool,
    /// The minute in which a visitor last asked for it, or else in which it entered.
    used: AtomicU32,
}

impl<V> Resident<V> {
    /// Fetched ahead, and not yet used.
    pub fn is_waiting(&self) -> bool {
        self.is_unused() && !self.is_crawled
    }

    /// Whether a person's use would move it to the weighing room.
    pub fn is_unused(&self) -> bool {
        self.waiting.load(Ordering::Acquire)
    }
}

pub struct Rooms<K, V> {
    entries: Cache<K, Arc<Resident<V>>, foldhash::quality::RandomState>,
    waiting: Arc<Mutex<WaitingRoom<K, V>>>,
    warming: Arc<Mutex<SpareRoom<K, V>>>,
    crawled: Arc<Mutex<SpareRoom<K, V>>>,
    capacity: u64,
    /// Minutes since the epoch, as last set. A hit reads this instead of a clock.
    minute: AtomicU32,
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
        let [warming, crawled] = [(); 2].map(|()| Arc::new(Mutex::new(SpareRoom::new())));
        let (index, spare) = (Arc::clone(&waiting), [&warming, &crawled].map(Arc::clone));
        let entries = Cache::builder()
            .max_capacity(capacity)
            .eviction_policy(EvictionPolicy::lru())
            .weigher(|_, resident: &Arc<Resident<V>>| resident.size)
            .eviction_listener(move |key: Arc<K>, resident, cause| {
                if resident.is_unused() {
                    match resident.place {
                        Some(_) => spare[usize::from(resident.is_crawled)]
                            .lock()
                            .forget(&resident),
                        None => index.lock().remove(&*key, &resident),
                    }
                } else if cause == RemovalCause::Size {
                    index
                        .lock()
                        .left_weighing
                        .add(K::clone(&key), resident.size);
                }
            })
            .build_with_hasher(Default::default());
        Self {
            entries,
            waiting,
            warming,
            crawled,
            capacity,
            minute: AtomicU32::new(0),
        }
    }

    pub fn set_time(&self, now: Timestamp) {
        let minute = now.since(Timestamp::default()).as_secs() / 60;
        self.minute.store(minute as u32, Ordering::Relaxed);
    }

    /// Notes that a visitor has asked for an entry. True for the first time in each minute.
    pub fn touch(&self, resident: &Resident<V>) -> bool {
        let minute = self.minute.load(Ordering::Relaxed);
        // Storing on every hit would make the cores fight over the cache line.
        let is_first = resident.used.load(Ordering::Relaxed) != minute;
        if is_first {
            resident.used.store(minute, Ordering::Relaxed);
        }
        is_first
    }

    /// A value as it would be in `room`. It has not entered that yet.
    pub fn resident(&self, value: V, size: u64, room: Room) -> Resident<V> {
        Resident {
            value,
            size: u32::try_from(size).unwrap_or(u32::MAX),
            waiting: Arc::new(AtomicBool::new(room != Room::Weighing)),
            place: None,
            is_crawled: room == Room::Crawled,
            used: AtomicU32::new(self.minute.load(Ordering::Relaxed)),
        }
    }

    /// Unlike [`Self::get`], this does not count as a use.
    pub fn contains(&self, key: &K) -> bool {
        self.entries.contains_key(key)
    }

    pub fn get(&self, key: &K) -> Option<Arc<Resident<V>>> {
        self.entries.get(key)
    }

    /// Records a visitor's use. True for the first use of what was fetched ahead.
    pub fn promote(&self, key: &K, resident: &Arc<Resident<V>>) -> bool {
        let first = resident.waiting.load(Ordering::Acquire)
            && resident.waiting.swap(false, Ordering::AcqRel);
        match resident.place {
            _ if !first => {}
            Some(place) => self.spare_room(resident).lock().remove(place),
            None => self.waiting.lock().remove(key, resident),
        }
        first && !resident.is_crawled
    }

    fn spare_room(&self, resident: &Resident<V>) -> &Mutex<SpareRoom<K, V>> {
        if resident.is_crawled {
            &self.crawled
        } else {
            &self.warming
        }
    }

    /// Lists an entry in its spare room, if it has a place there.
    fn index(&self, key: &K, resident: &Arc<Resident<V>>) {
        if let Some(place) = resident.place {
            let mut room = self.spare_room(resident).lock();
            // This is read under the lock, so that a promotion either prevents the listing or undoes it.
            if resident.is_unused() {
                room.add(place, key.clone(), Arc::clone(resident));
            }
        }
    }

    /// A prefetch larger than the waiting room's first size is not kept, and nor is a warmed or large
    /// crawled entry for which there is no room.
    pub fn insert(&self, key: K, value: V, size: u64, room: Room) {
        let old = self.entries.get(&key);
        // Renewing a copy that is in use leaves it among the copies of people.
        let is_in_use = old.as_ref().is_some_and(|old| !old.is_unused());
        let room = if room == Room::Crawled && is_in_use {
            Room::Weighing
        } else {
            room
        };
        if room == Room::Crawled && size > self.capacity / CRAWLED_SHARE && self.missing(size) > 0 {
            return self.remove(&key);
        }
        let mut resident = self.newcomer(value, size, room);
        if let Room::Warming(worth) = room {
            if !is_in_use {
                resident.place = Some(self.warming.lock().next_place(worth));
            }
            if old.is_none() && !self.has_room_to_warm(size, worth) {
                return;
            }
        }
        let resident = Arc::new(resident);
        let mut waiting = self.waiting.lock();
        waiting.resize(&key, room);
        let left = match room {
            Room::Waiting if size > waiting.first_limit => return,
            Room::Waiting => waiting.push(key.clone(), Arc::clone(&resident)),
            Room::Weighing | Room::Warming(_) | Room::Crawled => Vec::new(),
        };
        // moka's listener takes the lock too.
        drop(waiting);
        for (old_key, old) in left {
            self.remove_unused(old_key, &old);
        }
        self.make_room(
            size.saturating_sub(old.map_or(0, |old| old.size.into())),
            room,
        );
        self.index(&key, &resident);
        self.entries.insert(key, resident);
        // moka evicts in batches, which could hold many large bodies over the bound.
        self.entries.run_pending_tasks();
    }

    fn newcomer(&self, value: V, size: u64, room: Room) -> Resident<V> {
        let place = (room == Room::Crawled).then(|| self.crawled.lock().next_in_line());
        Resident {
            place,
            ..self.resident(value, size, room)
        }
    }

    /// Whether a new warmed entry fits, in free space or in place of much less valuable ones.
    pub fn has_room_to_warm(&self, size: u64, worth: Worth) -> bool {
        let missing = self.missing(size);
        missing == 0 || self.warming.lock().can_spare(missing, worth)
    }

    /// By how much `more` bytes would reach into the headroom, were nothing crawled.
    fn missing(&self, more: u64) -> u64 {
        self.excess(more).saturating_sub(self.crawled.lock().bytes)
    }

    fn excess(&self, more: u64) -> u64 {
        let wanted = self.entries.weighted_size().saturating_add(more);
        wanted.saturating_sub(self.capacity - self.capacity / HEADROOM_SHARE)
    }

    /// Has the spare rooms give back the space for `more` bytes in `room`.
    fn make_room(&self, more: u64, room: Room) {
        let missing = if room == Room::Crawled {
            0
        } else {
            self.missing(more)
        };
        let mut left = self.warming.lock().give_back(missing);
        let mut crawled = self.crawled.lock();
        let surplus = crawled.bytes.saturating_sub(self.capacity / CRAWLED_SHARE);
        left.extend(crawled.give_back(self.excess(more).min(surplus)));
        drop(crawled);
        for (key, resident) in left {
            self.remove_unused(key, &resident);
        }
    }

    /// Removes entries that no visitor has asked for in the time `idle`, the longest unused first,
    /// so that a cache full of forgotten copies does not keep warming out. It reads every entry.
    pub fn release_idle(&self, idle: Duration, is_needed: impl Fn(&V) -> bool) {
        let now = u64::from(self.minute.load(Ordering::Relaxed));
        let used = |resident: &Resident<V>| u64::from(resident.used.load(Ordering::Relaxed));
        let mut unused: Vec<_> = (self.entries.iter())
            .filter(|(_, resident)| used(resident) + idle.as_secs() / 60 < now)
            .filter(|(_, resident)| resident.place.is_none() || !resident.is_unused())
            .filter(|(_, resident)| !is_needed(&resident.value))
            .map(|(key, resident)| (used(&resident), resident.size, key))
            .collect();
        unused.sort_by_key(|(used, ..)| *used);
        let mut freed = 0;
        for (_, size, key) in unused {
            self.entries.invalidate(&*key);
            freed += u64::from(size);
            if freed >= self.capacity / RELEASED_SHARE {
                break;
            }
        }
        self.entries.run_pending_tasks();
    }

    /// Callers who race get the same entry. It is in the crawled room for as long as that is what all of them name.
    pub fn get_or_insert(
        &self,
        key: K,
        size: u64,
        room: Room,
        value: impl FnOnce() -> V,
    ) -> Arc<Resident<V>> {
        let room = if room == Room::Crawled {
            room
        } else {
            Room::Weighing
        };
        let resident = self.entries.get(&key).unwrap_or_else(|| {
            self.make_room(size, room);
            self.entries.get_with_by_ref(&key, || {
                let resident = Arc::new(self.newcomer(value(), size, room));
                self.index(&key, &resident);
                resident
            })
        });
        if room == Room::Weighing {
            self.promote(&key, &resident);
        }
        resident
    }

    /// Gives an entry that a visitor is asking for a new size, unless it has been replaced meanwhile.
    /// It leaves the waiting room but not a spare room, and its first use still counts as such.
    pub fn reweigh(&self, key: K, is_meant: impl Fn(&V) -> bool, size: u64)
    where
        V: Clone,
    {
        let old = self.entries.get(&key).map_or(0, |old| old.size);
        self.make_room(size.saturating_sub(old.into()), Room::Weighing);
        self.entries.entry_by_ref(&key).and_compute_with(|current| {
            let Some(old) = current
                .map(|current| current.into_value())
                .filter(|old| is_meant(&old.value))
            else {
                return Op::Nop;
            };
            let new = Arc::new(Resident {
                waiting: Arc::clone(&old.waiting),
                place: old.place,
                is_crawled: old.is_crawled,
                ..self.resident(old.value.clone(), size, Room::Weighing)
            });
            self.index(&key, &new);
            Op::Put(new)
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
        let [warming, crawled] = self.spare_bytes();
        match room {
            Room::Waiting => waiting,
            Room::Warming(_) => warming,
            Room::Crawled => crawled,
            Room::Weighing => {
                (self.entries.weighted_size()).saturating_sub(waiting + warming + crawled)
            }
        }
    }

    fn spare_bytes(&self) -> [u64; 2] {
        [&self.warming, &self.crawled].map(|room| room.lock().bytes)
    }

    pub fn waiting_limit(&self) -> u64 {
        self.waiting.lock().limit
    }

    /// The weighing room's bytes, if the cache is so full that a new entry pushes others out.
    pub fn full_weighing_room(&self) -> Option<u64> {
        let all = self.entries.weighted_size();
        let usual = all / self.entries.entry_count().max(1);
        let held = all.saturating_sub(self.spare_bytes().iter().sum());
        (held + 4 * usual >= self.capacity).then(|| held.saturating_sub(self.waiting.lock().bytes))
    }

    /// Whether a new entry would leave all others where they are.
    pub fn has_spare_room(&self) -> bool {
        self.excess(0) == 0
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
mod tests;
