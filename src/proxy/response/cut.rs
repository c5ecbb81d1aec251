//! Cuts the answer to a conditional or range request from a whole response.

use std::ops::Range;

use bytes::Bytes;
use http::header::{IF_MODIFIED_SINCE, IF_NONE_MATCH, IF_RANGE, RANGE};
use http::{Method, StatusCode};
use pingora::http::{RequestHeader, ResponseHeader};
use pingora::protocols::http::conditional_filter::{not_modified_filter, to_304};
use pingora::proxy::{MultiRangeInfo, RangeType, range_header_filter};

use crate::cache::is_worth_compressing;
use crate::coding::{Accepted, Coding};
use crate::fields::{content_length, members};

/// A request for more ranges than this gets the whole body.
pub const MAX_RANGES: usize = 199;
/// A range that starts within this many bytes is cut from a fetch of the whole body.
const MAX_SKIPPED_BYTES: u64 = 1 << 20;

/// What a request gets of a body.
pub enum Cut {
    Whole,
    Nothing,
    Range(Range<usize>),
    Ranges(MultiRangeInfo),
}

pub enum Part {
    Body(Range<usize>),
    /// What stands between the ranges of a response that has several.
    Framing(Bytes),
}

impl Cut {
    /// Also changes `head` to describe the cut. A request for more than `max_ranges` ranges gets
    /// the whole body, as RFC 9110 allows. With 0, ranges are not offered at all.
    pub fn of(request: &RequestHeader, head: &mut ResponseHeader, max_ranges: usize) -> Self {
        if is_not_modified(request, head) {
            to_304(head);
            return Self::Nothing;
        }
        let ranges =
            if max_ranges == 0 || is_empty_range(request, head) || may_not_fit(request, head) {
                RangeType::None
            } else {
                // Pingora's limit is exclusive.
                range_header_filter(request, head, Some(max_ranges + 1))
            };
        match ranges {
            _ if request.method == Method::HEAD => Self::Nothing,
            RangeType::None => Self::Whole,
            RangeType::Invalid => Self::Nothing,
            RangeType::Single(range) => Self::Range(range),
            RangeType::Multi(ranges) => Self::Ranges(ranges),
        }
    }

    /// What to send of a whole body of `total` bytes, in order. No part is empty.
    pub fn parts(&self, total: usize) -> Vec<Part> {
        let slice = |range: &Range<usize>| Part::Body(range.start..range.end.min(total));
        let mut parts: Vec<Part> = match self {
            Self::Whole => vec![slice(&(0..total))],
            Self::Nothing => Vec::new(),
            Self::Range(range) => vec![slice(range)],
            Self::Ranges(MultiRangeInfo {
                ranges,
                boundary,
                content_type,
                ..
            }) => {
                let kind = content_type
                    .as_ref()
                    .map(|kind| format!("Content-Type: {kind}\r\n"));
                let kind = kind.unwrap_or_default();
                let part = |range: &Range<usize>| {
                    let (first, last) = (range.start, range.end - 1);
                    let head = format!(
                        "\r\n--{boundary}\r\n{kind}Content-Range: bytes {first}-{last}/{total}\r\n\r\n"
                    );
                    [Part::Framing(head.into()), slice(range)]
                };
                let end = format!("\r\n--{boundary}--\r\n");
                ranges
                    .iter()
                    .flat_map(part)
                    .chain([Part::Framing(end.into())])
                    .collect()
            }
        };
        parts.retain(|part| !matches!(part, Part::Body(range) if range.is_empty()));
        parts
    }
}

/// Whether the visitor has this response already. Every coding of a copy gives the same verdict.
pub fn is_not_modified(request: &RequestHeader, head: &ResponseHeader) -> bool {
    let asked = &request.headers;
    // Pingora wants a tag even for `*`, and obeys the first of several dates. RFC 9110, 13.1, says otherwise.
    match asked.get(IF_NONE_MATCH) {
        Some(tags) if tags == "*" => head.status == StatusCode::OK,
        None if asked.get_all(IF_MODIFIED_SINCE).iter().nth(1).is_some() => false,
        _ => not_modified_filter(request, head),
    }
}

/// Whether a request asks for bytes that may come late in the body. Waiting for all that comes
/// before them could take long, so the origin is asked for the range itself.
pub fn asks_for_late_range(request: &RequestHeader) -> bool {
    !may_resume_other_coding(request)
        && ranges(request).any(|(first, last)| match number(first) {
            Some(first) => first > MAX_SKIPPED_BYTES,
            None => first.is_empty() && number(last).is_some_and(|length| length > 0),
        })
}

/// Whether the part of the body that the client already has may be in another coding. Only a strong
/// tag in `If-Range` rules that out, since a date is the same for every coding.
fn may_resume_other_coding(request: &RequestHeader) -> bool {
    request.headers.get(IF_RANGE).is_some_and(|validator| {
        let takes_compression = Accepted::of(&request.headers).preferred() != Coding::Identity;
        !validator.as_bytes().starts_with(b"\"") && takes_compression
    })
}

/// Whether a range might not fit the part that the client has. A weak tag never allows a range.
fn may_not_fit(request: &RequestHeader, head: &ResponseHeader) -> bool {
    let is_weak = request
        .headers
        .get(IF_RANGE)
        .is_some_and(|tag| tag.as_bytes().starts_with(b"W/"));
    is_weak || (may_resume_other_coding(request) && is_worth_compressing(&head.headers, usize::MAX))
}

/// Pingora miscounts an empty suffix and a range of an empty body, so these get the whole response.
fn is_empty_range(request: &RequestHeader, head: &ResponseHeader) -> bool {
    let length = || content_length(&head.headers);
    ranges(request)
        .any(|(first, last)| length() == Some(0) || (first.is_empty() && number(last) == Some(0)))
}

/// What stands before and after the dash of each range that a request names.
fn ranges(request: &RequestHeader) -> impl Iterator<Item = (&[u8], &[u8])> {
    members(&request.headers, RANGE).filter_map(|member| {
        let range = member.rsplit(|byte| *byte == b'=').next()?.trim_ascii();
        let mut ends = range.splitn(2, |byte| *byte == b'-');
        ends.next().zip(ends.next())
    })
}

fn number(digits: &[u8]) -> Option<u64> {
    std::str::from_utf8(digits).ok()?.parse().ok()
}
