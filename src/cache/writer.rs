//! Puts one response in the store: makes room for it, scans it for links, and keeps it when whole.

use std::sync::Arc;

use bytes::Bytes;
use http::HeaderMap;
use http::header::CONTENT_ENCODING;
use pingora::http::ResponseHeader;
use pingora::{ErrorType, OrErr, Result};

use super::disk::{Disk, Spill, Spilled};
use super::entry::Content;
use super::key::{allows_any_origin, copy_id, format_id};
use super::memory::SMALL_BODY_BYTES;
use super::rooms::Room;
use super::{Audience, Entry, Format, Found, Key, Policy, PurgeMark, Store, Unstorable, stable_id};
use crate::fields::content_length;
use crate::scan::{self, Scanner};
use crate::time::Timestamp;

const SCANNED_SLICE_BYTES: usize = 8 << 10;
/// Markup seldom shrinks more than this.
const USUAL_COMPRESSION: usize = 16;

/// The request that a response answers, and where the response goes.
pub struct Destination {
    pub key: Key,
    pub request: HeaderMap,
    pub audience: Audience,
    pub room: Room,
    /// Present if the response's links are wanted.
    pub scan: Option<scan::Options>,
}

/// A whole response.
#[derive(Clone)]
pub struct Written {
    pub entry: Arc<Entry>,
    /// Its place in the store. It has none if a purge or a newer copy came first.
    pub kept: Option<Found>,
}

pub struct Writer {
    store: &'static Store,
    destination: Destination,
    began: PurgeMark,
    received: u64,
    /// The bytes of the body that count against the store's bound on arriving bodies.
    reserved: u64,
    scanner: Option<Box<Scanner>>,
    is_compressed: bool,
    /// Present while a body that is too large for memory goes to the disk.
    spill: Option<Box<Spill>>,
}

impl Writer {
    /// Call this before the origin is asked, so that a purge during the fetch is noticed.
    pub fn new(store: &'static Store, destination: Destination) -> Self {
        Self {
            store,
            began: store.open(&destination.key, destination.room),
            received: 0,
            destination,
            reserved: 0,
            scanner: None,
            is_compressed: false,
            spill: None,
        }
    }

    /// The largest body that may enter memory.
    pub fn max_size(&self) -> u64 {
        self.store.max_size(self.destination.room)
    }

    /// The disk, unless the response is a guess. A guess must fit the waiting room.
    pub fn disk(&self) -> Option<&'static Disk> {
        self.store
            .disk()
            .filter(|_| self.destination.room != Room::Waiting)
    }

    /// Whether a response's body can only be stored by [`Self::spill`].
    pub fn is_large(&self, head: &ResponseHeader) -> bool {
        content_length(&head.headers).is_some_and(|length| length > self.max_size())
    }

    fn is_spilling(&self) -> bool {
        self.spill.is_some()
    }

    /// Writes more of a large body to the disk, and returns how much is there.
    pub async fn spill(&mut self, data: &[u8]) -> Result<Option<Spilled>, Unstorable> {
        match &mut self.spill {
            Some(spill) => spill.write(data).await.map_err(|_| Unstorable::NoRoom),
            None => Ok(None),
        }
    }

    /// Whether a purge since the fetch began covers a response with these headers.
    pub fn is_purged(&self, response: &HeaderMap) -> bool {
        self.store
            .is_purged(self.began, &self.destination.key, response)
    }

    /// Prepares for the body of a storable response. If its length is known, it gets its room now.
    pub fn begin(&mut self, head: &ResponseHeader) -> Result<(), Unstorable> {
        let length = content_length(&head.headers).unwrap_or(0);
        if let Some(disk) = self.disk().filter(|_| self.is_large(head)) {
            if self.destination.room == Room::Crawled && !disk.has_room_to_warm(length) {
                return Err(Unstorable::NoRoom);
            }
            self.spill = Some(Box::new(
                Spill::new(disk, length, self.destination.room.is_spare())
                    .ok_or(Unstorable::NoRoom)?,
            ));
        }
        self.reserve(length)?;
        self.is_compressed = head.headers.contains_key(CONTENT_ENCODING);
        self.scanner = self.scanner_for(head);
        Ok(())
    }

    /// How many bytes [`Self::write`] takes in about a tenth of a millisecond.
    pub fn slice_bytes(&self) -> usize {
        match self.scanner {
            None => usize::MAX,
            Some(_) if self.is_compressed => SCANNED_SLICE_BYTES / USUAL_COMPRESSION,
            Some(_) => SCANNED_SLICE_BYTES,
        }
    }

    /// Makes room for more of the body, and scans it. The caller keeps the bytes.
    pub fn write(&mut self, data: &[u8]) -> Result<(), Unstorable> {
        self.received += data.len() as u64;
        self.reserve(self.received)?;
        if let Some(scanner) = &mut self.scanner {
            scanner.write(data);
        }
        Ok(())
    }

    /// Stores a response whose `body` has all been through [`Self::write`].
    pub fn finish(
        &mut self,
        head: &ResponseHeader,
        policy: Policy,
        body: Bytes,
    ) -> Result<Written> {
        let Destination { key, request, .. } = &self.destination;
        let file = self.spill.take().map(|spill| spill.finish()).transpose();
        let file = file.or_err(ErrorType::InternalError, "storing a large body")?;
        let body = if file.is_some() { Bytes::new() } else { body };
        let content = Content {
            file,
            format: Format::chosen(key, request, &head.headers),
            body: self.store.memory.track(body),
            links: self
                .scanner
                .take()
                .map(|scanner| scanner.finish().into())
                .unwrap_or_default(),
            encoded_variants: Arc::default(),
        };
        self.keep(head, policy, content)
    }

    /// Stores the body of `old` under the head that a revalidation gave it.
    pub fn renew(&self, head: &ResponseHeader, policy: Policy, old: &Entry) -> Result<Written> {
        self.keep(head, policy, old.content())
    }

    /// Stores a whole response that another process fetched.
    pub fn adopt(mut self, head: &ResponseHeader, policy: Policy, body: Bytes) -> Option<Found> {
        self.scanner = self.scanner_for(head);
        if let Some(scanner) = &mut self.scanner {
            scanner.write(&body);
        }
        self.finish(head, policy, body).ok()?.kept
    }

    /// Gives back the room that the body has taken so far.
    pub fn release(&mut self) {
        self.spill = None;
        self.store
            .memory
            .release(std::mem::take(&mut self.reserved));
    }

    fn reserve(&mut self, total: u64) -> Result<(), Unstorable> {
        if self.is_spilling() {
            return Ok(());
        }
        let more = total.saturating_sub(self.reserved);
        self.reserved += more;
        let has_room = more == 0 || self.store.memory.reserve(more);
        if total > self.max_size() {
            Err(Unstorable::TooLarge)
        } else if !has_room && total > SMALL_BODY_BYTES {
            Err(Unstorable::NoRoom)
        } else {
            Ok(())
        }
    }

    fn scanner_for(&self, head: &ResponseHeader) -> Option<Box<Scanner>> {
        let Destination { key, scan, .. } = &self.destination;
        scanner_for(key, head, scan.clone()?).map(Box::new)
    }

    fn keep(&self, head: &ResponseHeader, policy: Policy, content: Content) -> Result<Written> {
        let Destination {
            key,
            request,
            audience,
            room,
            ..
        } = &self.destination;
        let ids = (
            own_id(key, request, *audience, head, &policy, content.format),
            stable_id(key, request, *audience, policy.vary.names()),
        );
        let entry = Arc::new(Entry::new(key.clone(), ids, head, policy, content)?);
        let kept = self.store.keep(self.began, &entry, *room, true);
        // The learner is told of the entry, and must not take it for a fresh copy.
        if kept.is_none() && self.is_purged(&head.headers) {
            entry.expire(Timestamp::now());
        }
        Ok(Written { entry, kept })
    }
}

pub(super) fn scanner_for(
    key: &Key,
    head: &ResponseHeader,
    options: scan::Options,
) -> Option<Scanner> {
    Scanner::new(
        key.url().filter(|_| head.status == 200)?,
        &head.headers,
        options,
    )
}

/// The id in this process of the copy that answers `request`.
pub(super) fn own_id(
    key: &Key,
    request: &HeaderMap,
    audience: Audience,
    head: &ResponseHeader,
    policy: &Policy,
    format: Option<Format>,
) -> u128 {
    let shared = key
        .without_origin()
        .filter(|_| allows_any_origin(&head.headers));
    let id = copy_id(
        shared.as_ref().unwrap_or(key),
        policy.vary.select(request, audience),
    );
    format_id(id, format)
}

impl Drop for Writer {
    fn drop(&mut self) {
        self.release();
    }
}
