//! The log of purges, which every node appends to and follows.
//!
//! A node has missed nothing as long as the last entry that it read is still there. If that was
//! trimmed, flushed or rolled back, it empties its cache.

use std::convert::Infallible;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use anyhow::Context;
use http::HeaderMap;
use parking_lot::{Mutex, RwLock};
use redis::Script;
use tokio::sync::Notify;

use super::client::Fault;
use super::connection::Connection;
use super::history::{History, Position};
use super::purge_batch::Batch;
use super::script::script;
use super::{Fleet, Node};
use crate::cache::{Key, Purge};
use crate::metrics::series;
use crate::time::Timestamp;
use crate::wire;

/// A purge announced on the event stream is read without waiting for this.
const POLL: Duration = Duration::from_millis(250);
/// Purges are batched for this long.
const PAUSE: Duration = Duration::from_millis(10);
pub const KEPT_FOR: Duration = Duration::from_secs(3600);
const MAX_ENTRIES: usize = 10_000;
/// A quiet log gets an empty entry this often, so that each node's last entry outlives trimming.
const KEEPALIVE_EVERY: Duration = Duration::from_secs(300);
const MAX_PER_ENTRY: usize = 64;
const ENTRIES_PER_READ: usize = 100;
/// Beyond this many, unsent purges are replaced by a purge of the whole site.
const MAX_UNSENT: usize = 4096;

/// Appends to a capped stream whose entries expire. A full Redis does not stop a script that has
/// already written, so trimming first lets the append succeed. Arguments: the entry, the most
/// entries, how long each is kept, and whether the stream itself expires.
pub static APPEND: LazyLock<Script> = LazyLock::new(|| {
    script(
        "local kept = tonumber(ARGV[3])
         call('XTRIM', KEYS[1], 'MINID', string.format('%d', call('TIME')[1] * 1000 - kept))
         local id = call('XADD', KEYS[1], 'MAXLEN', '~', ARGV[2], '*', 'v', ARGV[1])
         if ARGV[4] == '1' then call('PEXPIRE', KEYS[1], kept) end
         return id",
    )
});

/// A stream's entries: the id, and the one field's name and value.
pub type Entries = Vec<(String, Vec<Vec<u8>>)>;

#[derive(Default)]
pub struct Log {
    state: RwLock<State>,
    /// This node's purges, until it has read them back. The first are those being sent.
    unsent: Mutex<Vec<Purge>>,
    pub wake: Notify,
}

#[derive(Default)]
struct State {
    history: History,
    /// The cache holds nothing that a purge up to here covers.
    applied: Position,
    /// The last entry read, its value, and when that was.
    last: Option<(Position, Vec<u8>, Timestamp)>,
}

fn everything_on(node: &dyn Node) -> impl Iterator<Item = Purge> + use<> {
    node.pools()
        .into_iter()
        .map(|(site, _)| Purge::everything(site))
}

impl Fleet {
    /// Sends a purge to the fleet, now or when Redis is back. Call it before purging this node.
    pub fn purge(&self, purge: &Purge) {
        let mut unsent = self.purges.unsent.lock();
        // Drop a duplicate, unless the earlier one may already be in flight.
        if unsent.iter().skip(MAX_PER_ENTRY).any(|p| p == purge) {
            return;
        } else if unsent.len() < MAX_UNSENT {
            unsent.push(purge.clone());
        } else if !unsent[MAX_UNSENT..].iter().any(|p| p.site == purge.site) {
            unsent.push(Purge::everything(Arc::clone(&purge.site)));
        }
        self.metrics.fleet_unsent_purges.set(unsent.len() as i64);
        self.purges.wake.notify_one();
    }

    /// Gives this node's purges a moment to reach Redis. False if some have not.
    pub async fn flush_purges(&self) -> bool {
        let deadline = Timestamp::now() + 2 * self.client.timeout;
        let is_done = || self.purges.unsent.lock().is_empty();
        while !is_done() && self.is_joined() && Timestamp::now() < deadline {
            tokio::time::sleep(PAUSE / 2).await;
        }
        is_done()
    }

    /// Goes on from where an earlier run had got to, if that was in the same fleet.
    pub(super) fn resume_purges(&self, cursor: &[u8]) {
        if let Some((name, position, value)) = wire::decode::<(&str, Position, Vec<u8>)>(cursor)
            && name == self.config.name
        {
            *self.purges.state.write() = State {
                history: History::beginning_at(position),
                applied: position,
                last: Some((position, value, Timestamp::now())),
            };
        }
    }

    /// The position in the purge log. Read it before a fetch begins.
    pub fn position(&self) -> Position {
        self.purges.state.read().applied
    }

    fn last_read(&self) -> Position {
        let state = self.purges.state.read();
        state.last.as_ref().map(|last| last.0).unwrap_or_default()
    }

    /// Whether a response whose fetch began at `since` may have been purged.
    pub fn is_purged(&self, since: Position, key: &Key, response: &HeaderMap) -> bool {
        let Log { unsent, state, .. } = &self.purges;
        // Check `unsent` first, since a purge moves from there to the history.
        let is_unsent = unsent.lock().iter().any(|p| p.covers(key, response));
        is_unsent || state.read().history.covers(since, key, response)
    }

    pub(super) async fn follow_purges(
        &self,
        mut redis: Connection,
        node: &Arc<dyn Node>,
    ) -> anyhow::Result<Infallible> {
        loop {
            while self.exchange_purges(&mut redis, node).await? {}
            tokio::time::sleep(PAUSE).await;
            drop(tokio::time::timeout(POLL, self.purges.wake.notified()).await);
        }
    }

    /// Sends some of this node's purges and applies some of the others'. True if more are waiting.
    pub(super) async fn exchange_purges(
        &self,
        redis: &mut Connection,
        node: &Arc<dyn Node>,
    ) -> anyhow::Result<bool> {
        // Reading comes first, since an entry of our own would hide that the log was lost.
        while self.read_purges(redis, node).await? {}
        let purges: Vec<Purge> = {
            let unsent = self.purges.unsent.lock();
            unsent.iter().take(MAX_PER_ENTRY).cloned().collect()
        };
        let sent = purges.len();
        let is_quiet = |(.., at): &(_, _, Timestamp)| Timestamp::now().since(*at) > KEEPALIVE_EVERY;
        if sent == 0 && !self.purges.state.read().last.as_ref().is_some_and(is_quiet) {
            return Ok(false);
        }
        self.append(redis, false, purges).await?;
        self.outbox.announce_purge();
        while self.read_purges(redis, node).await? {}
        let mut unsent = self.purges.unsent.lock();
        unsent.drain(..sent);
        series(&self.metrics.fleet_purges, "sent").inc_by(sent as u64);
        self.metrics.fleet_unsent_purges.set(unsent.len() as i64);
        Ok(!unsent.is_empty())
    }

    async fn append(
        &self,
        redis: &mut Connection,
        after_loss: bool,
        purges: Vec<Purge>,
    ) -> anyhow::Result<()> {
        let mut script = APPEND.key(self.key("purges", 0));
        let node = self.id;
        script.arg(
            Batch {
                node,
                after_loss,
                purges,
            }
            .encode(),
        );
        script
            .arg(MAX_ENTRIES)
            .arg(KEPT_FOR.as_millis() as u64)
            .arg(false);
        Ok(script.invoke_async(redis).await?)
    }

    /// Redis's `volatile` policies evict only keys that expire, so the log must not. Nodes of
    /// earlier releases give it an expiry with each entry that they add.
    async fn keep_from_eviction(&self, redis: &mut Connection) -> anyhow::Result<()> {
        let mut persist = redis::cmd("PERSIST");
        match persist.arg(self.key("purges", 0)).exec_async(redis).await {
            Err(error) if !self.client.is_error_reply(&error) => Err(error.into()),
            _ => Ok(()),
        }
    }

    async fn range(
        &self,
        redis: &mut Connection,
        from: Position,
        count: usize,
    ) -> anyhow::Result<Vec<(Position, Vec<u8>)>> {
        let mut command = redis::cmd("XRANGE");
        command.arg(self.key("purges", 0)).arg(from.to_string());
        command.arg("+").arg("COUNT").arg(count);
        let entries: Entries = command.query_async(redis).await?;
        let read =
            |(id, mut fields): (String, Vec<Vec<u8>>)| Some((Position::parse(&id)?, fields.pop()?));
        let entries: Option<_> = entries.into_iter().map(read).collect();
        entries.context("the log of purges is not Foresail's")
    }

    /// True if there may be more.
    async fn read_purges(
        &self,
        redis: &mut Connection,
        node: &Arc<dyn Node>,
    ) -> anyhow::Result<bool> {
        let from = self.last_read();
        let mut entries = self.range(redis, from, ENTRIES_PER_READ).await?;
        let has_more = entries.len() == ENTRIES_PER_READ;
        let is_unbroken = match (&self.purges.state.read().last, entries.first()) {
            (Some((position, value, _)), Some(first)) => (*position, value) == (first.0, &first.1),
            _ => false,
        };
        if !is_unbroken {
            return self.reset(redis, node).await.map(|()| true);
        }
        if entries.len() > 1 {
            self.keep_from_eviction(redis).await?;
        }
        let mut theirs = Vec::new();
        for (position, value) in entries.drain(1..) {
            let batch = Batch::decode(&value);
            let mut state = self.purges.state.write();
            if batch.is_none() {
                self.client.count(Fault::Unreadable);
            }
            match batch {
                Some(batch) if !batch.after_loss => {
                    for purge in batch.purges {
                        state.history.add(position, &purge);
                        theirs.extend((batch.node != self.id).then_some(purge));
                    }
                }
                _ => {
                    state.history = History::beginning_at(position);
                    theirs.extend(everything_on(&**node));
                }
            }
            state.last = Some((position, value, Timestamp::now()));
        }
        series(&self.metrics.fleet_purges, "received").inc_by(theirs.len() as u64);
        apply(node, theirs).await?;
        let read = self.last_read();
        let mut state = self.purges.state.write();
        state.applied = read;
        if let Some((position, value, _)) = state.last.as_ref().filter(|_| !has_more) {
            node.followed(wire::encode(&(&self.config.name, position, value)));
        }
        Ok(has_more)
    }

    /// Empties the cache, and goes on from the first entry that the log still has.
    async fn reset(&self, redis: &mut Connection, node: &Arc<dyn Node>) -> anyhow::Result<()> {
        // No copy may be taken while the log is read again.
        anyhow::ensure!(!self.is_joined(), "it has lost purges");
        let known = self.last_read();
        if known == Position::default() {
            // This trims a log that was left unused, whose last entry would not last otherwise.
            self.append(redis, false, Vec::new()).await?;
        }
        let mut first = self.range(redis, Position::default(), 1).await?.pop();
        // If older entries are there and ours is not, the log was rolled back.
        if first.as_ref().is_none_or(|(at, _)| *at <= known) {
            self.append(redis, true, Vec::new()).await?;
            first = self.range(redis, Position::default(), 1).await?.pop();
        }
        let (position, value) = first.context("it drops the log of purges at once")?;
        let state = State {
            history: History::beginning_at(position),
            applied: Position::default(),
            last: Some((position, value, Timestamp::now())),
        };
        let old = std::mem::replace(&mut *self.purges.state.write(), state);
        if old.last.is_some() {
            log::warn!(
                "emptying the cache, since Redis no longer has all the purges that this node may have missed"
            );
            self.metrics.fleet_resets.inc();
        }
        apply(node, everything_on(&**node).collect()).await
    }
}

/// Runs to its end even if the caller is dropped.
async fn apply(node: &Arc<dyn Node>, purges: Vec<Purge>) -> anyhow::Result<()> {
    if !purges.is_empty() {
        let node = Arc::clone(node);
        tokio::task::spawn_blocking(move || purges.iter().for_each(|purge| node.purge(purge)))
            .await?;
    }
    Ok(())
}
