//! Finds a request's copy and reads it, either on a thread that may block or without blocking.

use std::fs::File;
use std::io::{self, ErrorKind, IoSliceMut};
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use bytes::Bytes;
use http::HeaderMap;
use http::header::{CONTENT_ENCODING, RANGE};
use pingora::http::ResponseHeader;
use rustix::io::ReadWriteFlags;

use super::directory::Name;
use super::file::{BLOCK_BYTES, Trailer, read_tail};
use super::index::{Choice, Record};
use super::ledger::Verdict;
use super::{BodyFile, Disk, Event};
use crate::cache::entry::Content;
use crate::cache::{Audience, Entry, Key, Timing, Vary};
use crate::observation::CopyInfo;
use crate::target::Target;
use crate::time::Timestamp;

/// An earlier run's body up to this size is checked whole before it is first sent from its file, so that damage
/// makes it a miss. Otherwise damage cuts the response short.
const MAX_PRECHECKED_BYTES: u64 = 64 << 20;

pub struct Wanted<'a> {
    pub key: &'a Key,
    pub request: &'a HeaderMap,
    pub audience: Audience,
    pub asker: Asker,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Asker {
    /// Only a person's request counts as a use.
    Person,
    Crawler,
    Foresail,
}

pub struct Recalled {
    pub copy: Held,
    /// When a soft purge expired it.
    pub expired: Option<Timestamp>,
    pub is_waiting: bool,
    /// The most bytes that the disk read and wrote between any two of the copy's last three uses.
    pub reuse_distance: u64,
}

#[expect(
    clippy::large_enum_variant,
    reason = "boxing would cost every disk hit an allocation"
)]
pub enum Held {
    Written(StoredCopy),
    /// It is still in the queue.
    Queued(Arc<Entry>),
}

/// A copy from a file. The reader checks it as if the origin had just sent it.
pub struct StoredCopy {
    pub id: u128,
    pub vary: Vary,
    pub head: ResponseHeader,
    pub timing: Timing,
    pub(in crate::cache) content: Content,
}

/// What `explain` and sitemaps need to know of a copy.
pub struct Listed {
    pub key: Key,
    pub id: u128,
    pub status: u16,
    pub length: u64,
    pub timing: Timing,
    pub fresh_until: Timestamp,
    pub is_waiting: bool,
    pub vary: Vary,
}

impl Disk {
    /// What the index alone knows of an anonymous request's copy.
    pub fn info(&self, key: &Key, request: &HeaderMap) -> Option<CopyInfo> {
        let url = Name::url(&key.site, &key.target);
        let choice = self.index.choose(url, key, request, Audience::Anonymous)?;
        choice
            .record
            .info(choice.stable_id)
            .filter(|_| !self.ledger.is_held())
    }

    /// Reads only what the kernel has in memory, and otherwise fails with `WouldBlock`. Without
    /// `reads_files`, it finds only a copy that is still queued.
    pub(in crate::cache) fn read_at_once(
        &self,
        wanted: &Wanted,
        reads_files: bool,
    ) -> io::Result<Option<Recalled>> {
        let (url, swept) = (
            Name::url(&wanted.key.site, &wanted.key.target),
            self.ledger.swept(),
        );
        let is_loaded = self.index.is_loaded(url);
        let read = |choice: Choice| {
            if choice.record.queued.is_some() {
                return Some(self.recall_queued(wanted, &choice));
            }
            let size = Some(choice.record.size)
                .filter(|size| reads_files && *size <= BLOCK_BYTES as u64)?;
            let (file, mut bytes) = (
                self.directory.open_at_once(choice.name).ok()?,
                vec![0; size as usize + 1],
            );
            let read = rustix::io::preadv2(
                file,
                &mut [IoSliceMut::new(&mut bytes)],
                0,
                ReadWriteFlags::NOWAIT,
            );
            // A file of another size has just been replaced, or is only partly in memory.
            (read == Ok(size as usize)).then(|| bytes.pop())?;
            let bytes = Bytes::from(bytes);
            let trailer = Trailer::read(&bytes, size, choice.name).ok()?;
            let body = |trailer: &Trailer| checked(bytes.clone(), trailer, &bytes);
            self.recall(wanted, &choice, swept, &trailer, body).ok()
        };
        match self
            .index
            .choose(url, wanted.key, wanted.request, wanted.audience)
        {
            Some(choice) => read(choice).ok_or_else(|| ErrorKind::WouldBlock.into()),
            None if is_loaded => Ok(None),
            None => Err(ErrorKind::WouldBlock.into()),
        }
    }

    /// A body stays in its file if it is over `max_in_memory`, or if that spares reading or memory
    /// and it needs no decoding. Whatever goes wrong makes a miss.
    pub(in crate::cache) fn read(
        &'static self,
        wanted: &Wanted,
        max_in_memory: u64,
        has_memory: bool,
    ) -> Option<Recalled> {
        let (url, swept) = (
            Name::url(&wanted.key.site, &wanted.key.target),
            self.ledger.swept(),
        );
        self.load(url);
        let choice = self
            .index
            .choose(url, wanted.key, wanted.request, wanted.audience)?;
        if choice.record.queued.is_some() {
            return self.recall_queued(wanted, &choice);
        }
        if choice.record.size > max_in_memory && self.health.is_avoided() {
            // The origin's answer will not be kept, and this older one must not follow it.
            self.discard(choice.name);
            return None;
        }
        let has_range = wanted.request.contains_key(RANGE);
        let read = || {
            let file = self.directory.open(choice.name)?;
            let (tail, size) = read_tail(&file)?;
            let trailer = Trailer::read(&tail, size, choice.name)?;
            let is_long = trailer.length > BLOCK_BYTES as u64;
            let is_plain = is_long && !trailer.head()?.headers.contains_key(CONTENT_ENCODING);
            let stays = trailer.length > max_in_memory || (is_plain && (has_range || !has_memory));
            if is_long && !stays && !has_memory {
                return Ok(None);
            }
            self.recall(wanted, &choice, swept, &trailer, |trailer| match stays {
                true => Ok(Content {
                    file: Some(self.leave_in(file, &choice, trailer, has_range)?),
                    format: trailer.format,
                    links: trailer.links(&tail),
                    ..Content::default()
                }),
                false => {
                    let mut body = vec![0; trailer.start() as usize];
                    file.read_exact_at(&mut body, 0)?;
                    checked(body.into(), trailer, &tail)
                }
            })
        };
        read()
            .inspect_err(|error| self.give_up(Some(choice.name), error))
            .ok()?
    }

    fn leave_in(
        &'static self,
        file: File,
        choice: &Choice,
        trailer: &Trailer,
        has_range: bool,
    ) -> io::Result<Arc<BodyFile>> {
        let body = BodyFile {
            disk: self,
            file: Arc::new(file),
            length: trailer.length,
            sums: trailer.sums.clone(),
            name: Some(choice.name),
            reservation: Default::default(),
        };
        if !(choice.record.is_checked || has_range) && body.length <= MAX_PRECHECKED_BYTES {
            (0..body.sums.len()).try_for_each(|block| body.read_block(block).map(drop))?;
            self.index.update(choice.name, |record| {
                Some(Record {
                    is_checked: true,
                    ..record?
                })
            });
        }
        Ok(Arc::new(body))
    }

    /// `swept` is the ledger's mark from before the file was opened.
    fn recall(
        &self,
        wanted: &Wanted,
        choice: &Choice,
        swept: u64,
        trailer: &Trailer,
        body: impl FnOnce(&Trailer) -> io::Result<Content>,
    ) -> io::Result<Option<Recalled>> {
        let head = trailer.head()?;
        let Some(expired) = self.admit(trailer, swept, wanted.key, &head) else {
            return Ok(None);
        };
        let content = body(trailer)?;
        let copy = StoredCopy {
            id: trailer.id,
            vary: trailer.vary(),
            head,
            timing: trailer.timing(),
            content,
        };
        Ok(Some(self.recalled(
            wanted,
            choice,
            Held::Written(copy),
            expired,
        )))
    }

    /// `None` if the copy may not be used, and otherwise when a soft purge expired it.
    fn admit(
        &self,
        trailer: &Trailer,
        swept: u64,
        key: &Key,
        head: &ResponseHeader,
    ) -> Option<Option<Timestamp>> {
        let received = trailer.timing().received;
        // The age of a copy from the future is unknown, since the clock has been set back.
        let is_ours = trailer.store == self.ledger.store && received <= Timestamp::now();
        let fits = trailer.length <= self.limits.max_object_size();
        (is_ours && fits && self.ledger.can_judge(trailer.position)).then_some(())?;
        match self
            .ledger
            .verdict(trailer.position.max(swept), key, &head.headers)
        {
            Verdict::Purged => None,
            verdict => Some(
                trailer
                    .expired
                    .map(Timestamp::from_micros)
                    .or((verdict == Verdict::Expired).then_some(received)),
            ),
        }
    }

    fn recall_queued(&self, wanted: &Wanted, choice: &Choice) -> Option<Recalled> {
        let (entry, position) = &**choice.record.queued.as_ref()?;
        let expired = match self
            .ledger
            .verdict(*position, &entry.key, &entry.head.headers)
        {
            Verdict::Purged => return None,
            Verdict::Expired => Some(entry.policy.freshness.received),
            Verdict::Good => None,
        };
        Some(self.recalled(wanted, choice, Held::Queued(Arc::clone(entry)), expired))
    }

    fn recalled(
        &self,
        wanted: &Wanted,
        choice: &Choice,
        copy: Held,
        expired: Option<Timestamp>,
    ) -> Recalled {
        if wanted.asker != Asker::Foresail {
            self.health.count(Event::Read);
        }
        Recalled {
            copy,
            expired,
            is_waiting: choice.record.is_waiting,
            reuse_distance: if wanted.asker == Asker::Person {
                self.index.read(choice)
            } else {
                u64::MAX
            },
        }
    }

    /// Gives the files of one URL their records, if the first sweep has not got there yet.
    fn load(&self, url: u64) {
        if self.index.is_loaded(url) {
            return;
        }
        let names = self.directory.list(Name::shard_of(url)).unwrap_or_default();
        for name in names.into_iter().filter(|name| name.url == url) {
            let found = self.with_trailer(name, |trailer, size| {
                (trailer.store == self.ledger.store).then(|| Record::found(trailer, size))
            });
            self.index.update(name, |known| known.or(found));
        }
    }

    fn with_trailer<T>(
        &self,
        name: Name,
        look: impl FnOnce(&Trailer, u64) -> Option<T>,
    ) -> Option<T> {
        let (tail, size) = read_tail(&self.directory.open(name).ok()?).ok()?;
        look(&Trailer::read(&tail, size, name).ok()?, size)
    }

    /// The written copies of a path and query on any host, that were made before a time. It may block.
    pub fn list(&self, site: &str, target: &Target, made_before: Timestamp) -> Vec<Listed> {
        let (url, swept) = (Name::url(site, target), self.ledger.swept());
        self.load(url);
        let list = |(name, record): (Name, Record)| {
            (record.made < made_before).then_some(())?;
            self.with_trailer(name, |trailer, _| {
                let (key, head) = (trailer.key(), trailer.head().ok()?);
                let expired = self.admit(trailer, swept, &key, &head)?;
                Some(Listed {
                    key,
                    id: trailer.id,
                    status: head.status.as_u16(),
                    length: trailer.length,
                    timing: trailer.timing(),
                    fresh_until: expired
                        .unwrap_or(trailer.fresh_until())
                        .min(trailer.fresh_until()),
                    is_waiting: record.is_waiting,
                    vary: record.vary,
                })
            })
        };
        self.index
            .of_url(url)
            .into_iter()
            .filter_map(list)
            .collect()
    }

    /// Reports a file that could not be read, and has it removed if it is named.
    pub(super) fn give_up(&self, name: Option<Name>, error: &io::Error) {
        match error.kind() {
            ErrorKind::NotFound => {}
            ErrorKind::InvalidData | ErrorKind::UnexpectedEof => self.health.damaged(),
            _ => {
                self.health.failed("read", error);
                self.health.avoid();
            }
        }
        name.into_iter().for_each(|name| self.discard(name));
    }

    /// Notes that a read has taken too long.
    pub(in crate::cache) fn timed_out(&self) {
        self.health.slow();
    }
}

/// `start` is the start of a file, and `end` is what its trailer was read from.
fn checked(start: Bytes, trailer: &Trailer, end: &Bytes) -> io::Result<Content> {
    let (body, variants) = trailer.bodies(start)?;
    Ok(Content {
        body,
        file: None,
        format: trailer.format,
        links: trailer.links(end),
        encoded_variants: Arc::new(variants),
    })
}
