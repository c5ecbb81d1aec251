//! The one thread that changes the files of copies. It takes its jobs in order, and sweeps between them.

use std::io::{self, ErrorKind, Write};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crossbeam_channel::Receiver;
use tokio::sync::oneshot;

use super::directory::{Name, SHARDS, Temporary, is_same_file};
use super::file::{replace_tail, tail_of};
use super::index::Record;
use super::sweep::Sweeper;
use super::{Disk, Event, OnPurged};
use crate::cache::Entry;

/// The most jobs between two steps of a sweep.
const BATCH: usize = 64;
const TICK: Duration = Duration::from_millis(100);

pub enum Job {
    /// Writes the copy that is queued under this name, which has this weight.
    Write(Name, u64),
    Remove(Name),
    Discard(Temporary),
    MakeRoom,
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

impl Files {
    fn make_room(&mut self) {
        let disk = self.disk;
        while disk.taken_bytes() > disk.limits.size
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
        let Some(queued) = disk.index.get(name).and_then(|record| record.queued) else {
            return;
        };
        // The ledger's own thread reports why it cannot be saved.
        let written = disk
            .ledger
            .has_been_saved()
            .then(|| self.write_file(name, &queued.0, queued.1));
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
    fn write_file(&self, name: Name, entry: &Entry, position: u64) -> io::Result<Option<u64>> {
        let Disk {
            directory, ledger, ..
        } = self.disk;
        let is_spare = self
            .disk
            .index
            .get(name)
            .is_some_and(|record| record.is_spare());
        let (tail, length) = (
            tail_of(entry, ledger.store, position, is_spare),
            entry.length(),
        );
        match entry
            .file
            .as_ref()
            .map(|body| (body, body.reservation.lock().take()))
        {
            None => {
                let temporary = Temporary::new();
                let mut file = directory.create(temporary)?;
                let written = file
                    .write_all(&entry.body)
                    .and_then(|()| file.write_all(&tail));
                written
                    .and_then(|()| directory.commit(temporary, name))
                    .inspect_err(|_| directory.discard(temporary))?;
            }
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
}
