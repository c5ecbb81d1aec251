//! The format of a copy in Redis.

use std::time::{Duration, SystemTime};

use bytes::Bytes;
use pingora::http::ResponseHeader;
use serde::{Deserialize, Serialize};

use super::Position;
use super::purges::KEPT_FOR;
use crate::cache::{Entry, Timing};
use crate::time::Timestamp;
use crate::wire::{self, Raw};

/// A longer age or origin time is corrupt. Rejecting it keeps sums from overflowing.
const LONGEST: Duration = Duration::from_secs(24 * 3600);

#[derive(Serialize, Deserialize)]
struct Shared<'a> {
    id: u128,
    since: Position,
    prefetched: bool,
    /// The key's initial TTL. With the TTL that is left, it gives the age without comparing clocks.
    ttl: Duration,
    /// From the origin's answer until it was put in Redis.
    held: Duration,
    origin_time: Duration,
    initial_age: Duration,
    lifetime: Duration,
    status: u16,
    #[serde(borrow)]
    headers: Vec<(&'a str, Raw<'a>)>,
    body: Raw<'a>,
}

/// A copy from Redis. The reader checks it as if the origin had just sent it.
pub struct SharedCopy {
    pub id: u128,
    /// The position in the purge log at which its fetch began.
    pub since: Position,
    pub head: ResponseHeader,
    pub body: Bytes,
    pub prefetched: bool,
    pub timing: Timing,
}

/// Returns the value and its TTL in milliseconds, or `None` for a stale copy.
pub fn write(entry: &Entry, since: Position, prefetched: bool) -> Option<(Vec<u8>, u64)> {
    let (freshness, now) = (entry.freshness(), Timestamp::now());
    // A copy must not outlive the purge log that it is checked against.
    let ttl = freshness.fresh_until().since(now).min(KEPT_FOR).as_millis() as u64;
    let headers = entry.head.headers.iter();
    let headers = headers.map(|(name, value)| (name.as_str(), Raw(value.as_bytes())));
    let shared = Shared {
        id: entry.stable_id,
        since,
        prefetched,
        ttl: Duration::from_millis(ttl),
        held: now.since(freshness.received),
        origin_time: entry.policy.origin_time,
        initial_age: freshness.initial_age,
        lifetime: freshness.lifetime,
        status: entry.head.status.as_u16(),
        headers: headers.collect(),
        body: Raw(&entry.body),
    };
    (ttl > 0).then(|| (wire::encode(&shared), ttl))
}

impl SharedCopy {
    pub(super) fn read(value: &[u8], ttl_left: i64) -> Option<Self> {
        let shared: Shared = wire::decode(value)?;
        let head = wire::head(shared.status, &shared.headers)?;
        let ttl_left = Duration::from_millis(ttl_left.try_into().ok()?);
        let in_redis = shared.ttl.checked_sub(ttl_left)?;
        let age = shared.held.checked_add(in_redis)?;
        let times = [age, shared.origin_time];
        times.iter().all(|time| *time < LONGEST).then_some(())?;
        Some(Self {
            id: shared.id,
            since: shared.since,
            head,
            body: Bytes::copy_from_slice(shared.body.0),
            prefetched: shared.prefetched,
            timing: Timing {
                received: Timestamp::now() - age,
                date: SystemTime::now().checked_sub(age)?,
                origin_time: shared.origin_time,
                initial_age: shared.initial_age,
                lifetime: shared.lifetime,
            },
        })
    }
}
