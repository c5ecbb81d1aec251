//! Remembers in `state_dir` which store the proxy last ran with.
//!
//! Any other store has missed the purges of that run. That happens if a volume was not mounted, or
//! if `cache.disk` was changed or taken out for a while.

use std::fs;
use std::io;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use super::marker::path_in;
use crate::state_dir::replace_state_file;

const NO_STORE: &str = "none";

#[derive(Default)]
pub struct LastStore(Option<PathBuf>);

impl LastStore {
    /// Proxies may share a `state_dir` and even a configuration file, but no two have one `admin` address.
    pub fn new(state_dir: Option<&Path>, admin: SocketAddr) -> Self {
        let path = |state_dir| path_in(state_dir, admin.to_string().as_bytes(), "last");
        Self(state_dir.map(path))
    }

    /// Whether the last run had another store than this one, or none.
    pub(super) fn is_other_than(&self, store: u64) -> bool {
        self.read().is_some_and(|last| last != text(Some(store)))
    }

    /// Records this run's store. A proxy that has never had one needs no record.
    pub fn set(&self, store: Option<u64>) {
        if let Err(error) = self.write(store) {
            log::warn!("cannot note in `state_dir` which disk cache is in use: {error}");
        }
    }

    fn write(&self, store: Option<u64>) -> io::Result<()> {
        let wanted = text(store);
        let has_changed = self.read().map_or(store.is_some(), |last| last != wanted);
        match &self.0 {
            Some(path) if has_changed => replace_state_file(path, wanted.as_bytes()),
            _ => Ok(()),
        }
    }

    fn read(&self) -> Option<String> {
        let bytes = fs::read(self.0.as_ref()?).ok()?;
        Some(String::from_utf8_lossy(&bytes).into())
    }
}

fn text(store: Option<u64>) -> String {
    store.map_or(NO_STORE.into(), |store| format!("{store:016x}"))
}
