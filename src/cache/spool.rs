//! A second copy of a large, much-used body in an anonymous file, from which the kernel can send
//! it without copying.

use std::fs::File;
use std::io::{self, Write};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use super::Entry;
use crate::coding::Coding;

/// Below this, copying costs less than a second system call.
const MIN_BYTES: usize = 128 << 10;
/// The hits that show a body to be worth twice its memory.
const HITS_BEFORE: usize = 8;
/// Each file takes a file descriptor, so their number is bounded.
const MAX_FILES: usize = 512;

static FILES: AtomicUsize = AtomicUsize::new(0);

#[derive(Debug, Default)]
pub struct Spool {
    hits: AtomicUsize,
    file: OnceLock<(Option<Coding>, Arc<File>, u64)>,
}

impl Spool {
    pub fn weight(&self) -> u64 {
        self.file.get().map_or(0, |(.., bytes)| *bytes)
    }
}

impl Drop for Spool {
    fn drop(&mut self) {
        FILES.fetch_sub(self.file.get().is_some().into(), Relaxed);
    }
}

impl Entry {
    pub fn spooled(&self, coding: Option<Coding>) -> Option<Arc<File>> {
        self.spool
            .file
            .get()
            .filter(|(own, ..)| *own == coding)
            .map(|(_, file, _)| Arc::clone(file))
    }

    /// Counts a hit of `bytes` that had no file. True for the one after which it should get one.
    pub fn earns_spool(&self, bytes: usize) -> bool {
        bytes >= MIN_BYTES
            && self.spool.hits.fetch_add(1, Relaxed) == HITS_BEFORE
            && FILES.load(Relaxed) < MAX_FILES
    }

    pub(super) fn make_spool(&self, coding: Option<Coding>) -> io::Result<()> {
        let body = self.encoded(coding).ok_or(io::ErrorKind::NotFound)?;
        let filled = |mut file: File| file.write_all(body).map(|()| file);
        // A disk's page cache has larger pages than a memfd, and the kernel pays by the page.
        let file = tempfile::tempfile().and_then(filled).or_else(|_| {
            filled(rustix::fs::memfd_create("foresail", rustix::fs::MemfdFlags::CLOEXEC)?.into())
        })?;
        let is_new = self
            .spool
            .file
            .set((coding, Arc::new(file), body.len() as u64))
            .is_ok();
        FILES.fetch_add(is_new.into(), Relaxed);
        Ok(())
    }
}
