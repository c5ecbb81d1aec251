//! Leases on a backend's idle workers, and on work that one node does for the whole fleet.

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use redis::Script;
use tokio::sync::oneshot;
use tokio::time::timeout;

use super::Fleet;
use super::client::{Fault, Size};
use super::script::script;
use crate::cache::stable_digest;
use crate::origin::Lease;
use crate::wire::{self, Raw};

/// A dead node's slots are freed after this long. A live node keeps renewing its own.
const SLOT_TTL: Duration = Duration::from_secs(3);
/// Nodes often compete for the same worker, and a prefetch that gets no slot is dropped.
const SLOT_RETRIES: u32 = 5;
const SLOT_RETRY_AFTER: Duration = Duration::from_millis(20);
/// On top of `fleet.timeout`, for a value of many megabytes.
const TRANSFER_TIMEOUT: Duration = Duration::from_secs(60);

/// Takes or renews a slot. Arguments: its name, the limit on slots, and its TTL.
static TAKE_SLOT: LazyLock<Script> = LazyLock::new(|| {
    script(
        "local time = call('TIME')
         local now = time[1] * 1000 + math.floor(time[2] / 1000)
         call('ZREMRANGEBYSCORE', KEYS[1], '-inf', now)
         if call('ZCARD', KEYS[1]) >= tonumber(ARGV[2]) then return 0 end
         call('ZADD', KEYS[1], now + ARGV[3], ARGV[1])
         return call('PEXPIRE', KEYS[1], ARGV[3])",
    )
});

/// Takes a lease. A key without a TTL is overwritten, or it would block every node for ever.
static LEASE: LazyLock<Script> = LazyLock::new(|| {
    script(
        "if call('PTTL', KEYS[1]) >= 0 then return 0 end
         call('SET', KEYS[1], ARGV[1], 'PX', ARGV[2])
         return 1",
    )
});

/// One of the fleet's prefetches on a backend. It is given back when this is dropped.
pub struct Slot {
    _held: Option<oneshot::Sender<()>>,
}

/// A key whose value one node computes, under a lease, and the others read.
pub struct SharedValue {
    fleet: Arc<Fleet>,
    key: String,
}

impl Fleet {
    /// Returns `None` if the backend has no room for another prefetch. Load reports lag, so slots
    /// are what makes that limit exact. Without Redis it succeeds, and the pool keeps to this
    /// node's share.
    pub async fn slot(self: &Arc<Self>, site: &str, lease: &Lease) -> Option<Slot> {
        let backend = stable_digest([site, &lease.backend().name].map(str::as_bytes));
        let key = self.key("prefetches", backend);
        let name = format!("{:x}:{:x}", self.id, fastrand::u64(..));
        let mut retries = 0..SLOT_RETRIES;
        loop {
            let room = lease.room_for_prefetches();
            match self.take_slot(&key, &name, room).await {
                Some(true) => break,
                Some(false) => retries.next()?,
                None => return Some(Slot { _held: None }),
            };
            tokio::time::sleep(SLOT_RETRY_AFTER).await;
        }
        let ((held, mut dropped), fleet) = (oneshot::channel(), Arc::clone(self));
        tokio::spawn(async move {
            while timeout(SLOT_TTL / 3, &mut dropped).await.is_err() {
                fleet.take_slot(&key, &name, u32::MAX).await;
            }
            let mut remove = redis::cmd("ZREM");
            fleet
                .client
                .query::<()>(Size::Small, remove.arg(key).arg(name))
                .await
        });
        Some(Slot { _held: Some(held) })
    }

    async fn take_slot(&self, key: &str, name: &str, most: u32) -> Option<bool> {
        let mut script = TAKE_SLOT.key(key);
        script.arg(name).arg(most).arg(SLOT_TTL.as_millis() as u64);
        self.client.run(Size::Small, &script).await
    }

    pub fn shared_value(self: &Arc<Self>, kind: &str, site: &str, part: u32) -> SharedValue {
        let key = self.key(kind, stable_digest([site.as_bytes(), &part.to_le_bytes()]));
        SharedValue {
            fleet: Arc::clone(self),
            key,
        }
    }
}

impl SharedValue {
    /// Whether this node got the lease for `time`. Returns `None` without Redis.
    pub async fn lease(&self, time: Duration) -> Option<bool> {
        let mut script = LEASE.key(format!("{}:lease", self.key));
        script.arg(self.fleet.id).arg(time.as_millis() as u64 + 1);
        self.fleet.client.run(Size::Small, &script).await
    }

    /// Returns `None` without Redis, and `Some(None)` if the value is missing or unreadable.
    pub async fn get(&self) -> Option<Option<Vec<u8>>> {
        let (client, key) = (&self.fleet.client, &self.key);
        let length = client
            .query(Size::Small, redis::cmd("STRLEN").arg(key))
            .await?;
        let value: Option<Vec<u8>> = match length {
            0 => return Some(None),
            length => self.transfer(redis::cmd("GET").arg(key), length).await?,
        };
        let read = value.as_deref().and_then(wire::decode);
        if value.is_some() && read.is_none() {
            client.count(Fault::Unreadable);
        }
        Some(read.map(|Raw(bytes)| bytes.to_vec()))
    }

    pub async fn put(&self, value: &[u8], ttl: Duration) -> Option<()> {
        let mut command = redis::cmd("SET");
        command.arg(&self.key).arg(wire::encode(&Raw(value)));
        command.arg("PX").arg(ttl.as_millis() as u64);
        self.transfer(&command, value.len()).await
    }

    /// A value larger than any copy gets a connection of its own, where it holds up no request.
    async fn transfer<T: redis::FromRedisValue>(
        &self,
        command: &redis::Cmd,
        length: usize,
    ) -> Option<T> {
        let client = &self.fleet.client;
        if length as u64 <= self.fleet.config.max_object_size {
            return client.query(Size::of(length), command).await;
        }
        let mut connection = client.connect(TRANSFER_TIMEOUT).await.ok()?;
        let answer = command.query_async(&mut connection).await;
        if matches!(&answer, Err(cause) if !client.is_error_reply(cause)) {
            client.count(Fault::Unreachable);
        }
        answer.ok()
    }
}
