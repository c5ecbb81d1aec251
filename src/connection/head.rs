//! Builds a request's head for the fast path, with less work than Pingora's own reader.

use std::cell::Cell;

use bytes::Bytes;
use http::header::{self, CONTENT_LENGTH, TRANSFER_ENCODING};
use http::{HeaderMap, HeaderName, HeaderValue};
use pingora::http::RequestHeader;

use crate::fields::{SEC_CH_UA, SEC_FETCH_DEST, SEC_FETCH_MODE};

/// A map with room for more fields than this is not kept for the next head.
const MAX_SPARE_FIELDS: usize = 48;

thread_local! {
    /// The emptied map of the last head that was given to [`recycle`].
    static SPARE_FIELDS: Cell<HeaderMap> = Cell::default();
}

/// Keeps a head's memory for the next one that this thread reads.
pub fn recycle(head: RequestHeader) {
    let mut fields = http::request::Parts::from(head).headers;
    if fields.capacity() <= MAX_SPARE_FIELDS {
        fields.clear();
        SPARE_FIELDS.set(fields);
    }
}

/// The head of an HTTP/1.1 `GET` without a body, as Pingora would build it. `text` is what `parsed` was read from.
pub fn head_of(parsed: &httparse::Request<'_, '_>, text: &[u8]) -> Option<Box<RequestHeader>> {
    let target = parsed.path.filter(|path| {
        parsed.method == Some("GET") && parsed.version == Some(1) && path.is_ascii()
    })?;
    let mut fields = SPARE_FIELDS.take();
    fields.try_reserve(parsed.headers.len()).ok()?;
    // All the values share one copy of the text.
    let shared = Bytes::copy_from_slice(text);
    let share = |part: &[u8]| match part.first().and_then(|first| text.element_offset(first)) {
        Some(start) => shared.slice(start..start + part.len()),
        None => Bytes::new(),
    };
    for field in parsed.headers.iter() {
        let Ok(value) = HeaderValue::from_maybe_shared(share(field.value)) else {
            return None;
        };
        let name = name_of(field.name)?;
        if name == CONTENT_LENGTH || name == TRANSFER_ENCODING {
            return None;
        }
        fields.try_append(name, value).ok()?;
    }
    // A target with a fragment is left to Pingora, which reads it differently.
    let uri = http::uri::PathAndQuery::from_maybe_shared(share(target.as_bytes()))
        .ok()
        .filter(|uri| target.starts_with('/') && uri.as_str() == target)?;
    let (mut parts, ()) = http::Request::new(()).into_parts();
    (parts.uri, parts.headers) = (uri.into(), fields);
    Some(Box::new(parts.into()))
}

/// The names that browsers send are known as they spell them. Parsing one takes longer, and for
/// those that the `http` crate does not know, an allocation.
fn name_of(text: &str) -> Option<HeaderName> {
    Some(match text {
        "Host" => header::HOST,
        "Connection" => header::CONNECTION,
        "User-Agent" => header::USER_AGENT,
        "Accept" => header::ACCEPT,
        "Accept-Encoding" => header::ACCEPT_ENCODING,
        "Accept-Language" => header::ACCEPT_LANGUAGE,
        "Cookie" => header::COOKIE,
        "Referer" => header::REFERER,
        "If-None-Match" => header::IF_NONE_MATCH,
        "If-Modified-Since" => header::IF_MODIFIED_SINCE,
        "Upgrade-Insecure-Requests" => header::UPGRADE_INSECURE_REQUESTS,
        "Sec-Fetch-Dest" => SEC_FETCH_DEST,
        "Sec-Fetch-Mode" => SEC_FETCH_MODE,
        "Sec-Fetch-Site" => const { HeaderName::from_static("sec-fetch-site") },
        "Sec-Fetch-User" => const { HeaderName::from_static("sec-fetch-user") },
        "sec-ch-ua" => SEC_CH_UA,
        "sec-ch-ua-mobile" => const { HeaderName::from_static("sec-ch-ua-mobile") },
        "sec-ch-ua-platform" => const { HeaderName::from_static("sec-ch-ua-platform") },
        "Priority" => const { HeaderName::from_static("priority") },
        _ => return HeaderName::from_bytes(text.as_bytes()).ok(),
    })
}
