//! From a path as the file has it to one that can be opened.

use std::path::{Path, PathBuf};
use std::{fs, io};

use anyhow::Context;

use super::Config;
use crate::state_dir::make_state_dir;

/// `~` is the home directory, and any other relative path begins at the file's `directory`.
pub fn resolve(directory: &Path, path: &Path) -> PathBuf {
    let beside = directory.join(path);
    match (path.strip_prefix("~"), std::env::home_dir()) {
        // Some configurations have their files in a directory that is really named `~`.
        (Ok(rest), Some(home)) if !beside.is_file() || home.join(rest).exists() => home.join(rest),
        _ => beside,
    }
}

impl Config {
    /// Brings over what was saved under a directory named `~`, which is how the first release read `state_dir: ~/…`.
    pub fn carry_state_over(&self) -> anyhow::Result<()> {
        let (Some(from), Some(to)) = (&self.stray_state_dir, &self.state_dir) else {
            return Ok(());
        };
        let failed = || {
            format!(
                "cannot move the files in {} to {}",
                from.display(),
                to.display()
            )
        };
        for name in move_files(from, to).with_context(failed)? {
            log::info!(
                "moved {} from {} to {}",
                name.display(),
                from.display(),
                to.display()
            );
        }
        Ok(())
    }
}

/// A file whose name is taken stays where it is.
fn move_files(from: &Path, to: &Path) -> io::Result<Vec<std::ffi::OsString>> {
    make_state_dir(to)?;
    let mut moved = Vec::new();
    for entry in fs::read_dir(from)? {
        let entry = entry?;
        let place = to.join(entry.file_name());
        if entry.file_type()?.is_file() && !place.exists() {
            // The two may be on different file systems, and half a model must never be found.
            let copy = tempfile::NamedTempFile::new_in(to)?;
            fs::copy(entry.path(), &copy)?;
            copy.as_file().sync_all()?;
            copy.persist(place)?;
            fs::remove_file(entry.path())?;
            moved.push(entry.file_name());
        }
    }
    Ok(moved)
}
