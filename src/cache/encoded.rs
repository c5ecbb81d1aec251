//! A copy in the coding that a request accepts. Each coding is made once, on first demand.

use std::io::{self, Read};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::header::{
    ACCEPT_ENCODING, CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE, ETAG, RANGE, VARY,
};
use http::{HeaderMap, HeaderName, StatusCode};
use pingora::Result;
use pingora::http::ResponseHeader;
use strum::{EnumCount, IntoEnumIterator};
use tokio::sync::OnceCell;
use tokio::time::timeout;

use super::memory::SMALL_BODY_BYTES;
use super::rooms::Room;
use super::{Entry, Found, Store, varies_by};
use crate::coding::{Accepted, Coding};
use crate::fields::{essence, members, text};

/// A smaller body fits in one packet as it is.
const MIN_COMPRESSED_BYTES: usize = 512;
/// This is time enough for the other assets of a page to be converted first.
const CONVERTER_WAIT: Duration = Duration::from_millis(250);
/// A thread this nice still gets a tenth of a core that another keeps busy.
const LOW_PRIORITY: i32 = 10;
/// These headers are computed over the encoded bytes, so their body cannot be converted.
static DIGESTS: [HeaderName; 4] = [
    HeaderName::from_static("content-digest"),
    HeaderName::from_static("repr-digest"),
    HeaderName::from_static("digest"),
    HeaderName::from_static("content-md5"),
];

/// A body in the codings other than the origin's; `None` where it could not be decoded.
#[derive(Debug, Default)]
pub struct EncodedVariants([OnceCell<Option<Bytes>>; Coding::COUNT]);

impl EncodedVariants {
    pub fn weight(&self) -> u64 {
        self.0
            .iter()
            .filter_map(|cell| Some(cell.get()?.as_ref()?.len() as u64))
            .sum()
    }

    /// Those that have been made, but for the identity, which is cheap to make again.
    pub fn compressed(&self) -> impl Iterator<Item = (Coding, &Bytes)> {
        let codings = Coding::iter().filter(|coding| *coding != Coding::Identity);
        codings.filter_map(|coding| Some((coding, self.0[coding as usize].get()?.as_ref()?)))
    }

    /// Puts back one that was made earlier.
    pub fn restore(&self, coding: Coding, body: Bytes) {
        self.0[coding as usize].set(Some(body)).ok();
    }
}

/// The coding of a response that may be given out in any other.
pub fn convertible(status: StatusCode, headers: &HeaderMap, no_transform: bool) -> Option<Coding> {
    let fixed = no_transform
        || status == StatusCode::NO_CONTENT
        || DIGESTS.iter().any(|d| headers.contains_key(d));
    Coding::of(headers).filter(|_| !fixed)
}

pub fn is_worth_compressing(headers: &HeaderMap, length: usize) -> bool {
    let essence = essence(text(headers, CONTENT_TYPE).unwrap_or_default()).to_ascii_lowercase();
    let endings = [
        "json",
        "xml",
        "javascript",
        "ecmascript",
        "/wasm",
        "/ttf",
        "/otf",
        "icon",
    ];
    length >= MIN_COMPRESSED_BYTES
        && (essence.starts_with("text/") || endings.iter().any(|end| essence.ends_with(end)))
}

impl Entry {
    /// The coding to answer `request` in, if that is not the origin's.
    pub fn coding_for(&self, request: &HeaderMap) -> Option<Coding> {
        let own = self.policy.coding?;
        // A range resumes or seeks in the origin's own bytes, so its body is not compressed.
        let compress = self.compressible && !request.contains_key(RANGE);
        if own == Coding::Identity && !compress {
            return None;
        }
        let accepted = Accepted::of(request);
        let wanted = if compress {
            accepted.preferred()
        } else {
            Coding::Identity
        };
        (wanted != own && (own == Coding::Identity || !accepted.allows(own))).then_some(wanted)
    }

    /// The body in `coding`, if that has been made and is in memory.
    pub fn encoded(&self, coding: Option<Coding>) -> Option<&Bytes> {
        coding.map_or(self.file.is_none().then_some(&self.body), |coding| {
            self.encoded_variants.0[coding as usize].get()?.as_ref()
        })
    }

    /// Reads the body in the identity coding.
    pub fn decoded(&self) -> io::Result<impl Read + Send + use<>> {
        let own = self.policy.coding.unwrap_or(Coding::Identity);
        own.reader(io::Cursor::new(self.body.clone()))
    }

    /// Makes the head of this entry describe its encoded variant in `coding`.
    pub fn describe(&self, coding: Option<Coding>, head: &mut ResponseHeader) -> Result<()> {
        let Some(name) = coding else {
            return Ok(());
        };
        match name {
            Coding::Identity => drop(head.remove_header(&CONTENT_ENCODING)),
            _ => head.insert_header(CONTENT_ENCODING, <&str>::from(name))?,
        }
        // A weak tag still validates the content, but cannot be used to resume other bytes.
        if let Some(tag) = head
            .headers
            .get(ETAG)
            .filter(|tag| !tag.as_bytes().starts_with(b"W/"))
        {
            head.insert_header(ETAG, [b"W/", tag.as_bytes()].concat())?;
        }
        declare_vary(head)?;
        match self.encoded(coding) {
            Some(body) => head.set_content_length(body.len())?,
            None => drop(head.remove_header(&CONTENT_LENGTH)),
        }
        Ok(())
    }
}

impl Store {
    /// Chooses the coding in which a visitor gets a copy. `None` if the copy cannot be decoded.
    ///
    /// The visitor waits for a conversion only if the body is small and a converter soon comes free.
    /// Otherwise they get the identity, which the sender decodes as it goes if it is not at hand.
    pub async fn negotiate(&'static self, mut found: Found, request: &HeaderMap) -> Option<Found> {
        found.coding = found.entry.coding_for(request);
        let Some(coding) = found.coding else {
            return Some(found);
        };
        let cell = &found.entry.encoded_variants.0[coding as usize];
        let is_small = found.entry.body.len() as u64 <= SMALL_BODY_BYTES;
        let patience = if is_small {
            CONVERTER_WAIT
        } else {
            Duration::ZERO
        };
        if !cell.initialized()
            && (is_small || self.memory.has_room())
            && let Ok(Ok(permit)) = timeout(patience, self.converters.acquire()).await
        {
            let entry = Arc::clone(&found.entry);
            let converting = tokio::spawn(async move {
                self.convert(&entry, coding).await;
                drop(permit);
            });
            if is_small {
                drop(converting.await);
            }
        }
        match cell.get() {
            Some(converted) => _ = converted.as_ref()?,
            None => {
                found.coding =
                    Some(Coding::Identity).filter(|plain| found.entry.policy.coding != Some(*plain))
            }
        }
        Some(found)
    }

    async fn convert(&self, entry: &Arc<Entry>, coding: Coding) {
        let make = async {
            let (own, body, limit) = (
                entry.policy.coding?,
                entry.body.clone(),
                self.max_size(Room::Weighing),
            );
            let is_small = body.len() as u64 <= SMALL_BODY_BYTES;
            let convert = move || coding.encode(own.decode(&body, limit)?);
            let converted = match is_small {
                true => tokio::task::spawn_blocking(convert).await.ok(),
                false => at_low_priority(convert).await,
            };
            let converted = converted?.ok()?;
            Some(self.memory.track(converted.into_boxed_slice().into()))
        };
        let mut is_new = false;
        let make = || {
            is_new = true;
            make
        };
        let made = entry.encoded_variants.0[coding as usize]
            .get_or_init(make)
            .await;
        self.reweigh(entry);
        if let Some(disk) = self.disk()
            && is_new
            && made.is_some()
            && coding != Coding::Identity
        {
            disk.add_variants(entry);
        }
    }
}

/// Runs work that nobody waits for on a thread that gives way to the request threads. The thread is
/// a new one, since a priority cannot be raised again.
async fn at_low_priority<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Option<T> {
    let (done, result) = tokio::sync::oneshot::channel();
    let run = move || {
        // On Linux this affects the calling thread alone. If it fails, the work is still done.
        rustix::process::nice(LOW_PRIORITY).ok();
        done.send(work()).ok();
    };
    std::thread::Builder::new()
        .name("converter".into())
        .spawn(run)
        .ok()?;
    result.await.ok()
}

/// Tells caches further on that the body depends on `Accept-Encoding`.
pub fn declare_vary(head: &mut ResponseHeader) -> Result<()> {
    if varies_by(&head.headers, &ACCEPT_ENCODING) {
        return Ok(());
    }
    let mut names: Vec<&[u8]> = members(&head.headers, VARY).collect();
    names.push(b"Accept-Encoding");
    head.insert_header(VARY, names.join(&b", "[..]))
}
