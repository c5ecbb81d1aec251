//! Private directories and files for what outlives the process.

use std::fs::{DirBuilder, File};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;

use tempfile::NamedTempFile;

/// Creates the directory if it is missing, accessible only to its owner.
pub fn make_state_dir(directory: &Path) -> io::Result<()> {
    let mut builder = DirBuilder::new();
    builder.recursive(true).mode(0o700).create(directory)
}

/// A file in `directory` that only its owner can read, and that is removed when it is dropped.
pub fn new_state_file(directory: &Path) -> io::Result<NamedTempFile> {
    make_state_dir(directory)?;
    NamedTempFile::new_in(directory)
}

/// Replaces a file whole. When this returns, the change outlasts a power cut.
pub fn replace_state_file(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let directory = path.parent().ok_or(ErrorKind::InvalidInput)?;
    let mut file = new_state_file(directory)?;
    file.write_all(bytes)?;
    file.as_file().sync_all()?;
    file.persist(path)?;
    File::open(directory)?.sync_all()
}
