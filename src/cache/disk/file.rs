//! The file of one copy: its body, its compressed variants, a trailer that describes them, and the trailer's length.
//!
//! The trailer comes last, so that a body can be written as it arrives, and renewed where it is.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;
use std::time::Duration;

use bytes::Bytes;
use http::HeaderName;
use pingora::http::ResponseHeader;
use serde::{Deserialize, Serialize};

use super::directory::Name;
use crate::cache::encoded::EncodedVariants;
use crate::cache::held_links::HeldLinks;
use crate::cache::{Entry, Format, Key, Timing, Vary};
use crate::coding::{Coding, crc32};
use crate::config::Keying;
use crate::time::Timestamp;
use crate::wire::{self, Raw};

/// Each block of a body has a checksum, so that a range can be checked without the rest.
pub const BLOCK_BYTES: usize = 256 << 10;
const MAX_TRAILER_BYTES: usize = 16 << 20;
/// One read of this much finds nearly every trailer whole.
const USUAL_TAIL_BYTES: u64 = 4096;

#[derive(Serialize, Deserialize)]
pub struct Trailer<'a> {
    /// A file that names another store than the ledger does is void.
    pub store: u64,
    /// The number of the last purge before the copy was stored.
    pub position: u64,
    /// When a soft purge expired it. Times are microseconds since the Unix epoch.
    pub expired: Option<u64>,
    pub site: &'a str,
    pub https: bool,
    pub host: &'a str,
    pub target: &'a str,
    pub id: u128,
    pub format: Option<Format>,
    #[serde(borrow)]
    vary: Vec<&'a str>,
    pub asset: bool,
    pub shareable: bool,
    /// It was written for warming or a crawler, and no person had used it.
    pub is_spare: bool,
    received: u64,
    origin_time: Duration,
    initial_age: Duration,
    lifetime: Duration,
    status: u16,
    #[serde(borrow)]
    headers: Vec<(&'a str, Raw<'a>)>,
    /// They are encoded apart, since most readers of a trailer do not need them.
    links: Raw<'a>,
    pub length: u64,
    pub sums: Vec<u32>,
    /// The coding, length and checksum of each variant that follows the body.
    variants: Vec<(Coding, u32, u32)>,
}

/// The error for a file that is not as it was written.
pub fn damaged() -> io::Error {
    io::Error::new(ErrorKind::InvalidData, "a file is damaged")
}

pub fn sums(body: &[u8]) -> Vec<u32> {
    body.chunks(BLOCK_BYTES).map(crc32).collect()
}

/// All that follows the body in the file of `entry`.
pub fn tail_of(entry: &Entry, store: u64, position: u64, is_spare: bool) -> Vec<u8> {
    let (policy, key) = (&entry.policy, &entry.key);
    let links = entry.links.encode();
    let headers = entry.head.headers.iter();
    let trailer = Trailer {
        store,
        position,
        expired: entry.expired_at().map(Timestamp::micros),
        site: &key.site,
        https: key.https,
        host: key.public_host(),
        target: key.target.as_str(),
        id: entry.stable_id,
        format: entry.format,
        vary: policy.vary.names().iter().map(HeaderName::as_str).collect(),
        asset: policy.asset,
        shareable: policy.shareable,
        is_spare,
        received: policy.freshness.received.micros(),
        origin_time: policy.origin_time,
        initial_age: policy.freshness.initial_age,
        lifetime: policy.freshness.lifetime,
        status: entry.head.status.as_u16(),
        headers: headers
            .map(|(name, value)| (name.as_str(), Raw(value.as_bytes())))
            .collect(),
        links: Raw(&links),
        length: entry.length(),
        sums: entry
            .file
            .as_ref()
            .map_or_else(|| sums(&entry.body), |file| file.sums.clone()),
        variants: Vec::new(),
    };
    trailer.into_tail_with(&entry.encoded_variants)
}

/// Writes `tail` behind the first `length` bytes, in place of any other.
pub fn replace_tail(file: &File, length: u64, tail: &[u8]) -> io::Result<()> {
    file.write_all_at(tail, length)?;
    file.set_len(length + tail.len() as u64)
}

/// Reads enough of a file's end to hold its trailer, and returns the file's size too.
pub fn read_tail(file: &File) -> io::Result<(Bytes, u64)> {
    let size = file.metadata()?.len();
    let read = |count: u64| {
        let mut tail = vec![0; count.min(size) as usize];
        let start = size - tail.len() as u64;
        file.read_exact_at(&mut tail, start)
            .map(|()| Bytes::from(tail))
    };
    let tail = read(USUAL_TAIL_BYTES)?;
    match tail_length(&tail).ok_or_else(damaged)? {
        needed if needed > tail.len() => Ok((read(needed as u64)?, size)),
        _ => Ok((tail, size)),
    }
}

fn tail_length(end: &[u8]) -> Option<usize> {
    let length = u32::from_le_bytes(*end.last_chunk()?) as usize;
    (length <= MAX_TRAILER_BYTES).then_some(length + size_of::<u32>())
}

impl<'a> Trailer<'a> {
    /// `end` is the end, or all, of the file `name`, which has `size` bytes.
    pub fn read(end: &'a [u8], size: u64, name: Name) -> io::Result<Self> {
        let read = || {
            let length = tail_length(end)?;
            let tail = end.get(end.len().checked_sub(length)?..end.len() - size_of::<u32>())?;
            let trailer: Self = wire::decode(tail)?;
            let is_whole = trailer.start().checked_add(length as u64) == Some(size)
                && trailer.sums.len() as u64 == trailer.length.div_ceil(BLOCK_BYTES as u64)
                && Name::new(name.url, trailer.id, trailer.format) == name;
            is_whole.then_some(trailer)
        };
        read().ok_or_else(damaged)
    }

    /// Its place in its file.
    pub fn start(&self) -> u64 {
        let lengths = self
            .variants
            .iter()
            .map(|(_, length, _)| u64::from(*length));
        lengths.fold(self.length, u64::saturating_add)
    }

    /// Checks and parts `bytes`, which begin with all that comes before the trailer.
    pub fn bodies(&self, mut bytes: Bytes) -> io::Result<(Bytes, EncodedVariants)> {
        let mut take = |length: u64| {
            let is_there = length <= bytes.len() as u64;
            is_there.then(|| bytes.split_to(length as usize))
        };
        let body = take(self.length).filter(|body| sums(body) == self.sums);
        let variants = EncodedVariants::default();
        for (coding, length, sum) in &self.variants {
            let variant = take((*length).into()).filter(|variant| crc32(variant) == *sum);
            variants.restore(*coding, variant.ok_or_else(damaged)?);
        }
        Ok((body.ok_or_else(damaged)?, variants))
    }

    /// All that follows the body, with these variants in place of any others.
    pub fn into_tail_with(mut self, variants: &EncodedVariants) -> Vec<u8> {
        let mut tail = Vec::new();
        self.variants.clear();
        for (coding, variant) in variants.compressed() {
            if let Ok(length) = variant.len().try_into() {
                self.variants.push((coding, length, crc32(variant)));
                tail.extend_from_slice(variant);
            }
        }
        tail.extend(self.to_tail());
        tail
    }

    /// Whether it describes the same response as `entry` holds.
    pub fn describes(&self, entry: &Entry) -> bool {
        self.received == entry.policy.freshness.received.micros() && self.sums == sums(&entry.body)
    }

    pub fn to_tail(&self) -> Vec<u8> {
        let mut tail = wire::encode(self);
        tail.extend((tail.len() as u32).to_le_bytes());
        tail
    }

    /// The parts of the copy's key by which purges go.
    pub fn key(&self) -> Key {
        let (site, host, target) = (self.site.into(), self.host.into(), self.target.into());
        Key::new(
            site,
            self.https,
            host,
            target,
            &Default::default(),
            &Keying::default(),
        )
    }

    pub fn head(&self) -> io::Result<ResponseHeader> {
        wire::head(self.status, &self.headers).ok_or_else(damaged)
    }

    pub fn vary(&self) -> Vary {
        self.vary
            .iter()
            .filter_map(|name| HeaderName::try_from(*name).ok())
            .collect()
    }

    /// `end` is what the trailer was read from.
    pub fn links(&self, end: &Bytes) -> HeldLinks {
        HeldLinks::from_encoded(end.slice_ref(self.links.0))
    }

    pub fn timing(&self) -> Timing {
        let received = Timestamp::from_micros(self.received);
        Timing {
            received,
            date: received.into(),
            origin_time: self.origin_time,
            initial_age: self.initial_age,
            lifetime: self.lifetime,
        }
    }

    pub fn fresh_until(&self) -> Timestamp {
        let expired = self.expired.map(Timestamp::from_micros);
        let given = self.timing().fresh_until();
        expired.map_or(given, |expired| expired.min(given))
    }
}
