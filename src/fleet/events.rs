//! The event stream: each node's observations, prefetches and load, in batches.

use std::convert::Infallible;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use hashlink::LruCache;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::client::Fault;
use super::connection::Connection;
use super::peers::Report;
use super::purges::{APPEND, Entries};
use super::records::{LocalEvent, PeerEvent, Record};
use super::{Fleet, Node};
use crate::metrics::series;
use crate::time::Timestamp;
use crate::wire::{self, Raw};

const KEPT_FOR: Duration = Duration::from_secs(30);
const MAX_ENTRIES: usize = 2000;
const MAX_BATCH_BYTES: usize = 128 << 10;
const MAX_PENDING_BYTES: usize = 4 << 20;
const ENTRIES_PER_READ: usize = 32;
/// How long one `XREAD` blocks.
pub const BLOCK: Duration = Duration::from_secs(1);
/// A document's links are sent when they change, and again at this interval for new nodes.
const LINKS_EVERY: Duration = Duration::from_secs(600);
const MAX_DOCUMENTS: usize = 16_384;

#[derive(Serialize, Deserialize)]
pub(super) struct Batch<'a> {
    node: u64,
    secret: u16,
    /// On the sender's clock, as are the records' times. Only their differences are used.
    sent: u64,
    has_purged: bool,
    pub report: Report,
    /// Each is an encoded site name and [`Record`].
    #[serde(borrow)]
    records: Vec<Raw<'a>>,
}

impl Batch<'_> {
    /// Each record's site and event, on this node's clock, or `None` if it is unreadable.
    pub fn events(&self, now: Timestamp) -> impl Iterator<Item = Option<(&str, PeerEvent)>> {
        let sent = Timestamp::from_micros(self.sent);
        let local_time = move |micros| {
            let theirs = Timestamp::from_micros(micros);
            now + theirs.since(sent) - sent.since(theirs)
        };
        self.records.iter().map(move |Raw(bytes)| {
            let (site, record) = postcard::from_bytes::<(&str, Record)>(bytes).ok()?;
            Some((site, record.into_event(now, local_time)?))
        })
    }
}

pub struct Outbox {
    pending: Mutex<(Vec<Vec<u8>>, usize)>,
    /// For each copy, the hash of its links and when any node last sent them.
    links: Mutex<LruCache<u64, (u64, Timestamp)>>,
    has_purged: AtomicBool,
}

impl Default for Outbox {
    fn default() -> Self {
        Self {
            pending: Mutex::default(),
            links: Mutex::new(LruCache::new(MAX_DOCUMENTS)),
            has_purged: AtomicBool::new(false),
        }
    }
}

impl Outbox {
    pub fn clear(&self) {
        *self.pending.lock() = Default::default();
        self.links.lock().clear();
    }

    pub fn announce_purge(&self) {
        self.has_purged.store(true, Relaxed);
    }

    /// Returns true if these links were not sent recently, and records them as sent.
    fn needs_sending(&self, copy: u64, links: &crate::links::Links) -> bool {
        let hash = std::hash::BuildHasher::hash_one(&foldhash::fast::FixedState::default(), links);
        let (mut sent, now) = (self.links.lock(), Timestamp::now());
        let is_known = sent
            .get(&copy)
            .is_some_and(|(known, at)| *known == hash && now.since(*at) < LINKS_EVERY);
        if !is_known {
            sent.insert(copy, (hash, now));
        }
        !is_known
    }

    fn take(&self) -> Vec<Vec<u8>> {
        let (records, bytes) = &mut *self.pending.lock();
        let mut taken = 0;
        let mut count = 0;
        while let Some(record) = records.get(count).filter(|_| taken < MAX_BATCH_BYTES) {
            (taken, count) = (taken + record.len(), count + 1);
        }
        *bytes -= taken;
        records.drain(..count).collect()
    }
}

impl Fleet {
    /// Queues an event without blocking. While Redis is down, events are dropped.
    pub fn publish(&self, site: &str, event: LocalEvent<'_>) {
        if !self.is_joined() {
            return;
        }
        let record = Record::of(event, |copy, links| self.outbox.needs_sending(copy, links));
        let encoded = postcard::to_allocvec(&(site, record)).unwrap_or_default();
        let (records, bytes) = &mut *self.outbox.pending.lock();
        if *bytes < MAX_PENDING_BYTES {
            *bytes += encoded.len();
            records.push(encoded);
        } else {
            self.client.count(Fault::Shed);
        }
    }

    /// Sends a first heartbeat, and returns its id, from which this node reads the stream.
    pub(super) async fn announce(
        &self,
        redis: &mut Connection,
        node: &dyn Node,
    ) -> anyhow::Result<String> {
        self.peers.lock().reconnected(Timestamp::now());
        self.send(redis, report(node), &[]).await
    }

    pub(super) async fn send_events(
        &self,
        mut redis: Connection,
        node: &dyn Node,
    ) -> anyhow::Result<Infallible> {
        let (mut last_report, mut sent_at, mut nodes) = (Report::default(), Timestamp::now(), 1);
        loop {
            let (interval, heartbeat, known) = {
                let mut peers = self.peers.lock();
                peers.expire(Timestamp::now());
                (peers.interval(), peers.heartbeat(), peers.nodes())
            };
            self.update_pools(node);
            let (records, report) = (self.outbox.take(), report(node));
            // Report at once when a node joins, so that it need not wait for a heartbeat.
            let is_due = std::mem::replace(&mut nodes, known) < known
                || Timestamp::now().since(sent_at) >= heartbeat;
            if is_due
                || !records.is_empty()
                || report != last_report
                || self.outbox.has_purged.load(Relaxed)
            {
                self.send(&mut redis, report.clone(), &records).await?;
                (last_report, sent_at) = (report, Timestamp::now());
            }
            tokio::time::sleep(interval).await;
        }
    }

    async fn send(
        &self,
        redis: &mut Connection,
        report: Report,
        records: &[Vec<u8>],
    ) -> anyhow::Result<String> {
        let batch = Batch {
            node: self.id,
            secret: self.secret.fingerprint,
            sent: Timestamp::now().micros(),
            has_purged: self.outbox.has_purged.swap(false, Relaxed),
            report,
            records: records.iter().map(|record| Raw(record)).collect(),
        };
        let mut script = APPEND.key(self.key("news", 0));
        script
            .arg(wire::encode(&batch))
            .arg(MAX_ENTRIES)
            .arg(KEPT_FOR.as_millis() as u64)
            .arg(true);
        series(&self.metrics.fleet_events, "sent").inc_by(records.len() as u64);
        Ok(script.invoke_async(redis).await?)
    }

    /// The next entries after the id `after`. If there are none, it waits for up to `block`.
    pub(super) async fn read_events(
        &self,
        redis: &mut Connection,
        after: &str,
        block: Option<Duration>,
    ) -> anyhow::Result<Entries> {
        let mut read = redis::cmd("XREAD");
        read.arg("COUNT").arg(ENTRIES_PER_READ);
        if let Some(block) = block {
            read.arg("BLOCK").arg(block.as_millis() as u64);
        }
        read.arg("STREAMS").arg(self.key("news", 0)).arg(after);
        let streams: Option<Vec<(String, Entries)>> = read.query_async(redis).await?;
        let streams = streams.into_iter().flatten();
        Ok(streams.flat_map(|(_, entries)| entries).collect())
    }

    pub(super) async fn receive_events(
        &self,
        redis: &mut Connection,
        mut after: String,
        node: &dyn Node,
    ) -> anyhow::Result<Infallible> {
        let mut has_warned = false;
        loop {
            let entries = self.read_events(redis, &after, Some(BLOCK)).await?;
            let is_behind = entries.len() == ENTRIES_PER_READ;
            for (id, fields) in entries {
                after = id;
                match fields.last().and_then(|value| wire::decode::<Batch>(value)) {
                    Some(batch) if batch.node == self.id => {}
                    Some(batch) => {
                        if batch.secret != self.secret.fingerprint
                            && !std::mem::replace(&mut has_warned, true)
                        {
                            log::warn!(
                                "another node has another secret, so a visit that hops between them is learned as several; give all the same `fleet.secret_file`"
                            );
                        }
                        self.receive(batch, node);
                    }
                    None => self.client.count(Fault::Unreadable),
                }
            }
            self.update_pools(node);
            if !is_behind {
                let pause = self.peers.lock().interval() / 3;
                tokio::time::sleep(pause).await;
            }
        }
    }

    fn receive(&self, mut batch: Batch<'_>, node: &dyn Node) {
        let (now, report) = (Timestamp::now(), std::mem::take(&mut batch.report));
        self.peers.lock().update(now, batch.node, report);
        if batch.has_purged {
            self.purges.wake.notify_one();
        }
        series(&self.metrics.fleet_events, "received").inc_by(batch.records.len() as u64);
        for event in batch.events(now) {
            match event {
                Some((site, event)) => {
                    if let Some((copy, links)) = event.links() {
                        self.outbox.needs_sending(copy, links);
                    }
                    node.on_peer_event(site, event);
                }
                None => self.client.count(Fault::Unreadable),
            }
        }
    }

    pub(super) fn update_pools(&self, node: &dyn Node) {
        for (site, pool) in node.pools() {
            let peer_load = self.peers.lock().load(Timestamp::now(), &site);
            pool.set_peer_load(&peer_load);
        }
        let nodes = self.peers.lock().nodes();
        self.metrics.fleet_nodes.set(nodes.into());
    }
}

fn report(node: &dyn Node) -> Report {
    let pools = node.pools().into_iter();
    pools.map(|(site, pool)| (site, pool.usage())).collect()
}
