//! Goes through the files a few at a time, to remove what purges cover. The first sweep also
//! loads the index.

use std::collections::{BTreeSet, HashMap};
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::directory::{Name, SHARDS};
use super::file::{Trailer, read_tail, replace_tail};
use super::index::Record;
use super::ledger::{Unswept, Verdict};
use super::worker::Files;
use super::{Disk, OnPurged};
use crate::cache::Scope;
use crate::target::Target;
use crate::time::Timestamp;

const FILES_PER_STEP: usize = 128;
/// After a long sweep the disk rests this many times as long, so that many purges share the next.
const REST_FACTOR: u32 = 3;
const SHORT_SWEEP: Duration = Duration::from_millis(250);
const REST_AFTER_FAILURE: Duration = Duration::from_secs(10);

pub struct Sweeper {
    /// The number of the last purge that may be swept.
    pub due: u64,
    is_loaded: bool,
    sweep: Option<Sweep>,
    rests_until: Instant,
    on_purged: OnPurged,
}

struct Sweep {
    /// The ledger's mark as the sweep began, and the one that it will set.
    from: u64,
    until: u64,
    /// The URLs to look at, if the purges name nothing else.
    urls: Option<BTreeSet<u64>>,
    unlisted: Vec<usize>,
    unsynced: Vec<usize>,
    /// The shard under way, and what is left of its files.
    current: Option<(usize, Vec<Name>)>,
    /// The ids and targets of the copies found purged in this step, by site.
    found: HashMap<Arc<str>, Vec<(u64, Target)>>,
    has_failed: bool,
    began: Instant,
}

impl Sweeper {
    pub fn new(due: u64, on_purged: OnPurged) -> Self {
        Self {
            due,
            is_loaded: false,
            sweep: None,
            rests_until: Instant::now(),
            on_purged,
        }
    }

    /// Returns false if there was nothing to do.
    pub fn step(&mut self, files: &mut Files) -> bool {
        let disk = files.disk;
        let is_due = || self.due > disk.ledger.swept() && Instant::now() >= self.rests_until;
        let begin = || is_due().then(|| Sweep::new(disk, self.due, !self.is_loaded));
        let Some(mut sweep) = self.sweep.take().or_else(begin) else {
            return false;
        };
        let goes_on = sweep.step(files);
        sweep
            .found
            .drain()
            .for_each(|(site, copies)| (self.on_purged)(&site, copies));
        if goes_on {
            self.sweep = Some(sweep);
            return true;
        }
        let took = sweep.began.elapsed();
        let rest = match took {
            _ if sweep.has_failed => REST_AFTER_FAILURE.max(REST_FACTOR * took),
            took if took > SHORT_SWEEP && self.is_loaded && sweep.urls.is_none() => {
                REST_FACTOR * took
            }
            _ => Duration::ZERO,
        };
        self.rests_until = Instant::now() + rest;
        if !sweep.has_failed {
            disk.ledger.set_swept(sweep.until);
            if !std::mem::replace(&mut self.is_loaded, true) {
                log::info!(
                    "the disk cache is loaded, with {} copies",
                    disk.index.copies()
                );
            }
        }
        true
    }
}

impl Sweep {
    fn new(disk: &Disk, until: u64, is_whole: bool) -> Self {
        let purges = disk.ledger.unswept_until(until);
        let urls = purges
            .iter()
            .map(|Unswept { purge, .. }| match &purge.scope {
                Scope::Url(target) => Some(Name::url(&purge.site, target)),
                _ => None,
            });
        let urls = urls.collect::<Option<BTreeSet<_>>>().filter(|_| !is_whole);
        let mut shards: Vec<usize> = match &urls {
            Some(urls) => urls.iter().map(|url| Name::shard_of(*url)).collect(),
            None => (0..SHARDS).collect(),
        };
        shards.dedup();
        Self {
            from: disk.ledger.swept(),
            until,
            urls,
            unlisted: shards.clone(),
            unsynced: shards,
            current: None,
            found: HashMap::new(),
            has_failed: false,
            began: Instant::now(),
        }
    }

    /// Returns false once the sweep is over.
    fn step(&mut self, files: &mut Files) -> bool {
        let Disk {
            directory,
            health,
            index,
            ledger,
            ..
        } = files.disk;
        if let Some((shard, mut names)) = self.current.take() {
            for name in names.split_off(names.len().saturating_sub(FILES_PER_STEP)) {
                self.visit(files, name);
            }
            match names.is_empty() {
                true if self.urls.is_none() => index.set_loaded(shard),
                true => {}
                false => self.current = Some((shard, names)),
            }
        } else if let Some(shard) = self.unlisted.pop() {
            let listed = health.note("read", directory.list(shard));
            self.has_failed |= listed.is_none();
            self.current = listed.map(|mut names| {
                names.retain(|name| {
                    self.urls
                        .as_ref()
                        .is_none_or(|urls| urls.contains(&name.url))
                });
                (shard, names)
            });
        } else {
            ledger.counted(self.until);
            let Some(shard) = self.unsynced.pop() else {
                return false;
            };
            if files.is_dirty[shard] {
                files.is_dirty[shard] = health.note("write to", directory.sync(shard)).is_none();
                self.has_failed |= files.is_dirty[shard];
            }
        }
        true
    }

    fn visit(&mut self, files: &mut Files, name: Name) {
        let disk = files.disk;
        let is_kept = self.inspect(disk, name).unwrap_or_else(|error| {
            disk.give_up(None, &error);
            false
        });
        if !is_kept {
            self.has_failed |= !files.remove(name);
        }
    }

    /// Returns whether the file stays. It then has a record, and shows any soft purge.
    fn inspect(&mut self, disk: &Disk, name: Name) -> io::Result<bool> {
        let (tail, mut size) = read_tail(&disk.directory.open(name)?)?;
        let mut trailer = Trailer::read(&tail, size, name)?;
        if trailer.store != disk.ledger.store || disk.ledger.is_of_later_run(trailer.position) {
            return Ok(false);
        }
        let (key, position) = (trailer.key(), trailer.position.max(self.from));
        if Name::url(&key.site, &key.target) != name.url {
            return Err(ErrorKind::InvalidData.into());
        }
        let headers = &trailer.head()?.headers;
        let verdict = disk.ledger.verdict(position, &key, headers);
        if verdict != Verdict::Good {
            disk.ledger.credit(position, &key, headers);
        }
        let expires = verdict == Verdict::Expired && trailer.expired.is_none();
        // The learner must not take a newer copy, which is queued, for the one that is purged.
        let is_replaced = || {
            disk.index
                .get(name)
                .is_some_and(|record| record.queued.is_some())
        };
        if (expires || verdict == Verdict::Purged) && !is_replaced() {
            self.found
                .entry(key.site)
                .or_default()
                .push((trailer.id as u64, key.target));
        }
        if verdict == Verdict::Purged {
            return Ok(false);
        } else if expires {
            trailer.expired = Some(Timestamp::now().micros());
            let (file, tail) = (disk.directory.open_to_change(name)?, trailer.to_tail());
            replace_tail(&file, trailer.start(), &tail)?;
            file.sync_data()?;
            size = trailer.start() + tail.len() as u64;
        }
        disk.index.update(name, |known| match known {
            Some(known) if known.queued.is_some() => Some(known),
            Some(known) => Some(Record {
                size,
                fresh_until: trailer.fresh_until(),
                ..known
            }),
            None => Some(Record::found(&trailer, size)),
        });
        Ok(true)
    }
}
