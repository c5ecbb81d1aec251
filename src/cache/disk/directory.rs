//! The store's directory, its lock, and the names of its files. Every name is a hash or a random number.

use std::fs::{File, TryLockError};
use std::io::{self, ErrorKind, Write};
use std::ops::RangeInclusive;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use rustix::fs::{self, AtFlags, Dir, Mode, OFlags, ResolveFlags};
use rustix::io::Errno;

use crate::cache::key::format_id;
use crate::cache::{Entry, Format, stable_url};
use crate::state_dir::make_state_dir;
use crate::target::Target;

pub const SHARDS: usize = 256;
/// Files are written here, and then renamed.
const INCOMING: &str = "incoming";
/// Opening a pipe that someone left in place of a file must not wait.
const ALWAYS: OFlags = OFlags::CLOEXEC
    .union(OFlags::NOFOLLOW)
    .union(OFlags::NONBLOCK);

/// The copies of one site's path and query sort together, whatever their host.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Name {
    pub url: u64,
    copy: [u8; 16],
}

impl Name {
    pub fn new(url: u64, stable_id: u128, format: Option<Format>) -> Self {
        let copy = format_id(stable_id, format).to_be_bytes();
        Self { url, copy }
    }

    pub fn of(entry: &Entry) -> Self {
        let url = Self::url(&entry.key.site, &entry.key.target);
        Self::new(url, entry.stable_id, entry.format)
    }

    pub fn url(site: &str, target: &Target) -> u64 {
        stable_url(site, None, target) as u64
    }

    pub fn all_of(url: u64) -> RangeInclusive<Self> {
        Self { url, copy: [0; 16] }..=Self {
            url,
            copy: [0xff; 16],
        }
    }

    pub fn shard_of(url: u64) -> usize {
        (url >> 56) as usize
    }

    fn parse(text: &str) -> Option<Self> {
        let (url, copy) = text.split_at_checked(16).filter(|_| text.len() == 48)?;
        Some(Self {
            url: u64::from_str_radix(url, 16).ok()?,
            copy: u128::from_str_radix(copy, 16).ok()?.to_be_bytes(),
        })
    }

    fn path(self) -> String {
        let (mut text, url) = (vec![b'/'; 51], self.url.to_be_bytes());
        // Every hit needs this, and `format!` is slow. The lengths always fit.
        for (bytes, place) in [(&url[..1], 0..2), (&url, 3..19), (&self.copy, 19..51)] {
            hex::encode_to_slice(bytes, &mut text[place]).ok();
        }
        String::from_utf8(text).unwrap_or_default()
    }
}

/// A file that has no name in the store yet.
#[derive(Clone, Copy, Debug)]
pub struct Temporary(u64);

impl Temporary {
    pub fn new() -> Self {
        Self(fastrand::u64(..))
    }

    fn path(self) -> String {
        format!("{INCOMING}/{:016x}", self.0)
    }
}

/// Everything goes through the one descriptor, which also holds the lock.
pub struct Directory(File);

impl Directory {
    /// Creates the directory if it is missing. It fails with `ResourceBusy` if another process has it,
    /// unless that process has handed it over as `inherited`.
    pub fn lock(path: &Path, inherited: Option<File>) -> io::Result<Self> {
        if path.is_file() {
            return Err(ErrorKind::NotADirectory.into());
        }
        make_state_dir(path)?;
        let opened = File::open(path)?;
        let file = inherited
            .filter(|theirs| is_same_file(theirs, &opened))
            .unwrap_or(opened);
        match file.try_lock() {
            Ok(()) => Ok(Self(file)),
            Err(TryLockError::WouldBlock) => Err(ErrorKind::ResourceBusy.into()),
            Err(TryLockError::Error(error)) => Err(error),
        }
    }

    fn open_path(&self, path: &str, flags: OFlags) -> io::Result<File> {
        Ok(fs::openat(&self.0, path, flags | ALWAYS, Mode::RUSR | Mode::WUSR)?.into())
    }

    pub(super) fn open(&self, name: Name) -> io::Result<File> {
        self.open_path(&name.path(), OFlags::RDONLY)
    }

    /// Fails unless the kernel can do it without reading the disk.
    pub(super) fn open_at_once(&self, name: Name) -> io::Result<File> {
        let flags = OFlags::RDONLY | OFlags::NOATIME | ALWAYS;
        Ok(fs::openat2(
            &self.0,
            name.path(),
            flags,
            Mode::empty(),
            ResolveFlags::CACHED,
        )?
        .into())
    }

    pub(super) fn open_to_change(&self, name: Name) -> io::Result<File> {
        self.open_path(&name.path(), OFlags::RDWR)
    }

    /// Tries again, if it fails for want of the folder that `path` is in.
    fn in_folder<T>(&self, path: &str, act: impl Fn() -> io::Result<T>) -> io::Result<T> {
        match (act(), path.split_once('/')) {
            (Err(error), Some((folder, _))) if error.kind() == ErrorKind::NotFound => {
                match fs::mkdirat(&self.0, folder, Mode::RWXU) {
                    Ok(()) | Err(Errno::EXIST) => act(),
                    Err(error) => Err(error.into()),
                }
            }
            (outcome, _) => outcome,
        }
    }

    pub(super) fn create(&self, temporary: Temporary) -> io::Result<File> {
        let path = temporary.path();
        self.in_folder(&path, || {
            self.open_path(&path, OFlags::RDWR | OFlags::CREATE | OFlags::EXCL)
        })
    }

    fn rename(&self, temporary: Temporary, path: &str) -> io::Result<()> {
        self.in_folder(path, || {
            Ok(fs::renameat(&self.0, temporary.path(), &self.0, path)?)
        })
    }

    pub(super) fn commit(&self, temporary: Temporary, name: Name) -> io::Result<()> {
        self.rename(temporary, &name.path())
    }

    fn unlink(&self, path: &str) -> io::Result<()> {
        match fs::unlinkat(&self.0, path, AtFlags::empty()) {
            Ok(()) | Err(Errno::NOENT | Errno::NOTDIR) => Ok(()),
            Err(error) => Err(error.into()),
        }
    }

    pub(super) fn remove(&self, name: Name) -> io::Result<()> {
        self.unlink(&name.path())
    }

    pub(super) fn discard(&self, temporary: Temporary) {
        drop(self.unlink(&temporary.path()));
    }

    /// Removes what an earlier process left half written.
    pub(super) fn discard_all(&self) -> io::Result<()> {
        let parse = |text: &str| u64::from_str_radix(text, 16).ok().map(Temporary);
        let left = self.list_folder(INCOMING, parse)?;
        left.into_iter()
            .try_for_each(|left| self.unlink(&left.path()))
    }

    /// Files with other names are not the store's, and are left alone.
    pub(super) fn list(&self, shard: usize) -> io::Result<Vec<Name>> {
        let parse = |text: &str| Name::parse(text).filter(|name| Name::shard_of(name.url) == shard);
        self.list_folder(&format!("{shard:02x}"), parse)
    }

    fn list_folder<T>(
        &self,
        folder: &str,
        parse: impl Fn(&str) -> Option<T>,
    ) -> io::Result<Vec<T>> {
        let folder = match self.open_path(folder, OFlags::RDONLY | OFlags::DIRECTORY) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
            folder => folder?,
        };
        let mut found = Vec::new();
        for entry in Dir::new(folder)? {
            found.extend(entry?.file_name().to_str().ok().and_then(&parse));
        }
        Ok(found)
    }

    /// Makes the removals in a shard outlast a power cut.
    pub(super) fn sync(&self, shard: usize) -> io::Result<()> {
        match self.open_path(&format!("{shard:02x}"), OFlags::RDONLY) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            folder => folder?.sync_all(),
        }
    }

    /// Opens one of the store's own files, which stand at its top.
    pub(super) fn open_own(&self, name: &str) -> io::Result<File> {
        self.open_path(name, OFlags::RDONLY)
    }

    /// Replaces such a file whole. When this returns, the change outlasts a power cut.
    pub(super) fn replace_own(&self, name: &str, bytes: &[u8]) -> io::Result<()> {
        let temporary = Temporary::new();
        let mut file = self.create(temporary)?;
        let written = file.write_all(bytes).and_then(|()| file.sync_all());
        written
            .and_then(|()| self.rename(temporary, name))
            .inspect_err(|_| self.discard(temporary))?;
        self.0.sync_all()
    }

    pub fn try_clone(&self) -> io::Result<Self> {
        self.0.try_clone().map(Self)
    }
}

impl AsFd for Directory {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

pub fn is_same_file(a: &File, b: &File) -> bool {
    let [a, b] = [a, b].map(|file| file.metadata().ok().map(|found| (found.dev(), found.ino())));
    a.is_some() && a == b
}
