//! The last resort for a purge that the disk cannot record: a file in `state_dir` that has the next
//! start empty the store.

use std::fs::{self, File, OpenOptions};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use parking_lot::Mutex;

use crate::cache::stable_digest;
use crate::state_dir::make_state_dir;

const TIMEOUT: Duration = Duration::from_secs(5);

pub struct Marker {
    path: Option<PathBuf>,
    /// While it is set, the version of the ledger that would make it needless.
    needed_until: Mutex<Option<u64>>,
}

/// The path of a file in `state_dir` that stands for `subject`.
pub(super) fn path_in(state_dir: &Path, subject: &[u8], extension: &str) -> PathBuf {
    let digest = stable_digest([subject]) as u64;
    state_dir.join(format!("disk-{digest:016x}.{extension}"))
}

impl Marker {
    pub fn new(state_dir: Option<&Path>, store: &Path) -> Self {
        let store = std::path::absolute(store).unwrap_or_else(|_| store.into());
        Self {
            path: state_dir
                .map(|directory| path_in(directory, store.as_os_str().as_bytes(), "void")),
            needed_until: Mutex::default(),
        }
    }

    /// Whether an earlier process has set it. It is then cleared once the ledger has been saved.
    pub(super) fn take_over(&self) -> bool {
        let is_set = self.path.as_ref().is_some_and(|path| path.exists());
        *self.needed_until.lock() = is_set.then_some(0);
        is_set
    }

    /// Sets it for a store whose ledger this process will never save.
    pub async fn set_for_good(&'static self) -> io::Result<()> {
        self.set(u64::MAX).await
    }

    pub(super) async fn set(&'static self, version: u64) -> io::Result<()> {
        let set = move || {
            let mut needed_until = self.needed_until.lock();
            let path = self
                .path
                .as_ref()
                .ok_or_else(|| io::Error::other("there is no `state_dir`"))?;
            if !path.exists() {
                let directory = path.parent().unwrap_or(path);
                make_state_dir(directory)?;
                OpenOptions::new()
                    .append(true)
                    .create(true)
                    .mode(0o600)
                    .open(path)?;
                File::open(directory)?.sync_all()?;
                log::warn!(
                    "the disk cache has missed a purge; until that is recorded, a restart empties it"
                );
            }
            *needed_until = needed_until.max(Some(version));
            Ok(())
        };
        tokio::time::timeout(TIMEOUT, tokio::task::spawn_blocking(set)).await??
    }

    /// Clears it, if the ledger has now been saved with every purge that it was set for.
    pub(super) fn saved(&self, version: u64) {
        let mut needed_until = self.needed_until.lock();
        if needed_until.take_if(|until| *until <= version).is_some() {
            drop(self.path.as_ref().map(fs::remove_file));
        }
    }
}
