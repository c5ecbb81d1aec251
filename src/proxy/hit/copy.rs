//! Sends a stored copy, or the part of it that was asked for, through a Pingora session.

use std::io::Read;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use http::Method;
use http::header::{AGE, RANGE};
use pingora::http::{RequestHeader, ResponseHeader};
use pingora::{Error, Result};

use crate::cache::disk::BodyFile;
use crate::cache::{Found, Store};
use crate::proxy::report::Outcome;
use crate::proxy::response::{Cut, MAX_RANGES, Part, Reply};
use crate::proxy::upstream::FetchError;
use crate::time::Timestamp;

const DECODED_PIECE_BYTES: usize = 64 << 10;

/// How a request came by a fresh copy.
#[derive(Clone, Copy)]
pub enum Source {
    Memory,
    /// Another node had stored it.
    Fleet,
    /// The request waited for another's fetch, on this node or another.
    Awaited,
}

impl Source {
    pub fn outcome(self, is_first_use_of_prefetch: bool) -> Outcome {
        match (self, is_first_use_of_prefetch) {
            (Self::Memory | Self::Fleet, true) => Outcome::Prefetched,
            (Self::Awaited, true) => Outcome::Joined,
            (Self::Memory, false) => Outcome::Hit,
            (Self::Fleet, false) => Outcome::Shared,
            (Self::Awaited, false) => Outcome::Collapsed,
        }
    }
}

/// Whether a copy's file can give the ranges that are asked for, as far as a short look can tell.
pub async fn can_send(asked: &RequestHeader, found: &Found) -> bool {
    let has_range = asked.headers.contains_key(RANGE);
    let Some(file) = found.entry.file.as_ref().filter(|_| has_range) else {
        return true;
    };
    let cut = Cut::of(asked, &mut found.entry.head.clone(), MAX_RANGES);
    let ranges = cut
        .parts(file.length as usize)
        .into_iter()
        .filter_map(|part| match part {
            Part::Body(range) => Some(range),
            Part::Framing(_) => None,
        });
    Box::pin(file.has_sound(ranges.collect())).await
}

/// Serves a fresh copy. A person's `GET` counts as a use, which promotes a prefetched copy.
pub async fn serve(
    reply: &mut Reply<'_>,
    store: &Store,
    found: &Found,
    source: Source,
) -> Result<()> {
    let is_first_use =
        reply.asked().method == Method::GET && !reply.request.is_crawler && store.promote(found);
    send_copy(reply, found, source.outcome(is_first_use)).await
}

/// Sends a copy under its stored head.
pub async fn send_copy(reply: &mut Reply<'_>, found: &Found, outcome: Outcome) -> Result<()> {
    let mut head = found.entry.head.clone();
    head.insert_header(AGE, found.entry.freshness().age(Timestamp::now()).as_secs())?;
    (reply.report.outcome, reply.report.entry) = (outcome, Some(Arc::clone(&found.entry)));
    send_stored(reply, found, head).await
}

/// Sends the body of a copy under `head`, in the coding that was negotiated.
pub async fn send_stored(
    reply: &mut Reply<'_>,
    found: &Found,
    mut head: ResponseHeader,
) -> Result<()> {
    let (body, file) = (found.entry.encoded(found.coding), found.entry.file.as_ref());
    reply.summarize(&head);
    found.entry.describe(found.coding, &mut head)?;
    let cut = reply.cut(&mut head, MAX_RANGES)?;
    reply.finish(&mut head, None)?;
    if body.is_none() && file.is_none() && matches!(cut, Cut::Whole) {
        reply.send_head(head, false).await?;
        return send_decoded(reply, found).await;
    }
    let length = body
        .map(Bytes::len)
        .or(file.map(|file| file.length as usize));
    let parts = length.map(|length| cut.parts(length)).unwrap_or_default();
    reply.send_head(head, parts.is_empty()).await?;
    let count = parts.len();
    for (index, part) in parts.into_iter().enumerate() {
        let is_last = index + 1 == count;
        match (part, body, file) {
            (Part::Framing(text), ..) => reply.send_body(text, is_last).await?,
            (Part::Body(range), Some(body), _) => {
                reply.send_body(body.slice(range), is_last).await?
            }
            (Part::Body(range), None, Some(file)) => send_from(reply, file, range, is_last).await?,
            (Part::Body(_), None, None) => {}
        }
    }
    Ok(())
}

async fn send_from(
    reply: &mut Reply<'_>,
    file: &Arc<BodyFile>,
    mut range: Range<usize>,
    is_last: bool,
) -> Result<()> {
    while !range.is_empty() {
        let mut data = file
            .read(range.start)
            .await
            .map_err(|_| FetchError::CUT_SHORT)?;
        data.truncate(range.len());
        range.start += data.len();
        reply.send_body(data, is_last && range.is_empty()).await?;
    }
    Ok(())
}

/// Decodes a copy piece by piece, for a visitor who accepts none of the codings at hand.
async fn send_decoded(reply: &mut Reply<'_>, found: &Found) -> Result<()> {
    let damaged = |_| Box::<Error>::from(FetchError::CUT_SHORT);
    let mut decoded = found.entry.decoded().map_err(damaged)?;
    loop {
        let mut piece = Vec::with_capacity(DECODED_PIECE_BYTES);
        let mut next = (&mut decoded).take(DECODED_PIECE_BYTES as u64);
        if next.read_to_end(&mut piece).map_err(damaged)? == 0 {
            return Ok(());
        }
        reply.send_body(piece.into(), false).await?;
        tokio::task::yield_now().await;
    }
}
