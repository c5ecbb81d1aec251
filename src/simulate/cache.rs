//! The proxy's two rooms, holding copies without bodies.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::hash::BuildHasher;

use foldhash::quality::FixedState;

use crate::cache::rooms::{Room, Rooms};
use crate::observation::{CopyInfo, Served, Variant};
use crate::planner::CacheView;
use crate::target::Target;
use crate::time::Timestamp;

pub fn copy_id(host: &str, target: &Target) -> u64 {
    FixedState::default().hash_one((host, target))
}

#[derive(Clone, Copy)]
pub struct Entry {
    fresh_until: Timestamp,
    /// Whether its prefetch fell in the scored half.
    pub scored: bool,
}

pub struct Cache {
    rooms: Rooms<u64, Entry>,
    /// Removes expired copies from an unbounded cache, which never evicts.
    expiries: Option<BinaryHeap<Reverse<(Timestamp, u64)>>>,
}

impl Cache {
    pub fn new(size: Option<u64>, waiting_room: f64) -> Self {
        let limits = crate::config::Cache {
            size: size.unwrap_or(u64::MAX),
            waiting_room,
            ..Default::default()
        };
        Self {
            rooms: Rooms::new(&limits),
            expiries: size.is_none().then(BinaryHeap::new),
        }
    }

    /// A visitor's request. `None` is a miss.
    pub fn serve(&self, now: Timestamp, id: u64) -> Option<(Served, Entry)> {
        let found = self.rooms.get(&id).filter(|f| f.value.fresh_until > now)?;
        let first_use = self.rooms.promote(&id, &found);
        let served = if first_use {
            Served::Prefetched
        } else {
            Served::Hit
        };
        Some((served, found.value))
    }

    pub fn store(&mut self, now: Timestamp, copy: &CopyInfo, room: Room, scored: bool) {
        let fresh_until = copy.fresh_until;
        let held = Entry {
            fresh_until,
            scored,
        };
        self.rooms.insert(copy.id, held, copy.size, room);
        let Some(expiries) = &mut self.expiries else {
            return;
        };
        expiries.push(Reverse((fresh_until, copy.id)));
        // A copy stays a lifetime past its expiry, for a planner that would renew it.
        while let Some(&Reverse((expiry, id))) = expiries.peek()
            && expiry + copy.lifetime < now
        {
            expiries.pop();
            if self.rooms.get(&id).map(|found| found.value.fresh_until) == Some(expiry) {
                self.rooms.remove(&id);
            }
        }
    }
}

impl CacheView for Cache {
    fn fresh_until(&self, target: &Target, variant: &Variant) -> Option<Timestamp> {
        let found = self.rooms.get(&copy_id(&variant.host, target))?;
        Some(found.value.fresh_until)
    }
}
