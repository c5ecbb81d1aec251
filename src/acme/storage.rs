//! The account and the certificates in `state_dir`, in a folder for each authority.

use std::fs::File;
use std::io::{ErrorKind, Read};
use std::path::{Path, PathBuf};

use anyhow::Context;
use url::Url;

use crate::cache::stable_digest;
use crate::state_dir::{new_state_file, replace_state_file};

const MAX_FILE_BYTES: u64 = 1 << 20;
pub const ACCOUNT: &str = "account.json";

#[derive(Clone, PartialEq)]
pub struct Storage(PathBuf);

impl Storage {
    /// A test authority's certificates must not outlast the change to a real one, so each has its own folder.
    pub fn new(state_dir: &Path, directory: &str) -> Self {
        let url = Url::parse(directory).ok();
        let host = url.as_ref().and_then(Url::host_str).unwrap_or_default();
        let digest = stable_digest([directory.as_bytes()]) as u32;
        Self(state_dir.join("acme").join(format!("{host}-{digest:08x}")))
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.join(name)
    }

    pub fn read(&self, name: &str) -> anyhow::Result<Option<Vec<u8>>> {
        let (path, mut bytes) = (self.path(name), Vec::new());
        match File::open(&path).and_then(|file| file.take(MAX_FILE_BYTES).read_to_end(&mut bytes)) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            read => read
                .map(|_| Some(bytes))
                .with_context(|| format!("cannot read {}", path.display())),
        }
    }

    /// Fails if nothing could be saved. A certificate that is lost at each restart would soon use up the authority's quota.
    pub fn check_writable(&self) -> anyhow::Result<()> {
        new_state_file(&self.0)
            .map(drop)
            .with_context(|| format!("cannot write in {}", self.0.display()))
    }

    /// Replaces a file whole. Only its owner can read it.
    pub fn write(&self, name: &str, bytes: &[u8]) -> anyhow::Result<()> {
        let path = self.path(name);
        replace_state_file(&path, bytes).with_context(|| format!("cannot write {}", path.display()))
    }
}
