//! The one thread that changes the files of copies. It takes its jobs in order, and sweeps between them.

use std::io::{self, ErrorKind, Write};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crossbeam_channel::Receiver;
use tokio::sync::oneshot;

use super::directory::{Name, SHARDS, Temporary, is_same_file};
use super::file::{Trailer, read_tail, replace_tail, tail_of};
use super::index::Record;
use super::sweep::Sweeper;
use super::{Disk, Event, OnPurged};
use crate::cache::Entry;

/// The most jobs between two steps of a sweep.
const BATCH: usize = 64;
/// When the file system is full, this much more is freed than is needed.
const SLACK_BYTES: u64 = 128 << 10;
const TICK: Duration = Duration::from_millis(100);

pub enum Job {
    /// Writes the copy that is queued under this name, which has this weight.
    Write(Name, u64),
    /// Adds the compressed variants of an entry, which has this weight, to its file.
    AddVariants(Arc<Entry>, u64),
    Remove(Name),
    Discard(Temporary),
    MakeRoom,
    /// The file system has no room for so many bytes, or for the ledger.
    Free(u64),
    /// Every copy from before the purge of this number is ahead of this job, so a sweep will meet it.
    Sweep(u64),
    Stop(oneshot::Sender<()>),
}

pub struct Worker {
    files: Files,
    sweeper: Sweeper,
}

/// Writes and removes files, and keeps the index in step.
pub struct Files {
    pub disk: &'static Disk,
    /// The shards that have changed since they were last synced.
    pub is_dirty: [bool; SHARDS],
    hand: Name,
}

impl Worker {
    pub fn new(disk: &'static Disk, on_purged: OnPurged) -> Self {
        Self {
            files: Files {
                disk,
                is_dirty: [false; SHARDS],
                hand: Name::default(),
            },
            sweeper: Sweeper::new(disk.ledger.position(), on_purged),
        }
    }

    pub fn run(mut self, queue: &Receiver<Job>) {
        let disk = self.files.disk;
        while !disk.ledger.is_released() {
            let pause = if self.sweeper.step(&mut self.files) {
                Duration::ZERO
            } else {
                TICK
            };
            let jobs = queue
                .recv_timeout(pause)
                .into_iter()
                .chain(queue.try_iter());
            for job in jobs.take(BATCH).take_while(|_| !disk.ledger.is_released()) {
                match job {
                    Job::Write(name, weight) => {
                        self.files.make_room();
                        self.files.write(name);
                        disk.queued_bytes.fetch_sub(weight, Relaxed);
                    }
                    Job::AddVariants(entry, weight) => {
                        let added = self
                            .files
                            .with_room(weight, |files| files.add_variants(&entry));
                        disk.health.note("write to", added);
                        disk.queued_bytes.fetch_sub(weight, Relaxed);
                    }
                    Job::Free(bytes) => self.files.free(bytes),
                    Job::Remove(name) if !disk.index.contains(name) => _ = self.files.remove(name),
                    Job::Remove(_) | Job::MakeRoom => {}
                    Job::Discard(temporary) => disk.directory.discard(temporary),
                    Job::Sweep(number) => self.sweeper.due = number,
                    Job::Stop(done) => return drop(done),
                }
            }
            self.files.make_room();
        }
    }
}

pub fn is_full(error: &io::Error) -> bool {
    matches!(
        error.kind(),
        ErrorKind::StorageFull | ErrorKind::QuotaExceeded
    )
}

impl Files {
    fn make_room(&mut self) {
        self.evict_to(self.disk.limits.size);
    }

    /// Makes room on a file system that has filled up before the store has reached its size.
    fn free(&mut self, bytes: u64) {
        self.evict_to(self.disk.taken_bytes().saturating_sub(bytes + SLACK_BYTES));
    }

    /// Tries a write of about `bytes` again, if it fails for want of room on the file system.
    fn with_room<T>(
        &mut self,
        bytes: u64,
        write: impl Fn(&mut Self) -> io::Result<T>,
    ) -> io::Result<T> {
        match write(self) {
            Err(error) if is_full(&error) => {
                self.disk.health.failed("write to", &error);
                self.free(bytes);
                write(self)
            }
            written => written,
        }
    }

    fn evict_to(&mut self, size: u64) {
        let disk = self.disk;
        while disk.taken_bytes() > size
            && !disk.ledger.is_released()
            && let Some(name) = disk.index.victim(&mut self.hand)
            && self.remove(name)
        {
            disk.health.count(Event::Evicted);
        }
    }

    /// Removes a file, and its record unless a newer copy is queued. Returns false if it failed.
    pub fn remove(&mut self, name: Name) -> bool {
        let Disk {
            directory,
            health,
            index,
            ..
        } = self.disk;
        let is_gone = health
            .note("remove a file from", directory.remove(name))
            .is_some();
        self.is_dirty[Name::shard_of(name.url)] = true;
        if !is_gone {
            index.note_stray(name);
        }
        index.update(name, |record| match record? {
            record if record.queued.is_some() => Some(record),
            record => (!is_gone).then_some(Record {
                is_removed: true,
                ..record
            }),
        });
        is_gone
    }

    fn write(&mut self, name: Name) {
        let disk = self.disk;
        let record = disk.index.get(name);
        let is_spare = record.as_ref().is_some_and(Record::is_spare);
        let Some(queued) = record.and_then(|record| record.queued) else {
            return;
        };
        let (entry, position) = &*queued;
        // The ledger's own thread reports why it cannot be saved.
        let written = disk.ledger.has_been_saved().then(|| {
            let write = |files: &mut Self| files.write_file(name, entry, *position, is_spare);
            // A large body's file is removed when naming it fails, so that cannot be tried again.
            match is_spare || entry.file.is_some() {
                true => write(self),
                false => self.with_room(entry.weight(), write),
            }
        });
        let size = written.and_then(|written| {
            disk.health.set_writable(written.is_ok());
            disk.health.note("write to", written)?
        });
        self.is_dirty[Name::shard_of(name.url)] = true;
        disk.index.update(name, |record| {
            let mut record = record?;
            if record
                .queued
                .take_if(|now| Arc::ptr_eq(now, &queued))
                .is_some()
            {
                (record.size, record.is_removed) = (size.unwrap_or(record.size), size.is_none());
            }
            Some(record)
        });
        match size {
            Some(_) => disk.health.count(Event::Written),
            None => _ = self.remove(name),
        }
    }

    /// Returns the file's size, or `None` for a renewed body whose file has left the store.
    fn write_file(
        &self,
        name: Name,
        entry: &Entry,
        position: u64,
        is_spare: bool,
    ) -> io::Result<Option<u64>> {
        let Disk {
            directory, ledger, ..
        } = self.disk;
        let (tail, length) = (
            tail_of(entry, ledger.store, position, is_spare),
            entry.length(),
        );
        match entry
            .file
            .as_ref()
            .map(|body| (body, body.reservation.lock().take()))
        {
            None => self.write_new(name, &entry.body, &tail)?,
            Some((body, Some(reservation))) => {
                replace_tail(&body.file, length, &tail)?;
                directory.commit(reservation.temporary, name)?;
            }
            Some((body, None)) => match directory.open_to_change(name) {
                Ok(file) if is_same_file(&file, &body.file) => replace_tail(&file, length, &tail)?,
                Err(error) if error.kind() != ErrorKind::NotFound => return Err(error),
                _ => return Ok(None),
            },
        }
        Ok(Some(length + tail.len() as u64))
    }

    /// The rest of the trailer stays as it is, so every purge that covered the file still does.
    fn add_variants(&mut self, entry: &Entry) -> io::Result<()> {
        let (disk, name) = (self.disk, Name::of(entry));
        let is_written = |record: Record| !record.is_removed && record.queued.is_none();
        if !disk.index.get(name).is_some_and(is_written) {
            return Ok(());
        }
        let (tail, size) = read_tail(&disk.directory.open(name)?)?;
        let trailer = Trailer::read(&tail, size, name)?;
        if !trailer.describes(entry) {
            return Ok(());
        }
        let tail = trailer.into_tail_with(&entry.encoded_variants);
        self.write_new(name, &entry.body, &tail)?;
        self.is_dirty[Name::shard_of(name.url)] = true;
        disk.index.update(name, |record| {
            let mut record = record?;
            if record.queued.is_none() {
                record.size = entry.length() + tail.len() as u64;
            }
            Some(record)
        });
        Ok(())
    }

    fn write_new(&self, name: Name, body: &[u8], tail: &[u8]) -> io::Result<()> {
        let (directory, temporary) = (&self.disk.directory, Temporary::new());
        let mut file = directory.create(temporary)?;
        let written = file.write_all(body).and_then(|()| file.write_all(tail));
        written
            .and_then(|()| directory.commit(temporary, name))
            .inspect_err(|_| directory.discard(temporary))
    }
}
