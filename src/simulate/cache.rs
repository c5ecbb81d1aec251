//! The proxy's rooms, holding copies without bodies.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::hash::BuildHasher;
use std::time::Duration;

use foldhash::quality::FixedState;

use crate::cache::rooms::{Room, Rooms, Worth};
use crate::config;
use crate::observation::{CopyInfo, Served, Variant};
use crate::planner::{CacheView, WarmCache};
use crate::target::Target;
use crate::time::Timestamp;

pub fn copy_id(host: &str, target: &Target) -> u64 {
    FixedState::default().hash_one((host, target))
}

#[derive(Clone)]
pub struct Entry {
    pub copy: CopyInfo,
    /// How long after expiry it may be served while it is renewed.
    pub grace: Duration,
    /// Whether it is a prefetch that fell in the scored half.
    pub scored: bool,
}

impl Entry {
    /// A copy stays a lifetime past its last use, for a planner that would renew it.
    fn kept_until(&self) -> Timestamp {
        self.copy.fresh_until + self.grace + self.copy.lifetime
    }
}

pub struct Cache {
    rooms: Rooms<u64, Entry>,
    /// Removes expired copies from an unbounded cache, which never evicts.
    expiries: Option<BinaryHeap<Reverse<(Timestamp, u64)>>>,
}

impl Cache {
    pub fn new(size: Option<u64>, settings: &config::Cache) -> Self {
        let limits = config::Cache {
            size: size.unwrap_or(u64::MAX),
            ..settings.clone()
        };
        Self {
            rooms: Rooms::new(&limits),
            expiries: size.is_none().then(BinaryHeap::new),
        }
    }

    /// A visitor's request. `None` is a miss. The flag is the entry's `scored`.
    pub fn serve(&self, now: Timestamp, id: u64) -> Option<(Served, bool)> {
        self.rooms.set_time(now);
        let found = self.rooms.get(&id)?;
        let fresh_until = found.value.copy.fresh_until;
        if fresh_until + found.value.grace <= now {
            return None;
        }
        self.rooms.touch(&found);
        let served = match self.rooms.promote(&id, &found) {
            _ if fresh_until <= now => Served::Stale,
            true => Served::Prefetched,
            false => Served::Hit,
        };
        Some((served, found.value.scored))
    }

    pub fn store(&mut self, now: Timestamp, entry: Entry, room: Room) {
        let (id, size, until) = (entry.copy.id, entry.copy.size, entry.kept_until());
        let is_new = !self.rooms.contains(&id);
        self.rooms.set_time(now);
        self.rooms.insert(id, entry, size, room);
        let Some(expiries) = &mut self.expiries else {
            return;
        };
        expiries.extend(is_new.then_some(Reverse((until, id))));
        while let Some(&Reverse((until, id))) = expiries.peek()
            && until < now
        {
            expiries.pop();
            match self.rooms.get(&id).map(|found| found.value.kept_until()) {
                Some(renewed) if renewed >= now => expiries.push(Reverse((renewed, id))),
                _ => self.rooms.remove(&id),
            }
        }
    }
}

impl CacheView for Cache {
    fn fresh_until(&self, target: &Target, variant: &Variant) -> Option<Timestamp> {
        let found = self.rooms.get(&copy_id(&variant.host, target))?;
        Some(found.value.copy.fresh_until)
    }
}

impl WarmCache for Cache {
    fn copy(&self, target: &Target, variant: &Variant) -> Option<CopyInfo> {
        let found = self.rooms.get(&copy_id(&variant.host, target))?;
        Some(found.value.copy.clone())
    }

    fn has_room(&self, size: u64, worth: Worth) -> bool {
        self.rooms.has_room_to_warm(size, worth)
    }

    fn release_idle(&self, idle: Duration) {
        self.rooms.release_idle(idle, |_| false);
    }
}
