//! Leases on what is not a copy: a backend's idle workers, and work that one node does for all.

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use redis::Script;
use tokio::sync::oneshot;

use super::Fleet;
use super::link::Fault;
use super::wire::{self, Raw};
use crate::cache::stable_digest;
use crate::origin::Lease;

/// A node that dies frees its workers after this long. A live one renews them in time.
const SLOT_FOR: Duration = Duration::from_secs(3);
/// Nodes often reach for the same worker at once, and a plan that is given up does not come back.
const SLOT_RETRIES: u32 = 5;
const SLOT_RETRY_AFTER: Duration = Duration::from_millis(20);
/// On top of `fleet.timeout`, for a value of many megabytes.
const TRANSFER: Duration = Duration::from_secs(60);

/// Arguments: the slot's name, how many there may be, and its life. One that is held is renewed.
static TAKE_SLOT: LazyLock<Script> = LazyLock::new(|| {
    Script::new(
        "local time = redis.call('TIME')
         local now = time[1] * 1000 + math.floor(time[2] / 1000)
         redis.call('ZREMRANGEBYSCORE', KEYS[1], '-inf', now)
         if redis.call('ZCARD', KEYS[1]) >= tonumber(ARGV[2]) then return 0 end
         redis.call('ZADD', KEYS[1], now + ARGV[3], ARGV[1])
         return redis.call('PEXPIRE', KEYS[1], ARGV[3])",
    )
});

/// A key that would never expire is no lease.
static LEASE: LazyLock<Script> = LazyLock::new(|| {
    Script::new(
        "if redis.call('PTTL', KEYS[1]) >= 0 then return 0 end
         redis.call('SET', KEYS[1], ARGV[1], 'PX', ARGV[2])
         return 1",
    )
});

/// One of the fleet's prefetches on a backend. It is given back when this is dropped.
pub struct Slot {
    _held: Option<oneshot::Sender<()>>,
}

/// The place of a result that one node works out, under a lease, and the others read.
pub struct Shelved {
    fleet: Arc<Fleet>,
    key: String,
}

impl Fleet {
    /// `None` if the fleet's prefetches leave the lease's backend no room. Without Redis there is
    /// always a slot, since the pool then keeps to this node's share.
    pub async fn slot(self: &Arc<Self>, site: &str, lease: &Lease) -> Option<Slot> {
        let key = self.key(
            "prefetches",
            stable_digest([site, &lease.backend().name].map(str::as_bytes)),
        );
        let (name, mut retries) = (
            format!("{:x}:{:x}", self.id, fastrand::u64(..)),
            0..SLOT_RETRIES,
        );
        loop {
            match self
                .take_slot(&key, &name, lease.room_for_prefetches())
                .await
            {
                Some(true) => break,
                Some(false) => retries.next()?,
                None => return Some(Slot { _held: None }),
            };
            tokio::time::sleep(SLOT_RETRY_AFTER).await;
        }
        let ((held, mut dropped), fleet) = (oneshot::channel(), Arc::clone(self));
        tokio::spawn(async move {
            while tokio::time::timeout(SLOT_FOR / 3, &mut dropped)
                .await
                .is_err()
            {
                fleet.take_slot(&key, &name, u32::MAX).await;
            }
            fleet
                .link
                .query::<()>(redis::cmd("ZREM").arg(key).arg(name))
                .await
        });
        Some(Slot { _held: Some(held) })
    }

    async fn take_slot(&self, key: &str, name: &str, most: u32) -> Option<bool> {
        let mut script = TAKE_SLOT.key(key);
        script.arg(name).arg(most).arg(SLOT_FOR.as_millis() as u64);
        self.link.run(&script).await
    }

    pub fn shelf(self: &Arc<Self>, kind: &str, site: &str, part: u32) -> Shelved {
        let key = self.key(kind, stable_digest([site.as_bytes(), &part.to_le_bytes()]));
        Shelved {
            fleet: Arc::clone(self),
            key,
        }
    }
}

impl Shelved {
    /// Whether this node is the one to do the work for `time`. `None` without Redis.
    pub async fn lease(&self, time: Duration) -> Option<bool> {
        let mut script = LEASE.key(format!("{}:lease", self.key));
        script.arg(self.fleet.id).arg(time.as_millis() as u64 + 1);
        self.fleet.link.run(&script).await
    }

    /// The inner `None` if nothing readable is there, and the outer without Redis.
    pub async fn get(&self) -> Option<Option<Vec<u8>>> {
        let key = &self.key;
        let value = match self.fleet.link.query(redis::cmd("STRLEN").arg(key)).await? {
            0 => return Some(None),
            length => {
                self.transfer::<Option<Vec<u8>>>(redis::cmd("GET").arg(key), length)
                    .await?
            }
        };
        let read = value
            .as_deref()
            .and_then(wire::decode)
            .map(|Raw(bytes)| bytes.to_vec());
        if value.is_some() && read.is_none() {
            self.fleet.link.count(Fault::Unreadable);
        }
        Some(read)
    }

    pub async fn put(&self, value: &[u8], life: Duration) -> Option<()> {
        let mut command = redis::cmd("SET");
        command
            .arg(&self.key)
            .arg(wire::encode(&Raw(value)))
            .arg("PX")
            .arg(life.as_millis() as u64);
        self.transfer(&command, value.len()).await
    }

    /// A value larger than any copy gets a connection of its own, where it holds up no request.
    async fn transfer<T: redis::FromRedisValue>(
        &self,
        command: &redis::Cmd,
        length: usize,
    ) -> Option<T> {
        let link = &self.fleet.link;
        if length as u64 <= self.fleet.config.max_object_size {
            return link.query(command).await;
        }
        let answer = link
            .within(
                TRANSFER,
                command.query_async(&mut link.connect().await.ok()?),
            )
            .await;
        if answer.as_ref().is_err_and(|cause| !link.is_refusal(cause)) {
            link.count(Fault::Unreachable);
        }
        answer.ok()
    }
}
