//! One site's model on disk: its name, its lock, and reading and replacing it safely.

use std::fs::{self, File, Metadata, OpenOptions, TryLockError};
use std::hash::Hasher;
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, fchown};
use std::path::{Path, PathBuf};
use std::thread;
use std::time::{Duration, Instant};

use siphasher::sip::SipHasher24;

use super::format::{self, MAX_BYTES, Unknown, Unreadable};
use crate::config::{Site, printable};
use crate::model::snapshot::Snapshot;
use crate::state_dir::make_state_dir;

const LOCK_POLL: Duration = Duration::from_millis(20);

/// Differs once the file has been replaced.
type Stamp = (u64, u64, i64, i64);

fn stamp(file: &Metadata) -> Stamp {
    (file.ino(), file.len(), file.mtime(), file.mtime_nsec())
}

pub struct ModelFile {
    site: Site,
    directory: PathBuf,
    path: PathBuf,
    /// The stamp of the file as last read or written.
    known: Option<Stamp>,
    /// The stamp of an unreadable file, which is not read again without the lock.
    rejected: Option<Stamp>,
    unknown_sections: Unknown,
}

/// The right to replace the file. The system releases it if the process dies.
pub struct Lock {
    _file: File,
}

/// The site's name made safe, and a hash to keep similar names apart. A site with neither name nor
/// hosts is identified by its backends.
pub fn file_name(site: &Site) -> String {
    let mut identity = vec![site.name.clone()];
    if site.name == "default" && site.hosts.is_empty() {
        identity.extend(site.backends.iter().map(|backend| backend.url.to_string()));
        identity[1..].sort();
    }
    let mut hash = SipHasher24::new();
    hash.write(identity.join("\n").as_bytes());
    let plain = |c: char| if c.is_ascii_alphanumeric() { c } else { '_' };
    let readable: String = site.name.chars().take(48).map(plain).collect();
    format!("{readable}-{:016x}.model", hash.finish())
}

impl ModelFile {
    pub fn new(directory: &Path, site: &Site) -> Self {
        Self {
            site: site.clone(),
            directory: directory.into(),
            path: directory.join(file_name(site)),
            known: None,
            rejected: None,
            unknown_sections: Unknown::new(),
        }
    }

    pub fn name(&self) -> String {
        printable(&self.path.to_string_lossy()).to_string()
    }

    pub fn lock(&self, timeout: Duration) -> io::Result<Lock> {
        make_state_dir(&self.directory)?;
        let path = self.path.with_extension("lock");
        let file = match self.create(&path) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                OpenOptions::new().read(true).write(true).open(&path)?
            }
            created => created?,
        };
        let deadline = Instant::now() + timeout;
        loop {
            match file.try_lock() {
                Ok(()) => return Ok(Lock { _file: file }),
                Err(TryLockError::Error(error)) => return Err(error),
                Err(_) if Instant::now() < deadline => thread::sleep(LOCK_POLL),
                Err(_) => return Err(io::Error::other("another process holds its lock")),
            }
        }
    }

    /// Reads the file if another process has replaced it. An unreadable file is set aside if the
    /// lock is held, and is an `InvalidData` error otherwise.
    pub fn read_if_changed(&mut self, lock: Option<&Lock>) -> io::Result<Option<Snapshot>> {
        let found = match fs::metadata(&self.path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            found => found?,
        };
        let current = Some(stamp(&found));
        if self.known == current || (self.rejected == current && lock.is_none()) {
            return Ok(None);
        }
        // Opening a pipe would wait for ever.
        let decoded = if found.is_file() {
            let mut bytes = Vec::new();
            let mut file = File::open(&self.path)?.take(MAX_BYTES as u64 + 1);
            file.read_to_end(&mut bytes)?;
            format::from_bytes(&bytes)
        } else {
            Err(Unreadable::Damaged("it is not a file"))
        };
        match (decoded, lock) {
            (Ok((snapshot, unknown)), _) => {
                (self.known, self.unknown_sections) = (current, unknown);
                Ok(Some(snapshot))
            }
            (Err(fault), Some(_)) => self.set_aside(&fault).map(|()| None),
            (Err(fault), None) => {
                self.rejected = current;
                Err(io::Error::new(ErrorKind::InvalidData, fault))
            }
        }
    }

    /// What [`format::to_bytes`] needs to encode a model for this file.
    pub fn context(&self) -> (Site, Unknown) {
        (self.site.clone(), self.unknown_sections.clone())
    }

    /// The old copy stays until the new one is on the disk.
    pub fn replace(&mut self, bytes: &[u8], _: &Lock) -> io::Result<()> {
        if bytes.len() > MAX_BYTES {
            return Err(io::Error::other("the model is larger than a file may be"));
        }
        // A fixed name keeps crashes from leaving many temporary files.
        let new = self.path.with_extension("new");
        let _ = fs::remove_file(&new);
        let mut file = self.create(&new)?;
        if let Err(error) = file.write_all(bytes).and_then(|()| file.sync_all()) {
            let _ = fs::remove_file(&new);
            return Err(error);
        }
        fs::rename(&new, &self.path)?;
        self.known = Some(stamp(&file.metadata()?));
        File::open(&self.directory)?.sync_all()
    }

    fn create(&self, path: &Path) -> io::Result<File> {
        let mut options = OpenOptions::new();
        options.write(true).create_new(true).mode(0o600);
        let file = options.open(path)?;
        // Lets the proxy's user read what `sudo foresail train` wrote. Only root can do this.
        let directory = fs::metadata(&self.directory)?;
        if directory.uid() != file.metadata()?.uid() {
            let _ = fchown(&file, Some(directory.uid()), Some(directory.gid()));
        }
        Ok(file)
    }

    fn set_aside(&self, fault: &Unreadable) -> io::Result<()> {
        let reason = match fault {
            Unreadable::Damaged(_) => "damaged",
            Unreadable::Newer(_) => "newer",
        };
        let mut names = (1..=u16::MAX).map(|n| self.path.with_extension(format!("{reason}-{n}")));
        let free = names.find(|name| name.symlink_metadata().is_err());
        let free = free.ok_or_else(|| io::Error::other("too many files were set aside"))?;
        fs::rename(&self.path, &free)?;
        let (name, free) = (self.name(), free.to_string_lossy());
        log::warn!("{name} {fault}; it is set aside as {}", printable(&free));
        Ok(())
    }
}
