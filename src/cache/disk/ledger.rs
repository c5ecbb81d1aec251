//! The purges that files may not show yet, and what else the store must remember, in one file.

use std::collections::{BTreeSet, VecDeque};
use std::io::{self, ErrorKind, Read};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use crossbeam_channel::{Receiver, Sender};
use http::HeaderMap;
use parking_lot::{Mutex, RwLock};
use serde::{Deserialize, Serialize};
use tokio::sync::watch;
use tokio::time::timeout;

use super::{Directory, Disk, LastStore, Marker};
use crate::cache::purge::Recent;
use crate::cache::{Key, Purge, PurgeList, Scope};
use crate::wire;

const FILE: &str = "ledger";
const FORMAT: &str = "foresail disk 1";
const MAX_FILE_BYTES: u64 = 256 << 20;
/// Beyond this many, the purges that wait for a sweep are replaced by purges of their whole sites.
const MAX_UNSWEPT: usize = 16_384;
/// Each run numbers its purges from a new multiple of this, so that no number is ever given twice.
const RUN: u64 = 1 << 40;
const RETRY_EVERY: Duration = Duration::from_secs(1);
/// How long a purge waits for the ledger to be saved before it turns to the marker.
const SAVE_TIMEOUT: Duration = Duration::from_secs(2);
/// How long a purge waits for its sweep, so that it can count the copies, if the store is this small.
const COUNT_TIMEOUT: Duration = Duration::from_millis(500);
const MAX_COUNTED_COPIES: u64 = 10_000;

#[derive(Default, Serialize, Deserialize)]
struct Saved {
    format: String,
    store: u64,
    count: u64,
    swept: u64,
    numbers: Vec<u64>,
    purges: PurgeList,
    sites: Vec<(Arc<str>, u128)>,
    cursor: Option<Vec<u8>>,
}

#[derive(Clone)]
pub struct Unswept {
    pub number: u64,
    pub purge: Purge,
    /// The files that the sweep has found it to cover.
    pub covered: Arc<AtomicUsize>,
}

#[derive(Default)]
struct State {
    /// The number of the last purge.
    count: u64,
    /// No file is covered by a purge up to this number.
    swept: u64,
    unswept: VecDeque<Unswept>,
    /// These outlast the sweep, since a reader may have opened a file before the sweep removed it.
    hard: Recent,
    soft: Recent,
    sites: Vec<(Arc<str>, u128)>,
    cursor: Option<Vec<u8>>,
    /// The copies of earlier runs may be covered by purges of the fleet that have yet to be read.
    is_held: bool,
    /// It grows with every change that is to be saved.
    version: u64,
}

/// The latest versions that have been saved and tried, and how far the sweeps have got.
#[derive(Default)]
struct Progress {
    saved: u64,
    tried: u64,
    counted: u64,
}

pub struct Ledger {
    pub store: u64,
    pub marker: &'static Marker,
    run: u64,
    state: RwLock<State>,
    is_released: AtomicBool,
    saving: Mutex<()>,
    progress: watch::Sender<Progress>,
    changes: (Sender<()>, Receiver<()>),
}

#[derive(Clone, Copy, PartialEq)]
pub enum Verdict {
    Good,
    Expired,
    Purged,
}

impl State {
    fn add(&mut self, number: u64, purge: Purge) -> Arc<AtomicUsize> {
        let recent = if purge.soft {
            &mut self.soft
        } else {
            &mut self.hard
        };
        recent.add_as(number, &purge);
        let covered = Arc::default();
        self.unswept.push_back(Unswept {
            number,
            purge,
            covered: Arc::clone(&covered),
        });
        covered
    }
}

fn read(directory: &Directory) -> io::Result<Saved> {
    let mut bytes = Vec::new();
    directory
        .open_own(FILE)?
        .take(MAX_FILE_BYTES)
        .read_to_end(&mut bytes)?;
    let saved = wire::decode::<Saved>(&bytes)
        .filter(|saved| saved.format == FORMAT && saved.count < u64::MAX - 2 * RUN);
    saved.ok_or_else(|| io::Error::other("it is damaged, or of another version"))
}

impl Ledger {
    /// Without a ledger that can be trusted it begins a new store, which makes every file void.
    pub fn open(
        directory: &Directory,
        marker: &'static Marker,
        last: &LastStore,
        is_held: bool,
    ) -> Self {
        let saved = match (read(directory), marker.take_over()) {
            (Ok(saved), false) if last.is_other_than(saved.store) => {
                log::warn!(
                    "emptying the disk cache, since the last run was without it, and it has missed the purges of that time"
                );
                None
            }
            (Ok(saved), false) => Some(saved),
            (Err(error), _) if error.kind() == ErrorKind::NotFound => None,
            (Ok(_), true) => {
                log::warn!("emptying the disk cache, since it has missed a purge");
                None
            }
            (Err(error), _) => {
                log::warn!("emptying the disk cache, since its ledger cannot be read: {error}");
                None
            }
        };
        let saved = saved.unwrap_or_else(|| Saved {
            store: crate::secret::random_key().0,
            ..Saved::default()
        });
        last.set(Some(saved.store));
        let run = (saved.count / RUN + 1) * RUN;
        let mut state = State {
            count: run,
            swept: saved.swept,
            sites: saved.sites,
            cursor: saved.cursor.filter(|_| is_held),
            is_held,
            version: 1,
            ..State::default()
        };
        for (number, purge) in saved.numbers.into_iter().zip(Vec::from(saved.purges)) {
            state.add(number, purge);
        }
        Self {
            store: saved.store,
            marker,
            run,
            state: RwLock::new(state),
            is_released: AtomicBool::new(false),
            saving: Mutex::default(),
            progress: watch::Sender::default(),
            changes: crossbeam_channel::bounded(1),
        }
    }

    pub fn position(&self) -> u64 {
        self.state.read().count
    }

    /// Read this before opening a file. Its position counts as no earlier.
    pub fn swept(&self) -> u64 {
        self.state.read().swept
    }

    pub fn verdict(&self, position: u64, key: &Key, response: &HeaderMap) -> Verdict {
        let state = self.state.read();
        if state.hard.covers_since(position, key, response) {
            Verdict::Purged
        } else if state.soft.covers_since(position, key, response) {
            Verdict::Expired
        } else {
            Verdict::Good
        }
    }

    /// Whether the verdict on a file that was stored at `position` can be trusted. A later run's
    /// numbers say nothing about the purges that this one still makes.
    pub fn can_judge(&self, position: u64) -> bool {
        !self.is_of_later_run(position) && (position >= self.run || !self.is_held())
    }

    pub fn is_of_later_run(&self, position: u64) -> bool {
        position >= self.run + RUN
    }

    pub fn is_held(&self) -> bool {
        self.state.read().is_held
    }

    fn change<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.state.write();
        state.version += 1;
        self.changes.0.try_send(()).ok();
        change(&mut state)
    }

    pub fn add(&self, disk: &'static Disk, purge: &Purge) -> (u64, Receipt) {
        self.change(|state| {
            state.count += 1;
            let (number, version) = (state.count, state.version);
            if state.unswept.len() >= MAX_UNSWEPT {
                let sites: BTreeSet<_> =
                    state.unswept.drain(..).map(|old| old.purge.site).collect();
                sites
                    .into_iter()
                    .for_each(|site| drop(state.add(number, Purge::everything(site))));
            }
            let covered = state.add(number, purge.clone());
            let is_counted =
                matches!(purge.scope, Scope::Url(_)) || disk.index.copies() <= MAX_COUNTED_COPIES;
            let receipt = match self.is_released() {
                true => Receipt::Elsewhere(self.marker),
                false => Receipt::Pending {
                    disk,
                    version,
                    sweep: is_counted.then_some((number, covered)),
                },
            };
            (number, receipt)
        })
    }

    pub fn unswept_until(&self, number: u64) -> Vec<Unswept> {
        let state = self.state.read();
        state
            .unswept
            .iter()
            .take_while(|purge| purge.number <= number)
            .cloned()
            .collect()
    }

    /// Counts a file that was stored at `position` for the first purge that covers it.
    pub fn credit(&self, position: u64, key: &Key, response: &HeaderMap) {
        let state = self.state.read();
        let mut later = state
            .unswept
            .iter()
            .filter(|unswept| unswept.number > position);
        if let Some(unswept) = later.find(|unswept| unswept.purge.covers(key, response)) {
            unswept.covered.fetch_add(1, Relaxed);
        }
    }

    /// Notes that a sweep has looked at every file that the purges up to `number` may cover.
    pub fn counted(&self, number: u64) {
        self.progress
            .send_modify(|progress| progress.counted = number);
    }

    /// Forgets the purges up to `number`, which no file is covered by any more.
    pub fn set_swept(&self, number: u64) {
        self.change(|state| {
            state.swept = number;
            state.unswept.retain(|purge| purge.number > number);
        });
    }

    pub fn has_site(&self, site: &str, sharing: u128) -> bool {
        self.state.read().sites.contains(&(site.into(), sharing))
    }

    pub fn set_sites(&self, sites: Vec<(Arc<str>, u128)>) {
        self.change(|state| state.sites = sites);
    }

    pub fn cursor(&self) -> Option<Vec<u8>> {
        self.state.read().cursor.clone()
    }

    pub fn followed(&self, cursor: Vec<u8>) {
        if self.is_held() || self.state.read().cursor.as_ref() != Some(&cursor) {
            self.change(|state| (state.cursor, state.is_held) = (Some(cursor), false));
        }
    }

    pub fn is_released(&self) -> bool {
        self.is_released.load(Relaxed)
    }

    /// Returns false if it had been released before.
    pub fn release(&self) -> bool {
        // With the lock, each purge is either in the last save or left to the successor.
        let _state = self.state.write();
        self.changes.0.try_send(()).ok();
        !self.is_released.swap(true, Relaxed)
    }

    /// Waits for a change, or for the time to try again. False once the store has been released.
    pub fn await_change(&self) -> bool {
        self.changes.1.recv_timeout(RETRY_EVERY).ok();
        !self.is_released()
    }

    /// Files may be written only once the ledger on the disk knows of this run.
    pub fn has_been_saved(&self) -> bool {
        self.progress.borrow().saved > 0
    }

    /// This includes a ledger that someone has deleted.
    pub fn is_unsaved(&self, directory: &Directory) -> bool {
        let saved = self.progress.borrow().saved;
        saved < self.state.read().version || directory.open_own(FILE).is_err()
    }

    pub fn save(&self, directory: &Directory) -> io::Result<()> {
        let _alone = self.saving.lock();
        if self.is_released() {
            Ok(())
        } else {
            self.write(directory)
        }
    }

    /// Saves a released ledger. Returns false if the file may lack a purge.
    pub fn save_last(&self, directory: &Directory) -> bool {
        let _alone = self.saving.lock();
        !self.is_unsaved(directory)
            || self.write(directory).is_ok()
            || self
                .state
                .read()
                .unswept
                .iter()
                .all(|purge| purge.number < self.run)
    }

    fn write(&self, directory: &Directory) -> io::Result<()> {
        let state = self.state.read();
        let (version, saved) = (
            state.version,
            Saved {
                format: FORMAT.into(),
                store: self.store,
                count: state.count,
                swept: state.swept,
                numbers: state.unswept.iter().map(|purge| purge.number).collect(),
                purges: state.unswept.iter().map(|unswept| &unswept.purge).collect(),
                sites: state.sites.clone(),
                cursor: state.cursor.clone(),
            },
        );
        drop(state);
        let outcome = directory.replace_own(FILE, &wire::encode(&saved));
        self.progress.send_modify(|progress| {
            progress.tried = version;
            progress.saved = if outcome.is_ok() {
                version
            } else {
                progress.saved
            };
        });
        outcome.inspect(|()| self.marker.saved(version))
    }

    async fn until(&self, limit: Duration, holds: impl Fn(&Progress) -> bool) {
        drop(timeout(limit, self.progress.subscribe().wait_for(holds)).await);
    }
}

/// What is left to do before a purge may be acknowledged.
pub enum Receipt {
    /// There is no disk, or nothing on it that the purge could cover.
    Needless,
    Pending {
        disk: &'static Disk,
        version: u64,
        /// The purge's number and its count of files, if the sweep is worth waiting for.
        sweep: Option<(u64, Arc<AtomicUsize>)>,
    },
    /// A successor has the store, and is to record the purge.
    Elsewhere(&'static Marker),
    /// The store could not be opened.
    Unrecorded(&'static Marker),
}

impl Receipt {
    /// Ends when the purge would outlast a crash. It `is_relayed` if the other process of an upgrade
    /// has confirmed it.
    pub async fn recorded(&self, is_relayed: bool) -> io::Result<()> {
        match *self {
            Self::Needless => Ok(()),
            Self::Elsewhere(_) if is_relayed => Ok(()),
            Self::Elsewhere(marker) | Self::Unrecorded(marker) => marker.set_for_good().await,
            Self::Pending {
                disk: Disk { ledger, .. },
                version,
                ..
            } => {
                ledger
                    .until(SAVE_TIMEOUT, |progress| progress.tried >= version)
                    .await;
                let is_saved = || ledger.progress.borrow().saved >= version;
                if !is_saved() {
                    ledger.marker.set(version).await?;
                    // The next save clears the marker, should the last one have ended meanwhile.
                    ledger.change(|_| ());
                }
                Ok(())
            }
        }
    }

    /// How many files the purge covered, as far as that is known soon.
    pub async fn covered(&self) -> usize {
        let Self::Pending {
            disk,
            sweep: Some((number, covered)),
            ..
        } = self
        else {
            return 0;
        };
        disk.ledger
            .until(COUNT_TIMEOUT, |progress| progress.counted >= *number)
            .await;
        covered.load(Relaxed)
    }
}
