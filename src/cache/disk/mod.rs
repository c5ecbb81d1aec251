//! The second tier: every stored copy in a file of its own. `docs/disk.md` describes the format.
//!
//! ```text
//! offer, remove, purge ─► index ─► queue ─► worker ─► files
//!                purge ─► ledger ─► its own thread ─► one file
//! ```
//!
//! A purge takes effect in the ledger, against which every read is checked. The worker then sweeps
//! the files that it covers away, and only after that does the ledger forget it.

mod body;
mod directory;
mod file;
#[cfg(any(test, feature = "fuzz"))]
pub mod fuzz;
mod health;
mod index;
mod last_store;
mod ledger;
mod marker;
mod reading;
mod sweep;
mod worker;

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use crossbeam_channel::Sender;
use tokio::sync::Semaphore;

use super::rooms::Room;
use super::{Entry, Purge, Scope};
use crate::config;
use crate::metrics::Metrics;
use crate::target::Target;
use crate::time::Timestamp;
pub use body::{BodyFile, Spill, Spilled};
pub use directory::Directory;
use directory::Name;
pub use health::declare;
use health::{Event, Health};
use index::{Index, Record};
pub use last_store::LastStore;
use ledger::Ledger;
pub use ledger::Receipt;
pub use marker::Marker;
pub use reading::{Asker, Held, Listed, Recalled, StoredCopy, Wanted};
use worker::{Job, Worker, is_full};

/// The copies that wait to be written may hold this much memory. Further ones are skipped.
const MAX_QUEUED_BYTES: u64 = 48 << 20;
/// Warming and crawlers leave this part of the disk free, so that they never push a person's copy out.
const HEADROOM_SHARE: u64 = 16;
/// A slow disk can hold up this many threads with reads.
const MAX_READS: usize = 32;
/// How long the queued copies are written for, once the store is to be released.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(2);
/// How long the last writes may take after that. One that ends later could undo a purge of the
/// next process, which must therefore empty the store.
const RELEASE_TIMEOUT: Duration = Duration::from_secs(15);
/// After this long the origin is likely to be quicker.
pub(super) const READ_TIMEOUT: Duration = Duration::from_secs(1);

/// Is told the site, and the ids and targets, of the copies that a sweep has found purged.
pub type OnPurged = Box<dyn Fn(&str, Vec<(u64, Target)>) + Send>;

pub struct Disk {
    limits: config::Disk,
    directory: Directory,
    ledger: Ledger,
    index: Index,
    health: Health,
    jobs: Sender<Job>,
    queued_bytes: AtomicU64,
    /// The lengths of the large bodies that are arriving.
    reserved_bytes: AtomicU64,
    pub(super) reads: Semaphore,
}

impl Disk {
    /// Reads the ledger and no more, so it takes no longer for a large store. In a fleet, the copies
    /// of earlier runs are `held` back until [`Self::followed`] is called.
    pub fn open(
        limits: &config::Disk,
        directory: Directory,
        marker: &'static Marker,
        last: &LastStore,
        held: bool,
        metrics: &Metrics,
        on_purged: OnPurged,
    ) -> io::Result<&'static Self> {
        let (jobs, queue) = crossbeam_channel::unbounded();
        let health = Health::new(&limits.path, metrics);
        health.note("clear out", directory.discard_all());
        let disk: &'static Self = Box::leak(Box::new(Self {
            limits: limits.clone(),
            ledger: Ledger::open(&directory, marker, last, held),
            directory,
            index: Index::new(metrics),
            health,
            jobs,
            queued_bytes: AtomicU64::new(0),
            reserved_bytes: AtomicU64::new(0),
            reads: Semaphore::new(MAX_READS),
        }));
        let save = || {
            let saved = disk.ledger.save(&disk.directory);
            if saved.as_ref().is_err_and(is_full) {
                disk.send(Job::Free(0));
            }
            let saved = disk.health.note("write to", saved);
            disk.health.set_writable(saved.is_some());
        };
        save();
        let worker = Worker::new(disk, on_purged);
        let named = |name: &str| thread::Builder::new().name(name.into());
        named("disk").spawn(move || worker.run(&queue))?;
        named("ledger").spawn(move || {
            while disk.ledger.await_change() {
                if disk.ledger.is_unsaved(&disk.directory) {
                    save();
                }
            }
        })?;
        Ok(disk)
    }

    /// The largest body that is written. It is zero once another process has the store.
    pub fn max_object_size(&self) -> u64 {
        match self.ledger.is_released() {
            true => 0,
            false => self.limits.max_object_size(),
        }
    }

    /// Queues a copy for writing, and returns whether it did. No purge may run meanwhile.
    pub(super) fn offer(&self, entry: &Arc<Entry>, room: Room) -> bool {
        let (name, weight) = (Name::of(entry), entry.weight());
        let is_wanted = entry.length() <= self.max_object_size()
            && (!room.is_spare()
                || self.index.contains(name)
                || self.has_room_to_warm(entry.length()));
        if !is_wanted || self.is_behind() {
            if is_wanted {
                self.health.skipped();
            }
            // An older copy must not stand in for this one.
            self.discard(name);
            return false;
        }
        self.queued_bytes.fetch_add(weight, Relaxed);
        let record = Record::queued(entry, self.ledger.position());
        let surplus = self.index.insert(name, record, room);
        self.send(Job::Write(name, weight));
        surplus.into_iter().for_each(|name| self.discard(name));
        true
    }

    /// Has a copy's file written again with its compressed variants, so that no later hit makes them anew.
    pub(super) fn add_variants(&self, entry: &Arc<Entry>) {
        if !self.is_behind() {
            let weight = entry.weight();
            self.queued_bytes.fetch_add(weight, Relaxed);
            self.send(Job::AddVariants(Arc::clone(entry), weight));
        }
    }

    fn is_behind(&self) -> bool {
        self.queued_bytes.load(Relaxed) > MAX_QUEUED_BYTES
    }

    pub(super) fn remove(&self, entry: &Entry) {
        self.discard(Name::of(entry));
    }

    fn discard(&self, name: Name) {
        if self.index.mark_removed(name) {
            self.send(Job::Remove(name));
        }
    }

    fn send(&self, job: Job) {
        // Sending fails only once the store has been released.
        drop(self.jobs.send(job));
    }

    /// Notes a visitor's use. True for the first use of a copy that was fetched ahead.
    pub(super) fn promote(&self, entry: &Entry) -> bool {
        self.index.touch(Name::of(entry), true)
    }

    /// Notes that a visitor has asked for a copy, so that it is among the last to be evicted.
    pub(super) fn touch(&self, entry: &Entry) {
        self.index.touch(Name::of(entry), false);
    }

    pub(super) fn has_room_to_warm(&self, size: u64) -> bool {
        let limit = self.limits.size - self.limits.size / HEADROOM_SHARE;
        self.health.is_writable() && self.taken_bytes().saturating_add(size) <= limit
    }

    fn taken_bytes(&self) -> u64 {
        self.index.bytes() + self.reserved_bytes.load(Relaxed)
    }

    /// Frees the copies that have been expired for the time `idle`. It reads the whole index.
    pub(super) fn release_idle(&self, idle: Duration) {
        let names = self.index.expired_before(Timestamp::now() - idle);
        names.into_iter().for_each(|name| self.discard(name));
    }

    /// From now on no read gives what `purge` covers. No copy may be offered meanwhile.
    pub(super) fn purge(&'static self, purge: &Purge) -> Receipt {
        // Every successful `POST` is a purge, and few of them have a copy to drop.
        if let Scope::Url(target) = &purge.scope
            && self.index.has_no_file(Name::url(&purge.site, target))
            && !self.ledger.is_released()
        {
            return Receipt::Needless;
        }
        let (number, receipt) = self.ledger.add(self, purge);
        self.send(Job::Sweep(number));
        receipt
    }

    /// Notes how each site shares its copies, once those of the sites that differ have been purged.
    pub fn set_sites(&self, sites: Vec<(Arc<str>, u128)>) {
        self.ledger.set_sites(sites);
    }

    /// Whether the site's copies were stored under settings with this digest.
    pub fn has_site(&self, site: &str, sharing: u128) -> bool {
        self.ledger.has_site(site, sharing)
    }

    /// The place in the fleet's log of purges that the store has caught up with.
    pub fn cursor(&self) -> Option<Vec<u8>> {
        self.ledger.cursor()
    }

    /// Notes that every purge of the fleet up to `cursor` has been applied, and that none follows yet.
    pub fn followed(&self, cursor: Vec<u8>) {
        self.ledger.followed(cursor);
    }

    /// Writes what is queued and then changes nothing more, so that another process may. Reads go on.
    pub async fn release(&'static self) {
        let (done, has_stopped) = tokio::sync::oneshot::channel();
        self.send(Job::Stop(done));
        let mut has_stopped = std::pin::pin!(futures_util::FutureExt::fuse(has_stopped));
        let is_flushed = tokio::time::timeout(FLUSH_TIMEOUT, &mut has_stopped)
            .await
            .is_ok();
        if !self.ledger.release() {
            return;
        }
        let saving = tokio::task::spawn_blocking(|| self.ledger.save_last(&self.directory));
        let finish = async {
            if !is_flushed {
                drop(has_stopped.await);
            }
            saving.await
        };
        if !matches!(
            tokio::time::timeout(RELEASE_TIMEOUT, finish).await,
            Ok(Ok(true))
        ) {
            drop(self.ledger.marker.set_for_good().await);
        }
        self.health.set_writable(false);
    }
}
