//! What is in memory about each file: enough to choose a copy, and the next one to evict.

use std::collections::{BTreeMap, HashSet};
use std::ops::Bound;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use http::HeaderMap;
use parking_lot::{Mutex, MutexGuard};
use prometheus::IntGauge;

use super::directory::{Name, SHARDS};
use super::file::Trailer;
use crate::cache::resource::MAX_COPIES;
use crate::cache::rooms::Room;
use crate::cache::{Audience, Entry, Format, Key, Vary, stable_id};
use crate::metrics::Metrics;
use crate::observation::CopyInfo;
use crate::time::Timestamp;

/// A file takes whole blocks of the file system, which are usually this large.
const ALLOCATION_BYTES: u64 = 4096;
/// Eviction takes the least recently used of this many records.
const SAMPLE: usize = 32;
const NEVER_USED: u64 = 0;
/// It was used before this process started.
const USED_EARLIER: u64 = 1;
const MAX_SHARED_VARIES: usize = 1024;

#[derive(Clone)]
pub struct Record {
    /// The size of the file.
    pub size: u64,
    /// The index's clock at a person's last use of it, or else [`NEVER_USED`] or [`USED_EARLIER`].
    pub used: u64,
    /// The kibibytes that went by between its last two uses.
    pub last_reuse: u32,
    /// When the origin made the response.
    pub made: Timestamp,
    pub fresh_until: Timestamp,
    pub span_micros: u64,
    pub origin_millis: u32,
    pub vary: Vary,
    pub format: Option<Format>,
    pub asset: bool,
    pub shareable: bool,
    /// It was fetched ahead, and no visitor has used it.
    pub is_waiting: bool,
    /// This process has written or checked all of its body.
    pub is_checked: bool,
    /// Its file is about to be removed. Until then, a purge must still reckon with that file.
    pub is_removed: bool,
    /// The copy and its position, until its file has been written.
    pub queued: Option<Arc<(Arc<Entry>, u64)>>,
}

impl Record {
    pub fn queued(entry: &Arc<Entry>, position: u64) -> Self {
        let policy = &entry.policy;
        Self {
            // A body in a file of its own has its room reserved until it gets its name.
            size: entry.body.len() as u64,
            used: NEVER_USED,
            last_reuse: u32::MAX,
            made: policy.timing().made(),
            fresh_until: entry.freshness().fresh_until(),
            span_micros: micros(policy.freshness.span()),
            origin_millis: policy.origin_time.as_millis() as u32,
            vary: policy.vary.clone(),
            format: entry.format,
            asset: policy.asset,
            shareable: policy.shareable,
            is_waiting: false,
            is_checked: true,
            is_removed: false,
            queued: Some(Arc::new((Arc::clone(entry), position))),
        }
    }

    pub fn found(trailer: &Trailer, size: u64) -> Self {
        let timing = trailer.timing();
        Self {
            size,
            used: if trailer.is_spare {
                NEVER_USED
            } else {
                USED_EARLIER
            },
            last_reuse: u32::MAX,
            made: timing.made(),
            fresh_until: trailer.fresh_until(),
            span_micros: micros(timing.lifetime.saturating_sub(timing.initial_age)),
            origin_millis: timing.origin_time.as_millis() as u32,
            vary: trailer.vary(),
            format: trailer.format,
            asset: trailer.asset,
            shareable: trailer.shareable,
            is_waiting: false,
            is_checked: false,
            is_removed: false,
            queued: None,
        }
    }

    /// `None` for a copy that was never fresh. The links are only in the file.
    pub fn info(&self, stable_id: u128) -> Option<CopyInfo> {
        (self.span_micros > 0).then(|| CopyInfo {
            id: stable_id as u64,
            size: self.size,
            lifetime: Duration::from_micros(self.span_micros),
            fresh_until: self.fresh_until,
            origin_time: Duration::from_millis(self.origin_millis.into()),
            links: None,
        })
    }

    pub fn is_spare(&self) -> bool {
        self.used == NEVER_USED
    }

    fn allocated(&self) -> i64 {
        self.size.max(1).next_multiple_of(ALLOCATION_BYTES) as i64
    }
}

fn micros(time: Duration) -> u64 {
    time.as_micros().try_into().unwrap_or(u64::MAX)
}

#[derive(Default)]
struct Shard {
    records: BTreeMap<Name, Record>,
    /// Every file of the shard has a record.
    is_loaded: bool,
    /// A file could not be removed, and may have no record after all.
    has_strays: bool,
}

/// The copy that answers a request.
pub struct Choice {
    pub name: Name,
    pub stable_id: u128,
    pub record: Record,
}

pub struct Index {
    shards: Vec<Mutex<Shard>>,
    /// The bytes that have been read and written. Reuse is measured in these, and not in time.
    clock: AtomicU64,
    /// Most copies vary by the same few lists, which their records share.
    varies: Mutex<HashSet<Vary>>,
    bytes: IntGauge,
    copies: IntGauge,
}

impl Index {
    pub fn new(metrics: &Metrics) -> Self {
        Self {
            shards: (0..SHARDS).map(|_| Mutex::default()).collect(),
            clock: AtomicU64::new(USED_EARLIER + 1),
            varies: Mutex::default(),
            bytes: metrics.disk_bytes.clone(),
            copies: metrics.disk_copies.clone(),
        }
    }

    pub fn bytes(&self) -> u64 {
        self.bytes.get() as u64
    }

    pub fn copies(&self) -> u64 {
        self.copies.get() as u64
    }

    fn shard(&self, url: u64) -> MutexGuard<'_, Shard> {
        self.shards[Name::shard_of(url)].lock()
    }

    pub fn is_loaded(&self, url: u64) -> bool {
        self.shard(url).is_loaded
    }

    pub fn set_loaded(&self, shard: usize) {
        self.shards[shard].lock().is_loaded = true;
    }

    pub fn note_stray(&self, name: Name) {
        self.shard(name.url).has_strays = true;
    }

    pub fn has_no_file(&self, url: u64) -> bool {
        let shard = self.shard(url);
        shard.is_loaded
            && !shard.has_strays
            && shard.records.range(Name::all_of(url)).next().is_none()
    }

    pub fn contains(&self, name: Name) -> bool {
        self.get(name).is_some_and(|record| !record.is_removed)
    }

    pub fn get(&self, name: Name) -> Option<Record> {
        self.shard(name.url).records.get(&name).cloned()
    }

    pub fn of_url(&self, url: u64) -> Vec<(Name, Record)> {
        let shard = self.shard(url);
        let records = shard
            .records
            .range(Name::all_of(url))
            .filter(|(_, record)| !record.is_removed);
        records
            .map(|(name, record)| (*name, record.clone()))
            .collect()
    }

    /// Replaces a record with what `change` makes of it.
    pub fn update(&self, name: Name, change: impl FnOnce(Option<Record>) -> Option<Record>) {
        let mut shard = self.shard(name.url);
        let old = shard.records.remove(&name);
        let weigh = |record: &Option<Record>| {
            record
                .as_ref()
                .map_or((0, 0), |record| (record.allocated(), 1))
        };
        let before = weigh(&old);
        let new = change(old);
        let after = weigh(&new);
        self.bytes.add(after.0 - before.0);
        self.copies.add(after.1 - before.1);
        if let Some(mut record) = new {
            let mut varies = self.varies.lock();
            match varies.get(&record.vary) {
                Some(shared) => record.vary = shared.clone(),
                None if varies.len() < MAX_SHARED_VARIES => {
                    varies.insert(record.vary.clone());
                }
                None => {}
            }
            shard.records.insert(name, record);
        }
    }

    /// Adds a copy that has entered `room`. Returns another of its URL, if that has too many.
    pub fn insert(&self, name: Name, mut record: Record, room: Room) -> Option<Name> {
        let now = self.clock.fetch_add(record.size, Relaxed) + record.size;
        self.update(name, |old| {
            // Neither warming nor crawling is a use of a copy, so they leave that as it was.
            (record.used, record.is_waiting) = match (room, old.filter(|old| !old.is_removed)) {
                (Room::Warming(_) | Room::Crawled, Some(old)) => (old.used, old.is_waiting),
                (Room::Warming(_), None) => (NEVER_USED, true),
                (Room::Crawled, None) => (NEVER_USED, false),
                (room, _) => (now, room == Room::Waiting),
            };
            Some(record)
        });
        let shard = self.shard(name.url);
        let all = shard.records.range(Name::all_of(name.url));
        let others = all.filter(|(other, record)| **other != name && !record.is_removed);
        others.clone().nth(MAX_COPIES - 1)?;
        others
            .min_by_key(|(_, record)| record.used)
            .map(|(name, _)| *name)
    }

    /// Returns false if there is nothing left to remove.
    pub fn mark_removed(&self, name: Name) -> bool {
        let mut shard = self.shard(name.url);
        let record = shard
            .records
            .get_mut(&name)
            .filter(|record| !record.is_removed);
        record
            .map(|record| (record.is_removed, record.queued) = (true, None))
            .is_some()
    }

    /// Returns whether the copy was waiting for its first use, which ends if it `is_used`.
    pub fn touch(&self, name: Name, is_used: bool) -> bool {
        self.shard(name.url)
            .records
            .get_mut(&name)
            .is_some_and(|record| {
                let was_waiting = record.is_waiting;
                (record.used, record.is_waiting) =
                    (self.clock.load(Relaxed), was_waiting && !is_used);
                was_waiting
            })
    }

    /// Notes a visitor's read. Returns the most bytes that have gone by between any two of the copy's
    /// last three uses. Two uses alone are often close by chance.
    pub fn read(&self, Choice { name, record, .. }: &Choice) -> u64 {
        let before = self.clock.fetch_add(record.size, Relaxed);
        let reuse = match record.used {
            ..=USED_EARLIER => u32::MAX,
            used => (before.saturating_sub(used) >> 10)
                .try_into()
                .unwrap_or(u32::MAX),
        };
        if let Some(held) = self.shard(name.url).records.get_mut(name) {
            (held.used, held.last_reuse) = (before + record.size, reuse);
        }
        u64::from(reuse.max(record.last_reuse)) << 10
    }

    /// As in memory, a format that suits the request comes first. Then the newest does.
    pub fn choose(
        &self,
        url: u64,
        key: &Key,
        request: &HeaderMap,
        audience: Audience,
    ) -> Option<Choice> {
        let shard = self.shard(url);
        let mut last: Option<(&Vary, u128)> = None;
        let matching = shard
            .records
            .range(Name::all_of(url))
            .filter_map(|(name, record)| {
                let suits = !record.is_removed
                    && audience.may_read(record.asset, record.shareable)
                    && record.format.is_none_or(|format| format.suits(request));
                suits.then_some(())?;
                last.take_if(|(vary, _)| **vary != record.vary);
                let select = || {
                    (
                        &record.vary,
                        stable_id(key, request, audience, record.vary.names()),
                    )
                };
                let id = last.get_or_insert_with(select).1;
                (Name::new(url, id, record.format) == *name).then_some((*name, id, record))
            });
        let (name, stable_id, record) =
            matching.max_by_key(|(.., record)| (record.format.is_some(), record.made))?;
        Some(Choice {
            name,
            stable_id,
            record: record.clone(),
        })
    }

    /// The least recently used of the records that follow `hand`, which moves past them. Names are
    /// hashes, so these are a fair sample.
    pub fn victim(&self, hand: &mut Name) -> Option<Name> {
        let (first, mut sample) = (Name::shard_of(hand.url), Vec::with_capacity(SAMPLE));
        for turn in 0..=SHARDS {
            let from = if turn == 0 {
                Bound::Excluded(*hand)
            } else {
                Bound::Unbounded
            };
            let shard = self.shards[(first + turn) % SHARDS].lock();
            let written = shard
                .records
                .range((from, Bound::Unbounded))
                .filter(|(_, record)| record.queued.is_none());
            let wanted = SAMPLE - sample.len();
            sample.extend(
                written
                    .take(wanted)
                    .map(|(name, record)| ((!record.is_removed, record.used, record.made), *name)),
            );
            if sample.len() == SAMPLE {
                break;
            }
        }
        *hand = sample.last()?.1;
        sample.into_iter().min().map(|(_, name)| name)
    }

    pub fn expired_before(&self, time: Timestamp) -> Vec<Name> {
        let mut names = Vec::new();
        for shard in &self.shards {
            let shard = shard.lock();
            names.extend(
                shard
                    .records
                    .iter()
                    .filter(|(_, record)| record.fresh_until < time)
                    .map(|(name, _)| *name),
            );
        }
        names
    }
}
