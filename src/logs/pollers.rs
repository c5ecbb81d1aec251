//! Finds the clients that ask for the same URLs again and again, as monitors and forgotten tabs do.
//!
//! Each of their requests would count as a wait that Foresail removes, although nobody waits.

use foldhash::HashSet;
use hashlink::LruCache;

use super::record::{Entry, hash};

const MAX_VISITORS: usize = 100_000;
const MAX_URLS: usize = 200_000;
const MAX_POLLERS: usize = 100_000;
/// A poller has at least this many requests that came on time, and they are half of all that it made.
const MIN_ON_TIME: u32 = 20;
/// Shorter pauses look alike by chance, since most logs have whole seconds.
const MIN_PERIOD_MICROS: u64 = 4_000_000;
/// A client that keeps no time is a poller if it has this many requests, and nine in ten repeat its last one.
const MIN_REPEATS: u32 = 100;

#[derive(Default)]
struct Habit {
    requests: u32,
    on_time: u32,
    repeats: u32,
    last_url: u64,
}

pub struct Pollers {
    habits: LruCache<u64, Habit>,
    /// For each visitor and URL: when it was last asked for, and the pause before that.
    rhythms: LruCache<u64, (u64, u64)>,
    found: HashSet<u64>,
    has_others: bool,
}

impl Default for Pollers {
    fn default() -> Self {
        Self {
            habits: LruCache::new_unbounded(),
            rhythms: LruCache::new(MAX_URLS),
            found: HashSet::default(),
            has_others: false,
        }
    }
}

impl Pollers {
    /// Entries come in order of time.
    pub fn note(&mut self, visitor: u64, entry: &Entry) {
        // A poller may add the time to its query, to get past caches.
        let (url, path) = (
            hash((&entry.host, &entry.target)),
            hash((visitor, &entry.host, entry.target.split('?').next())),
        );
        let mut habit = self.habits.remove(&visitor).unwrap_or_default();
        let (last, period) = self.rhythms.remove(&path).unwrap_or((entry.micros, 0));
        let pause = entry.micros.saturating_sub(last);
        let is_on_time =
            period >= MIN_PERIOD_MICROS && pause.abs_diff(period) <= (period / 10).max(1_000_000);
        habit.requests = habit.requests.saturating_add(1);
        habit.on_time = habit.on_time.saturating_add(is_on_time.into());
        habit.repeats = habit
            .repeats
            .saturating_add((std::mem::replace(&mut habit.last_url, url) == url).into());
        self.rhythms.insert(path, (entry.micros, pause));
        self.habits.insert(visitor, habit);
        if self.habits.len() > MAX_VISITORS
            && let Some(oldest) = self.habits.remove_lru()
        {
            self.judge(oldest);
        }
    }

    /// If every client looks like a poller, as a load balancer may, none counts as one.
    pub fn finish(mut self) -> HashSet<u64> {
        while let Some(each) = self.habits.remove_lru() {
            self.judge(each);
        }
        if self.has_others {
            self.found
        } else {
            HashSet::default()
        }
    }

    fn judge(&mut self, (visitor, habit): (u64, Habit)) {
        let Habit {
            requests,
            on_time,
            repeats,
            ..
        } = habit;
        let keeps_time = on_time >= MIN_ON_TIME && on_time >= requests / 2;
        let repeats_itself = requests >= MIN_REPEATS && repeats >= requests - requests / 10;
        if (keeps_time || repeats_itself) && self.found.len() < MAX_POLLERS {
            self.found.insert(visitor);
        } else {
            self.has_others = true;
        }
    }
}
