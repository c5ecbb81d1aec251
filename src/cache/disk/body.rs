//! A body that stays in its file: writing it as it arrives, and reading it a block at a time.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::task::spawn_blocking;
use tokio::time::timeout;

use super::directory::{Name, Temporary};
use super::file::{BLOCK_BYTES, damaged};
use super::worker::{Job, is_full};
use super::{Disk, READ_TIMEOUT};
use crate::coding::crc32;

/// Visitors wait while a block is written. So a disk loses the copy once it is [`MAX_WRITE_LAG`]
/// behind the pace of one block in this time, which is 5 MiB a second.
const WRITE_PACE: Duration = Duration::from_millis(50);
const MAX_WRITE_LAG: Duration = Duration::from_secs(1);
/// This many blocks of a request's ranges are checked before its response begins.
const PRECHECKED_BLOCKS: usize = 4;

/// The room that an arriving body takes. Its file is removed unless it has got a name by the end.
pub(super) struct Reservation {
    disk: &'static Disk,
    pub temporary: Temporary,
    bytes: u64,
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.disk.reserved_bytes.fetch_sub(self.bytes, Relaxed);
        self.disk.send(Job::Discard(self.temporary));
    }
}

pub struct BodyFile {
    pub(super) disk: &'static Disk,
    pub(super) file: Arc<File>,
    pub length: u64,
    pub(super) sums: Vec<u32>,
    /// Its name, if it was opened under one.
    pub(super) name: Option<Name>,
    /// Present until the worker gives the file its name.
    pub(super) reservation: Mutex<Option<Reservation>>,
}

impl std::fmt::Debug for BodyFile {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "a file of {} bytes", self.length)
    }
}

impl BodyFile {
    /// The bytes from `place` to the end of their block. A copy that fails here is removed.
    pub async fn read(self: &Arc<Self>, place: usize) -> io::Result<Bytes> {
        let body = Arc::clone(self);
        let read = move || body.read_block(place / BLOCK_BYTES);
        let block = read_aside(self.disk, self.name, read).await?;
        Ok(block.slice((place % BLOCK_BYTES).min(block.len())..))
    }

    /// Whether the first bytes of `ranges` are sound, and can be read in good time.
    pub async fn has_sound(self: &Arc<Self>, ranges: Vec<Range<usize>>) -> bool {
        let blocks =
            |range: Range<usize>| range.start / BLOCK_BYTES..range.end.div_ceil(BLOCK_BYTES);
        let mut wanted = BTreeSet::new();
        let blocks = ranges
            .into_iter()
            .flat_map(blocks)
            .filter(|block| wanted.insert(*block));
        let blocks: Vec<_> = blocks.take(PRECHECKED_BLOCKS).collect();
        let check = async {
            for block in blocks {
                self.read(block * BLOCK_BYTES).await?;
            }
            io::Result::Ok(())
        };
        let checked = timeout(READ_TIMEOUT, check).await;
        matches!(checked.inspect_err(|_| self.disk.timed_out()), Ok(Ok(())))
    }

    pub(super) fn read_block(&self, number: usize) -> io::Result<Bytes> {
        let sum = *self.sums.get(number).ok_or_else(damaged)?;
        let block = read_from(&self.file, number * BLOCK_BYTES, self.length as usize)?;
        (crc32(&block) == sum).then_some(block).ok_or_else(damaged)
    }
}

/// Reads for a response that may have begun, and so waits however long that takes.
async fn read_aside(
    disk: &Disk,
    name: Option<Name>,
    read: impl FnOnce() -> io::Result<Bytes> + Send + 'static,
) -> io::Result<Bytes> {
    let mut reading = spawn_blocking(read);
    let read = match timeout(READ_TIMEOUT, &mut reading).await {
        Ok(read) => read,
        Err(_) => {
            disk.timed_out();
            reading.await
        }
    };
    read?.inspect_err(|error| disk.give_up(name, error))
}

/// Reads at most one block's worth of the bytes from `start` to `end`.
fn read_from(file: &File, start: usize, end: usize) -> io::Result<Bytes> {
    let mut bytes = vec![0; end.saturating_sub(start).min(BLOCK_BYTES)];
    file.read_exact_at(&mut bytes, start as u64)?;
    Ok(bytes.into())
}

/// The start of an arriving body, which is in its file already.
#[derive(Clone)]
pub struct Spilled {
    disk: &'static Disk,
    file: Arc<File>,
    pub length: usize,
}

impl Spilled {
    pub async fn read(self, place: usize) -> io::Result<Bytes> {
        read_aside(self.disk, None, move || {
            read_from(&self.file, place, self.length)
        })
        .await
    }
}

/// Writes a body that is too large for memory.
pub struct Spill {
    reservation: Reservation,
    block: Vec<u8>,
    sums: Vec<u32>,
    written: Option<Spilled>,
    /// How far the writes are behind [`WRITE_PACE`].
    lag: Duration,
    /// It is for warming or a crawler, and so pushes nothing out of a full file system.
    is_spare: bool,
}

impl Spill {
    /// Returns `None` if the bodies that are arriving would fill the whole store, or the disk is in trouble.
    pub fn new(disk: &'static Disk, length: u64, is_spare: bool) -> Option<Self> {
        if disk.health.is_avoided() {
            return None;
        }
        let before = disk.reserved_bytes.fetch_add(length, Relaxed);
        let reservation = Reservation {
            disk,
            temporary: Temporary::new(),
            bytes: length,
        };
        disk.send(Job::MakeRoom);
        (before + length <= disk.limits.size).then(|| Self {
            reservation,
            block: Vec::new(),
            sums: Vec::new(),
            written: None,
            lag: Duration::ZERO,
            is_spare,
        })
    }

    /// Takes more of the body, and returns what has been written so far.
    pub async fn write(&mut self, mut data: &[u8]) -> io::Result<Option<Spilled>> {
        while !data.is_empty() {
            let (now, later) = data.split_at(data.len().min(BLOCK_BYTES - self.block.len()));
            self.block.extend_from_slice(now);
            data = later;
            let end = self.sums.len() * BLOCK_BYTES + self.block.len();
            if self.block.len() == BLOCK_BYTES || end as u64 == self.reservation.bytes {
                let (health, began) = (&self.reservation.disk.health, Instant::now());
                let written = timeout(MAX_WRITE_LAG.saturating_sub(self.lag), self.write_block());
                let written = written.await.inspect_err(|_| health.slow())?;
                self.lag = (self.lag + began.elapsed()).saturating_sub(WRITE_PACE);
                health.set_writable(written.is_ok());
                written.inspect_err(|error| self.failed(error))?;
            }
        }
        Ok(self.written.clone())
    }

    /// On a full file system this makes room for the next attempt, unless that takes much of the store.
    fn failed(&self, error: &io::Error) {
        let Reservation { disk, bytes, .. } = self.reservation;
        disk.health.failed("write to", error);
        if is_full(error) && !self.is_spare && bytes <= disk.index.bytes() / 2 {
            disk.send(Job::Free(bytes));
        }
    }

    async fn write_block(&mut self) -> io::Result<()> {
        let Reservation {
            disk, temporary, ..
        } = self.reservation;
        let (block, before) = (std::mem::take(&mut self.block), self.written.take());
        let write = spawn_blocking(move || {
            let Spilled { file, length, .. } = match before {
                Some(before) => before,
                None => Spilled {
                    disk,
                    file: Arc::new(disk.directory.create(temporary)?),
                    length: 0,
                },
            };
            file.write_all_at(&block, length as u64)?;
            io::Result::Ok((
                Spilled {
                    disk,
                    file,
                    length: length + block.len(),
                },
                crc32(&block),
            ))
        });
        let (written, sum) = write.await??;
        self.written = Some(written);
        self.sums.push(sum);
        Ok(())
    }

    /// Fails unless the whole body has been written.
    pub fn finish(self) -> io::Result<Arc<BodyFile>> {
        let Reservation {
            disk,
            bytes: length,
            ..
        } = self.reservation;
        let whole = self
            .written
            .filter(|written| written.length as u64 == length);
        Ok(Arc::new(BodyFile {
            disk,
            file: whole.ok_or(ErrorKind::UnexpectedEof)?.file,
            length,
            sums: self.sums,
            name: None,
            reservation: Mutex::new(Some(self.reservation)),
        }))
    }
}
