//! Finds the clients that ask for the same URLs again and again, as monitors and forgotten tabs do.
//!
//! Each of their requests would count as a wait that Foresail removes, although nobody waits.

use foldhash::HashSet;
use hashlink::LruCache;

use super::record::{Entry, hash};
use crate::agent::is_bot;

const MAX_VISITORS: usize = 100_000;
const MAX_URLS: usize = 200_000;
const MAX_POLLERS: usize = 100_000;
/// A poller has at least this many requests that came on time, and they are half of all that it made.
const MIN_ON_TIME: u32 = 20;
/// Shorter pauses look alike by chance, since most logs have whole seconds.
const MIN_PERIOD_MICROS: u64 = 4_000_000;
/// A client that keeps no time is a poller if it has this many requests, and nine in ten are for one of its last few URLs.
const MIN_REPEATS: u32 = 100;
const RECENT_URLS: usize = 4;
/// A pace that wavers counts once it has been kept for this many requests, since people keep one for a few pages.
const MIN_WAVERING: u32 = 10;
/// The same for a pace that is kept from changing addresses.
const MIN_ROAMING: u32 = 40;

#[derive(Default)]
struct Habit {
    requests: u32,
    on_time: u32,
    repeats: u32,
    /// The latest comes first.
    recent_urls: [u64; RECENT_URLS],
}

/// The pace of a series of requests.
#[derive(Default)]
struct Rhythm {
    last_micros: u64,
    last_url: u64,
    pause: u64,
    requests: u32,
    /// Those for the same URL as the last, after a pause within a third of the one before.
    steady: u32,
}

impl Rhythm {
    /// Returns whether the pause was within a tenth of the one before.
    fn note(&mut self, micros: u64, url: u64) -> bool {
        let pause = if self.requests == 0 {
            0
        } else {
            micros.saturating_sub(self.last_micros)
        };
        let period = std::mem::replace(&mut self.pause, pause);
        let is_within = |parts: u64| {
            period >= MIN_PERIOD_MICROS && pause.abs_diff(period) <= (period / parts).max(1_000_000)
        };
        self.requests = self.requests.saturating_add(1);
        self.steady = self
            .steady
            .saturating_add((is_within(3) && url == self.last_url).into());
        (self.last_micros, self.last_url) = (micros, url);
        is_within(10)
    }

    /// Of requests that come at random, one in six is steady.
    fn is_steady(&self, min_requests: u32) -> bool {
        self.requests >= min_requests && self.steady >= self.requests - self.requests / 3
    }
}

/// One user agent's requests for one URL, from any address.
#[derive(Default)]
struct Series {
    rhythm: Rhythm,
    last_visitor: u64,
    /// The requests from another address than the last, and those of them whose address had asked before.
    moves: u32,
    returns: u32,
}

/// Whose requests are polls.
#[derive(Default)]
pub struct Polling {
    visitors: HashSet<u64>,
    /// The series that come from a pool of addresses, as a monitoring service's do, or any client's behind a CDN.
    series: HashSet<u64>,
    has_doubtful_series: bool,
}

impl Polling {
    pub fn includes(&self, visitor: u64, entry: &Entry) -> bool {
        self.visitors.contains(&visitor)
            || (!self.series.is_empty() && self.series.contains(&series_of(entry)))
    }

    pub fn doubt(&self) -> Option<String> {
        let note = "a URL is asked for at a steady pace by one user agent from ever new addresses; if that is a monitor, it flatters the result, so take its lines out";
        self.has_doubtful_series.then(|| note.into())
    }
}

fn series_of(entry: &Entry) -> u64 {
    hash((&entry.agent, &entry.host, &entry.target))
}

pub struct Pollers {
    habits: LruCache<u64, Habit>,
    /// For each visitor and path.
    rhythms: LruCache<u64, Rhythm>,
    series: LruCache<u64, Series>,
    found: Polling,
    /// The requests that are in no series of a poller.
    other_requests: u64,
    has_others: bool,
}

impl Default for Pollers {
    fn default() -> Self {
        Self {
            habits: LruCache::new_unbounded(),
            rhythms: LruCache::new(MAX_URLS),
            series: LruCache::new_unbounded(),
            found: Polling::default(),
            other_requests: 0,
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
        let mut rhythm = self.rhythms.remove(&path).unwrap_or_default();
        self.note_series(visitor, entry, rhythm.requests > 0);
        let is_on_time = rhythm.note(entry.micros, url) || rhythm.is_steady(MIN_WAVERING);
        habit.requests = habit.requests.saturating_add(1);
        habit.on_time = habit.on_time.saturating_add(is_on_time.into());
        let recent = habit.recent_urls.iter().position(|recent| *recent == url);
        habit.repeats = habit.repeats.saturating_add(recent.is_some().into());
        habit.recent_urls[..=recent.unwrap_or(RECENT_URLS - 1)].rotate_right(1);
        habit.recent_urls[0] = url;
        self.rhythms.insert(path, rhythm);
        self.habits.insert(visitor, habit);
        if self.habits.len() > MAX_VISITORS
            && let Some(oldest) = self.habits.remove_lru()
        {
            self.judge(oldest);
        }
    }

    fn note_series(&mut self, visitor: u64, entry: &Entry, has_asked_before: bool) {
        self.other_requests += 1;
        if entry.agent.is_empty() || is_bot(entry.agent.as_bytes()) {
            return;
        }
        let key = series_of(entry);
        let mut series = self.series.remove(&key).unwrap_or_default();
        let has_moved = std::mem::replace(&mut series.last_visitor, visitor) != visitor;
        series.rhythm.note(entry.micros, key);
        series.moves = series.moves.saturating_add(has_moved.into());
        series.returns = series
            .returns
            .saturating_add((has_moved && has_asked_before).into());
        self.series.insert(key, series);
        if self.series.len() > MAX_URLS
            && let Some(oldest) = self.series.remove_lru()
        {
            self.judge_series(oldest);
        }
    }

    fn judge_series(&mut self, (key, series): (u64, Series)) {
        let requests = series.rhythm.requests;
        if !series.rhythm.is_steady(MIN_ROAMING) || series.moves < requests / 3 {
            return;
        }
        if series.returns >= series.moves / 2 && self.found.series.len() < MAX_POLLERS {
            self.found.series.insert(key);
            self.other_requests -= u64::from(requests);
        } else {
            self.found.has_doubtful_series = true;
        }
    }

    /// If every client looks like a poller, as a load balancer may, none counts as one.
    pub fn finish(mut self) -> Polling {
        while let Some(each) = self.series.remove_lru() {
            self.judge_series(each);
        }
        while let Some(each) = self.habits.remove_lru() {
            self.judge(each);
        }
        if self.has_others && self.other_requests > 0 {
            self.found
        } else {
            Polling::default()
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
        if (keeps_time || repeats_itself) && self.found.visitors.len() < MAX_POLLERS {
            self.found.visitors.insert(visitor);
        } else {
            self.has_others = true;
        }
    }
}
