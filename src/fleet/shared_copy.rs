//! A copy as it lies in Redis.

use std::time::{Duration, SystemTime};

use bytes::Bytes;
use http::HeaderName;
use pingora::http::ResponseHeader;
use serde::{Deserialize, Serialize};

use super::Position;
use super::purges::KEPT_FOR;
use super::wire::{self, Raw};
use crate::cache::Entry;
use crate::time::Timestamp;

/// No true age or fetch is this long, and no sum of shorter ones overflows.
const LONGEST: Duration = Duration::from_secs(24 * 3600);

#[derive(Serialize, Deserialize)]
struct Shared<'a> {
    id: u128,
    since: Position,
    prefetched: bool,
    /// The life that its key was given. What is left of that tells its age without any clock.
    life: Duration,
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

/// A copy from Redis, for the taker to judge as if its origin had just sent it.
pub struct Borrowed {
    pub id: u128,
    /// The purges that it is known to have come after.
    pub since: Position,
    pub head: ResponseHeader,
    pub body: Bytes,
    pub prefetched: bool,
    pub received: Timestamp,
    pub date: SystemTime,
    pub origin_time: Duration,
    pub initial_age: Duration,
    pub lifetime: Duration,
}

/// The value, and its life in milliseconds. `None` for a copy that is not fresh.
pub fn write(entry: &Entry, since: Position, prefetched: bool) -> Option<(Vec<u8>, u64)> {
    let (freshness, now) = (entry.freshness(), Timestamp::now());
    // Past the oldest purge that the log keeps, nobody could vouch for it.
    let life = freshness.fresh_until().since(now).min(KEPT_FOR).as_millis() as u64;
    let shared = Shared {
        id: entry.stable_id,
        since,
        prefetched,
        life: Duration::from_millis(life),
        held: now.since(freshness.received),
        origin_time: entry.policy.origin_time,
        initial_age: freshness.initial_age,
        lifetime: freshness.lifetime,
        status: entry.head.status.as_u16(),
        headers: entry
            .head
            .headers
            .iter()
            .map(|(name, value)| (name.as_str(), Raw(value.as_bytes())))
            .collect(),
        body: Raw(&entry.body),
    };
    (life > 0).then(|| (wire::encode(&shared), life))
}

impl Borrowed {
    pub(super) fn read(value: &[u8], life_left: i64) -> Option<Self> {
        let shared: Shared = wire::decode(value)?;
        let mut head = ResponseHeader::build(shared.status, None).ok()?;
        for (name, Raw(value)) in shared.headers {
            head.append_header(HeaderName::try_from(name).ok()?, value)
                .ok()?;
        }
        let in_redis = shared
            .life
            .checked_sub(Duration::from_millis(life_left.try_into().ok()?))?;
        let age = shared.held.checked_add(in_redis)?;
        let times = [age, shared.origin_time];
        times.iter().all(|time| *time < LONGEST).then_some(())?;
        Some(Self {
            id: shared.id,
            since: shared.since,
            head,
            body: Bytes::copy_from_slice(shared.body.0),
            prefetched: shared.prefetched,
            received: Timestamp::now() - age,
            date: SystemTime::now().checked_sub(age)?,
            origin_time: shared.origin_time,
            initial_age: shared.initial_age,
            lifetime: shared.lifetime,
        })
    }
}
