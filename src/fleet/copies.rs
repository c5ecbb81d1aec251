//! The second tier: public copies in Redis, and the lease that lets one node fetch each.

use std::collections::HashMap;
use std::sync::{Arc, LazyLock, Weak};
use std::time::Duration;

use http::{HeaderMap, HeaderName};
use parking_lot::Mutex;
use redis::Script;
use strum::{EnumIter, IntoStaticStr};

use super::link::Fault;
use super::shared_copy::{self, Borrowed};
use super::{Fleet, Position};
use crate::cache::{Audience, Entry, Key, stable_id, stable_url};
use crate::time::Timestamp;

/// The pause between looks for another node's copy doubles from the first to the second.
const POLLS: (Duration, Duration) = (Duration::from_millis(4), Duration::from_millis(50));
/// In place of a lease: the last fetch brought nothing to share, so nobody need wait for the next.
const FREE_FOR_ALL: &str = "free";

/// Keys: the copy, the URL's `Vary`, the lease. Arguments: the `Vary` that the copy was named by,
/// the caller, the lease's length (0 takes none), and whether to leave the copy out.
static LOOK: LazyLock<Script> = LazyLock::new(|| {
    Script::new(
        "local function text(key) local value = redis.pcall('GET', key) return type(value) == 'string' and value end
         local vary = text(KEYS[2]) or ''
         if vary ~= ARGV[1] then return {'vary', vary, 0} end
         local copy = ARGV[4] == '0' and text(KEYS[1])
         if copy then return {'copy', copy, redis.call('PTTL', KEYS[1])} end
         local holder = redis.call('PTTL', KEYS[3]) >= 0 and text(KEYS[3])
         if holder or ARGV[3] == '0' then return {'held', holder or '', 0} end
         redis.call('SET', KEYS[3], ARGV[2], 'PX', ARGV[3])
         return {'leased', '', 0}",
    )
});

/// Keys as above. Arguments: the copy, its `Vary`, its life, and the caller.
static PUT: LazyLock<Script> = LazyLock::new(|| {
    Script::new(
        "redis.call('SET', KEYS[1], ARGV[1], 'PX', ARGV[3])
         if ARGV[2] == '' then redis.call('DEL', KEYS[2])
         else redis.call('SET', KEYS[2], ARGV[2], 'PX', math.max(ARGV[3], redis.call('PTTL', KEYS[2]))) end
         if redis.pcall('GET', KEYS[3]) == ARGV[4] then redis.call('DEL', KEYS[3]) end",
    )
});

/// Ends the caller's lease, and puts the second argument, if any, in its place.
static RELEASE: LazyLock<Script> = LazyLock::new(|| {
    Script::new(
        "if redis.pcall('GET', KEYS[1]) == ARGV[1] then
           redis.call('DEL', KEYS[1])
           if ARGV[2] ~= '' then redis.call('SET', KEYS[1], ARGV[2], 'PX', ARGV[3]) end
         end",
    )
});

#[derive(Clone, Copy, Debug, PartialEq, Eq, EnumIter, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Event {
    Stored,
    Found,
    /// Found, after waiting for another node's fetch.
    Awaited,
    /// Not found, so this node went to the origin.
    Missed,
    /// The same, after waiting in vain.
    GaveUp,
}

pub struct Wanted<'a> {
    pub key: &'a Key,
    pub request: &'a HeaderMap,
    /// Whether the caller will fetch it if there is no copy, and whether it would rather wait.
    pub will_fetch: bool,
    pub will_wait: bool,
}

pub enum Answer<T> {
    /// What the caller made of a copy, and whether it had to wait for it.
    Copy(T, bool),
    Fetch(Claim),
    /// Another node is fetching it, and the caller does not wait.
    Taken,
}

/// This node's requests for a copy, by its id before any `Vary`. One of them at a time asks Redis.
#[derive(Default)]
pub struct Flights(Mutex<HashMap<u128, Weak<Flight>>>);

struct Flight {
    fleet: Arc<Fleet>,
    id: u128,
    /// The copy that was last waited for in vain, and until when it is not worth waiting for again.
    turn: tokio::sync::Mutex<(u128, Timestamp)>,
    leases: Mutex<Vec<String>>,
}

/// Leave to fetch. A lease that no fetch ends goes with the last of this node's claims on the URL.
pub struct Claim {
    flight: Arc<Flight>,
    lease: String,
    since: Position,
}

impl Fleet {
    /// `take` judges a copy. `has_arrived` looks in this node's memory again, after any wait here.
    pub async fn seek<T>(
        self: &Arc<Self>,
        wanted: Wanted<'_>,
        has_arrived: impl Fn() -> Option<T>,
        take: impl Fn(Borrowed) -> Option<T>,
    ) -> Answer<T> {
        let Wanted {
            key,
            request,
            will_fetch,
            will_wait,
        } = wanted;
        let (deadline, mut pause) = (Timestamp::now() + self.config.wait, POLLS.0);
        let (mut names, mut vary, mut has_waited) = (String::new(), Vec::new(), false);
        let mut id = stable_id(key, request, Audience::Anonymous, &vary);
        let flight = self.flight(id);
        let mut turn = flight.turn.try_lock().ok();
        if turn.is_none() && will_wait {
            turn = tokio::time::timeout(self.config.wait, flight.turn.lock())
                .await
                .ok();
        }
        if let Some(copy) = has_arrived() {
            return Answer::Copy(copy, false);
        }
        let (mut is_rejected, mut renamings) = (false, 0..4);
        let event = loop {
            let keys = self.keys(key, id);
            let is_in_vain =
                |(late, until): &(u128, Timestamp)| *late == id && Timestamp::now() < *until;
            if flight.leases.lock().contains(&keys[2]) || turn.as_deref().is_some_and(is_in_vain) {
                break None;
            }
            let mut script = LOOK.key(&keys);
            let lease = if will_fetch {
                self.config.wait.as_millis() as u64
            } else {
                0
            };
            script
                .arg(&names)
                .arg(self.id)
                .arg(lease)
                .arg(u8::from(is_rejected));
            let look = self.link.run::<(String, Vec<u8>, i64)>(&script);
            let Some((found, value, life_left)) = look.await else {
                break None;
            };
            match found.as_str() {
                "vary" if renamings.next().is_some() => {
                    names = String::from_utf8(value).unwrap_or_default();
                    vary = names
                        .split(',')
                        .filter_map(|name| HeaderName::try_from(name).ok())
                        .collect();
                    id = stable_id(key, request, Audience::Anonymous, &vary);
                }
                "copy" => match Borrowed::read(&value, life_left)
                    .or_else(|| {
                        self.link.count(Fault::Unreadable);
                        None
                    })
                    .filter(|copy| copy.id == id)
                    .and_then(&take)
                {
                    Some(copy) => {
                        self.note(if has_waited {
                            Event::Awaited
                        } else {
                            Event::Found
                        });
                        return Answer::Copy(copy, has_waited);
                    }
                    None => is_rejected = true,
                },
                "leased" => {
                    let [.., lease] = keys;
                    flight.leases.lock().push(lease);
                    break Some(Event::Missed);
                }
                "held"
                    if will_fetch
                        && value != FREE_FOR_ALL.as_bytes()
                        && value != self.id.to_string().as_bytes() =>
                {
                    if !will_wait {
                        return Answer::Taken;
                    }
                    if Timestamp::now() >= deadline {
                        if let Some(turn) = &mut turn {
                            **turn = (id, deadline + self.config.wait);
                        }
                        break Some(Event::GaveUp);
                    }
                    tokio::time::sleep(pause).await;
                    (pause, has_waited, is_rejected) = (POLLS.1.min(2 * pause), true, false);
                }
                _ => break will_fetch.then_some(Event::Missed),
            }
        };
        event.into_iter().for_each(|event| self.note(event));
        drop(turn);
        let [.., lease] = self.keys(key, id);
        Answer::Fetch(Claim {
            flight,
            lease,
            since: self.position(),
        })
    }

    /// For a fetch that no shared copy could stand in for.
    pub fn claim(self: &Arc<Self>, key: &Key, request: &HeaderMap) -> Claim {
        let id = stable_id(key, request, Audience::Anonymous, &[]);
        let [.., lease] = self.keys(key, id);
        Claim {
            flight: self.flight(id),
            lease,
            since: self.position(),
        }
    }

    /// Frees the room of copies that no node should take any more.
    pub fn discard(self: &Arc<Self>, entries: &[Arc<Entry>]) {
        let keys = entries
            .iter()
            .map(|entry| self.keys(&entry.key, entry.stable_id));
        let (fleet, keys) = (
            Arc::clone(self),
            keys.map(|[copy, ..]| copy).collect::<Vec<_>>(),
        );
        tokio::spawn(async move {
            for keys in keys.chunks(256) {
                fleet.link.query::<()>(redis::cmd("UNLINK").arg(keys)).await;
            }
        });
    }

    fn release(self: &Arc<Self>, lease: &str, in_its_place: &str) {
        let (fleet, mut script) = (Arc::clone(self), RELEASE.key(lease));
        script
            .arg(self.id)
            .arg(in_its_place)
            .arg(self.config.wait.as_millis() as u64);
        tokio::spawn(async move { fleet.link.run::<()>(&script).await });
    }

    fn flight(self: &Arc<Self>, id: u128) -> Arc<Flight> {
        let mut flights = self.flights.0.lock();
        let known = flights.entry(id).or_default();
        let flight = known.upgrade().unwrap_or_else(|| {
            Arc::new(Flight {
                fleet: Arc::clone(self),
                id,
                turn: Default::default(),
                leases: Mutex::default(),
            })
        });
        *known = Arc::downgrade(&flight);
        flight
    }

    /// The copy, its URL's `Vary`, and its lease.
    fn keys(&self, key: &Key, id: u128) -> [String; 3] {
        let url = stable_url(&key.site, Some(key.public_host()), &key.target);
        let own = |kind| format!("{}:{id:032x}", self.key(kind, url));
        [own("copy"), self.key("vary", url), own("lease")]
    }

    fn note(&self, event: Event) {
        self.metrics
            .fleet_copies
            .with_label_values::<&str>(&[event.into()])
            .inc();
    }
}

impl Claim {
    /// Ends the claim of a request that went to the origin, and shares the copy that it brought.
    pub fn fetched(self, entry: Option<Arc<Entry>>, prefetched: bool) {
        let fleet = &self.flight.fleet;
        let is_fit = |entry: &Arc<Entry>| {
            entry.body.len() as u64 <= fleet.config.max_object_size
                && fleet.is_joined()
                && !fleet.is_purged(self.since, &entry.key, &entry.head.headers)
        };
        let entry = entry.filter(is_fit);
        tokio::spawn(async move {
            let is_shared = async { self.put(entry.as_deref()?, prefetched).await }
                .await
                .is_some();
            let mut leases = self.flight.leases.lock();
            if leases.extract_if(.., |lease| *lease == self.lease).count() > 0 && !is_shared {
                self.flight.fleet.release(&self.lease, FREE_FOR_ALL);
            }
        });
    }

    async fn put(&self, entry: &Entry, prefetched: bool) -> Option<()> {
        let (fleet, (value, life)) = (
            &self.flight.fleet,
            shared_copy::write(entry, self.since, prefetched)?,
        );
        let [copy, vary, _] = fleet.keys(&entry.key, entry.stable_id);
        let names: Vec<&str> = entry
            .policy
            .vary
            .names()
            .iter()
            .map(HeaderName::as_str)
            .collect();
        let mut script = PUT.key(&[&copy, &vary, &self.lease]);
        script
            .arg(value)
            .arg(names.join(","))
            .arg(life)
            .arg(fleet.id);
        fleet.link.run::<()>(&script).await?;

        fleet.note(Event::Stored);
        Some(())
    }
}

impl Drop for Flight {
    fn drop(&mut self) {
        let mut flights = self.fleet.flights.0.lock();
        if flights
            .get(&self.id)
            .is_some_and(|flight| flight.strong_count() == 0)
        {
            flights.remove(&self.id);
        }
        for lease in self.leases.get_mut() {
            self.fleet.release(lease, "");
        }
    }
}
