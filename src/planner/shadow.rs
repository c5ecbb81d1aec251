//! The shadow cache: what a plain cache of the same size would hold, without the bodies.

use hashlink::LinkedHashMap;

use crate::observation::{CopyInfo, Observation, Served};
use crate::time::Timestamp;

/// The least that a copy counts for. It bounds the number of entries if a log reports tiny sizes.
const MIN_SIZE: u64 = 128;

/// How one request compares with a plain cache, for the measures of waits and origin load.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    /// The visitor waited for the origin, or was given a stale copy instead.
    pub wait: bool,
    /// A plain cache would have gone to the origin.
    pub plain_wait: bool,
    /// The request went to the origin.
    pub fetch: bool,
}

struct Entry {
    size: u64,
    fresh_until: Timestamp,
}

pub struct Shadow {
    /// Least recently used first.
    entries: LinkedHashMap<u64, Entry>,
    used: u64,
    capacity: u64,
    /// Copies older than this came from the fleet or the disk. They count as hits for the plain cache too.
    pub started_at: Timestamp,
}

impl Shadow {
    pub fn new(bytes: u64) -> Self {
        Self {
            entries: LinkedHashMap::new(),
            used: 0,
            capacity: bytes,
            started_at: Timestamp::default(),
        }
    }

    /// Runs a request through the plain cache, and compares the outcome with the real one.
    pub(super) fn tally(&mut self, seen: &Observation, copy: &CopyInfo) -> Tally {
        let is_inherited =
            seen.served == Served::Hit && copy.fresh_until - copy.lifetime < self.started_at;
        let plain_wait = !self.request(seen.at, copy) && !is_inherited;
        let (wait, fetch) = match seen.served {
            Served::Hit | Served::Prefetched => (false, false),
            Served::Joined => (true, false),
            // Its renewal is the fetch that the plain cache would have made.
            Served::Stale => (plain_wait, plain_wait),
            Served::Fetched => (true, true),
        };
        Tally {
            wait,
            plain_wait,
            fetch,
        }
    }

    /// A purge would empty a plain cache too.
    pub(super) fn forget(&mut self, copy: u64) {
        self.used -= self.entries.remove(&copy).map_or(0, |old| old.size);
    }

    /// Whether it is a hit. A miss stores the copy as if it had been fetched now.
    fn request(&mut self, now: Timestamp, copy: &CopyInfo) -> bool {
        if (self.entries.to_back(&copy.id)).is_some_and(|entry| entry.fresh_until > now) {
            return true;
        }
        self.forget(copy.id);
        // Drop expired entries, or an unbounded cache would grow for ever.
        while (self.entries.front()).is_some_and(|(_, oldest)| oldest.fresh_until <= now) {
            self.used -= self.entries.pop_front().map_or(0, |(_, old)| old.size);
        }
        let size = copy.size.max(MIN_SIZE);
        if let Some(room) = self.capacity.checked_sub(size) {
            while self.used > room
                && let Some((_, oldest)) = self.entries.pop_front()
            {
                self.used -= oldest.size;
            }
            let fresh_until = now + copy.lifetime;
            self.entries.insert(copy.id, Entry { size, fresh_until });
            self.used += size;
        }
        false
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::tests::{at, copy};

    #[test]
    fn the_least_recently_used_bytes_leave() {
        let mut shadow = Shadow::new(2500);
        let hits =
            ["/a", "/b", "/a", "/c", "/a", "/b"].map(|t| shadow.request(at(0), &copy(t, None)));
        assert_eq!(hits, [false, false, true, false, true, false]);
        let huge = CopyInfo {
            size: u64::MAX,
            ..copy("/huge", None)
        };
        assert!(!shadow.request(at(0), &huge));
        assert_eq!((shadow.used, shadow.entries.len()), (2000, 2));
    }

    #[test]
    fn a_lifetime_runs_from_the_shadows_own_miss() {
        let mut shadow = Shadow::new(2500);
        let hits = [100, 399, 400, 401].map(|time| shadow.request(at(time), &copy("/a", None)));
        assert_eq!(hits, [false, true, false, true]);
        assert_eq!(shadow.used, 1000);
    }
}
