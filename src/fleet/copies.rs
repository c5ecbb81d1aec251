//! The second cache tier: public copies in Redis, and leases so that only one node fetches each.

use std::collections::HashMap;
use std::sync::{Arc, LazyLock, Weak};
use std::time::Duration;

use http::{HeaderMap, HeaderName};
use parking_lot::Mutex;
use redis::Script;
use strum::{EnumIter, IntoStaticStr};
use tokio::time::timeout;

use super::client::{Fault, MAX_SMALL_BYTES, Size};
use super::script::script;
use super::shared_copy::{self, SharedCopy};
use super::{Fleet, Position};
use crate::cache::{Audience, Entry, Key, stable_id, stable_url};
use crate::metrics::series;
use crate::time::Timestamp;

/// The delay between polls for another node's copy doubles within this range.
const POLL_RANGE: (Duration, Duration) = (Duration::from_millis(4), Duration::from_millis(50));
/// Replaces a lease whose fetch could not be shared, so that nodes do not wait for the next one.
const HIT_FOR_MISS: &str = "free";

/// Keys: the copy, the URL's `Vary`, the lease. Arguments: the `Vary` used in the copy's key, the
/// node's id, the lease's TTL (0 takes no lease), whether to skip the copy, and the length above
/// which a copy is only reported (0 sends any).
static LOOKUP: LazyLock<Script> = LazyLock::new(|| {
    script(
        "local vary = text(KEYS[2]) or ''
         if vary ~= ARGV[1] then return {'vary', vary, 0} end
         local copy = ARGV[4] == '0' and text(KEYS[1])
         if copy and ARGV[5] ~= '0' and #copy > tonumber(ARGV[5]) then return {'large', '', 0} end
         if copy then return {'copy', copy, call('PTTL', KEYS[1])} end
         local holder = call('PTTL', KEYS[3]) >= 0 and text(KEYS[3])
         if holder or ARGV[3] == '0' then return {'held', holder or '', 0} end
         call('SET', KEYS[3], ARGV[2], 'PX', ARGV[3])
         return {'leased', '', 0}",
    )
});

/// Keys as above. Arguments: the copy, its `Vary`, its TTL, and the node's id.
///
/// Under an `allkeys` policy a full Redis may evict the purge log, which would empty every node's
/// cache. Copies then leave a quarter of its memory free, for the streams and its own buffers.
static PUT: LazyLock<Script> = LazyLock::new(|| {
    script(
        "local memory = redis.pcall('INFO', 'memory')
         if type(memory) == 'string' and string.find(memory, 'maxmemory_policy:allkeys', 1, true) then
           local used = tonumber(string.match(memory, 'used_memory:(%d+)')) or 0
           local most = tonumber(string.match(memory, 'maxmemory:(%d+)')) or 0
           if most > 0 and used + #ARGV[1] > most * 0.75 then
             return redis.error_reply('OOM the rest is kept for the purge log')
           end
         end
         call('SET', KEYS[1], ARGV[1], 'PX', ARGV[3])
         if ARGV[2] == '' then call('DEL', KEYS[2])
         else call('SET', KEYS[2], ARGV[2], 'PX', math.max(ARGV[3], call('PTTL', KEYS[2]))) end
         if text(KEYS[3]) == ARGV[4] then call('DEL', KEYS[3]) end",
    )
});

/// Ends the caller's lease, and puts the second argument, if any, in its place.
static RELEASE: LazyLock<Script> = LazyLock::new(|| {
    script(
        "if text(KEYS[1]) == ARGV[1] then
           call('DEL', KEYS[1])
           if ARGV[2] ~= '' then call('SET', KEYS[1], ARGV[2], 'PX', ARGV[3]) end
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
    /// This node went to the origin after waiting for another node timed out.
    GaveUp,
}

pub struct CopyRequest<'a> {
    pub key: &'a Key,
    pub request: &'a HeaderMap,
    /// Whether the caller fetches on a miss, and whether it waits for another node's fetch.
    pub will_fetch: bool,
    pub will_wait: bool,
}

pub enum Answer<T> {
    /// The accepted copy, and whether the caller had to wait for it.
    Copy(T, bool),
    Fetch(Claim),
    /// Another node is fetching it, and the caller does not wait.
    Taken,
}

/// Coalesces this node's lookups of a copy, by its id without `Vary`. One at a time asks Redis.
#[derive(Default)]
pub struct Flights(Mutex<HashMap<u128, Weak<Flight>>>);

struct Flight {
    fleet: Arc<Fleet>,
    id: u128,
    /// Held during a lookup. It names the last copy whose wait timed out, and until when not to
    /// wait for that copy again.
    turn: tokio::sync::Mutex<(u128, Timestamp)>,
    leases: Mutex<Vec<String>>,
}

/// Permission to fetch. An unused lease is released when this node's last claim on the URL drops.
pub struct Claim {
    flight: Arc<Flight>,
    lease: String,
    since: Position,
}

impl Fleet {
    /// Finds a copy in Redis, or claims the fetch. `take` accepts or rejects a copy. `has_arrived`
    /// checks the local cache again, since another request may have filled it meanwhile.
    pub async fn seek<T>(
        self: &Arc<Self>,
        wanted: CopyRequest<'_>,
        has_arrived: impl Fn() -> Option<T>,
        take: impl Fn(SharedCopy) -> Option<T>,
    ) -> Answer<T> {
        let CopyRequest { key, request, .. } = wanted;
        let wait_millis = self.config.wait.as_millis() as u64;
        let (deadline, mut pause) = (Timestamp::now() + self.config.wait, POLL_RANGE.0);
        let (mut names, mut vary, mut has_waited) = (String::new(), Vec::new(), false);
        let mut id = stable_id(key, request, Audience::Anonymous, &vary);
        let flight = self.flight(id);
        let mut turn = flight.turn.try_lock().ok();
        if turn.is_none() && wanted.will_wait {
            turn = timeout(self.config.wait, flight.turn.lock()).await.ok();
        }
        if let Some(copy) = has_arrived() {
            return Answer::Copy(copy, false);
        }
        let (mut is_rejected, mut vary_retries) = (false, 0..4);
        let mut size = Size::Small;
        let event = loop {
            let keys = self.keys(key, id);
            let has_timed_out =
                |(late, until): &(u128, Timestamp)| *late == id && Timestamp::now() < *until;
            if flight.leases.lock().contains(&keys[2]) || turn.as_deref().is_some_and(has_timed_out)
            {
                break None;
            }
            let mut script = LOOKUP.key(&keys);
            script
                .arg(&names)
                .arg(self.id)
                .arg(if wanted.will_fetch { wait_millis } else { 0 })
                .arg(u8::from(is_rejected))
                .arg(if size == Size::Small {
                    MAX_SMALL_BYTES
                } else {
                    0
                });
            let lookup = self.client.run::<(String, Vec<u8>, i64)>(size, &script);
            let Some((found, value, ttl_left)) = lookup.await else {
                break None;
            };
            match found.as_str() {
                "vary" if vary_retries.next().is_some() => {
                    names = String::from_utf8(value).unwrap_or_default();
                    vary = names.split(',').flat_map(HeaderName::try_from).collect();
                    id = stable_id(key, request, Audience::Anonymous, &vary);
                }
                "large" if size == Size::Small => size = Size::Large,
                "copy" => {
                    let copy = SharedCopy::read(&value, ttl_left);
                    if copy.is_none() {
                        self.client.count(Fault::Unreadable);
                    }
                    if let Some(copy) = copy.filter(|copy| copy.id == id).and_then(&take) {
                        self.count(if has_waited {
                            Event::Awaited
                        } else {
                            Event::Found
                        });
                        return Answer::Copy(copy, has_waited);
                    }
                    is_rejected = true;
                }
                "leased" => {
                    let [.., lease] = keys;
                    flight.leases.lock().push(lease);
                    break Some(Event::Missed);
                }
                "held"
                    if wanted.will_fetch
                        && value != HIT_FOR_MISS.as_bytes()
                        && value != self.id.to_string().as_bytes() =>
                {
                    if !wanted.will_wait {
                        return Answer::Taken;
                    }
                    if Timestamp::now() >= deadline {
                        if let Some(turn) = &mut turn {
                            **turn = (id, deadline + self.config.wait);
                        }
                        break Some(Event::GaveUp);
                    }
                    tokio::time::sleep(pause).await;
                    (pause, has_waited, is_rejected) = (POLL_RANGE.1.min(2 * pause), true, false);
                }
                _ => break wanted.will_fetch.then_some(Event::Missed),
            }
        };
        event.into_iter().for_each(|event| self.count(event));
        drop(turn);
        let [.., lease] = self.keys(key, id);
        Answer::Fetch(Claim {
            flight,
            lease,
            since: self.position(),
        })
    }

    /// Claims a fetch without looking for a copy, as a `no-cache` request needs.
    pub fn claim(self: &Arc<Self>, key: &Key, request: &HeaderMap) -> Claim {
        let id = stable_id(key, request, Audience::Anonymous, &[]);
        let [.., lease] = self.keys(key, id);
        Claim {
            flight: self.flight(id),
            lease,
            since: self.position(),
        }
    }

    /// Deletes copies from Redis: purged ones to free its memory, and those that the origin has withdrawn.
    pub fn discard(self: &Arc<Self>, entries: &[Arc<Entry>]) {
        let copy_key = |entry: &Arc<Entry>| {
            let [copy, ..] = self.keys(&entry.key, entry.stable_id);
            copy
        };
        let keys: Vec<_> = entries.iter().map(copy_key).collect();
        let fleet = Arc::clone(self);
        tokio::spawn(async move {
            for keys in keys.chunks(256) {
                let mut unlink = redis::cmd("UNLINK");
                let (client, unlink) = (&fleet.client, unlink.arg(keys));
                // This may overtake a large copy on its way to Redis, and must then follow it too.
                let may_overtake = client.is_busy(Size::Large);
                client.query::<()>(Size::Small, unlink).await;
                if may_overtake {
                    client.query::<()>(Size::Large, unlink).await;
                }
            }
        });
    }

    fn release(self: &Arc<Self>, lease: &str, marker: &str) {
        let (fleet, mut script) = (Arc::clone(self), RELEASE.key(lease));
        let ttl = self.config.wait.as_millis() as u64;
        script.arg(self.id).arg(marker).arg(ttl);
        tokio::spawn(async move { fleet.client.run::<()>(Size::Small, &script).await });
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

    fn count(&self, event: Event) {
        series(&self.metrics.fleet_copies, event).inc();
    }
}

impl Claim {
    /// Ends the claim of a request that went to the origin, and shares the copy that it brought.
    pub fn fetched(self, entry: Option<Arc<Entry>>, prefetched: bool) {
        let fleet = &self.flight.fleet;
        let is_shareable = |entry: &Arc<Entry>| {
            entry.file.is_none()
                && entry.length() <= fleet.config.max_object_size
                && fleet.is_joined()
                && !fleet.is_purged(self.since, &entry.key, &entry.head.headers)
        };
        let entry = entry.filter(is_shareable);
        tokio::spawn(async move {
            let is_shared = async { self.put(entry.as_deref()?, prefetched).await }
                .await
                .is_some();
            let mut leases = self.flight.leases.lock();
            if leases.extract_if(.., |lease| *lease == self.lease).count() > 0 && !is_shared {
                self.flight.fleet.release(&self.lease, HIT_FOR_MISS);
            }
        });
    }

    async fn put(&self, entry: &Entry, prefetched: bool) -> Option<()> {
        let fleet = &self.flight.fleet;
        let (value, ttl) = shared_copy::write(entry, self.since, prefetched)?;
        let [copy, vary, _] = fleet.keys(&entry.key, entry.stable_id);
        let names = entry.policy.vary.names().join(",");
        let size = Size::of(value.len());
        let mut script = PUT.key(&[&copy, &vary, &self.lease]);
        script.arg(value).arg(names).arg(ttl).arg(fleet.id);
        fleet.client.run::<()>(size, &script).await?;

        fleet.count(Event::Stored);
        Some(())
    }
}

impl Drop for Flight {
    fn drop(&mut self) {
        let mut flights = self.fleet.flights.0.lock();
        if flights.get(&self.id).map(Weak::strong_count) == Some(0) {
            flights.remove(&self.id);
        }
        for lease in self.leases.get_mut() {
            self.fleet.release(lease, "");
        }
    }
}
