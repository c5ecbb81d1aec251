//! HTTP header fields.

use std::cell::RefCell;
use std::time::SystemTime;

use http::header::{AsHeaderName, COOKIE, HeaderMap, HeaderName, HeaderValue};

use crate::time::EachSecond;

// Every hit looks these up, and a name given as text would be parsed each time.
pub const SEC_FETCH_DEST: HeaderName = HeaderName::from_static("sec-fetch-dest");
pub const SEC_FETCH_MODE: HeaderName = HeaderName::from_static("sec-fetch-mode");
pub const SEC_CH_UA: HeaderName = HeaderName::from_static("sec-ch-ua");
pub const SAVE_DATA: HeaderName = HeaderName::from_static("save-data");
pub const SEC_SPECULATION_TAGS: HeaderName = HeaderName::from_static("sec-speculation-tags");
pub const X_FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");

/// Whether it is a common browser header that is on none of the lists of special headers. Checking
/// this first saves searching those lists.
#[inline]
pub fn is_ordinary(name: &str) -> bool {
    name.starts_with("accept")
        || name.starts_with("sec-")
        || name.starts_with("if-")
        || matches!(
            name,
            "host"
                | "user-agent"
                | "referer"
                | "connection"
                | "cookie"
                | "priority"
                | "cache-control"
                | "pragma"
                | "range"
                | "dnt"
                | "te"
                | "upgrade-insecure-requests"
        )
}

/// The first value of a field, if it is text.
pub fn text(headers: &HeaderMap, name: impl AsHeaderName) -> Option<&str> {
    std::str::from_utf8(headers.get(name)?.as_bytes()).ok()
}

/// A media type without its parameters.
pub fn essence(content_type: &str) -> &str {
    content_type.split(';').next().unwrap_or_default().trim()
}

pub fn content_length(headers: &HeaderMap) -> Option<u64> {
    text(headers, http::header::CONTENT_LENGTH)?.parse().ok()
}

/// The members of a comma-separated field, over all its lines, trimmed. Empty ones are skipped.
pub fn members(
    headers: &HeaderMap,
    name: impl AsHeaderName,
) -> impl DoubleEndedIterator<Item = &[u8]> {
    headers.get_all(name).into_iter().flat_map(members_of)
}

/// The members on one line of such a field.
pub fn members_of(line: &HeaderValue) -> impl DoubleEndedIterator<Item = &[u8]> {
    split(line, b',')
}

/// The members of a field such as `Accept`, without their parameters, and each one's weight in
/// thousandths (RFC 9110, section 12.4.2). A weight that cannot be read is zero.
pub fn weighted(
    headers: &HeaderMap,
    name: impl AsHeaderName,
) -> impl Iterator<Item = (&[u8], u16)> {
    members(headers, name).map(|member| {
        let mut parts = member.split(|&byte| byte == b';').map(<[u8]>::trim_ascii);
        let value = parts.next().unwrap_or_default();
        let given = parts.find_map(|part| part.strip_prefix(b"q=").or(part.strip_prefix(b"Q=")));
        let number = |digits| std::str::from_utf8(digits).ok()?.parse::<f32>().ok();
        let weight = given.map_or(1.0, |digits| number(digits).unwrap_or(0.0));
        (value, (weight.clamp(0.0, 1.0) * 1000.0) as u16)
    })
}

/// The `name=value` pairs of every `Cookie` line.
pub fn cookie_pairs(headers: &HeaderMap) -> impl Iterator<Item = &[u8]> {
    headers
        .get_all(COOKIE)
        .into_iter()
        .flat_map(|line| split(line, b';'))
}

fn split(line: &HeaderValue, separator: u8) -> impl DoubleEndedIterator<Item = &[u8]> {
    line.as_bytes()
        .split(move |&byte| byte == separator)
        .map(<[u8]>::trim_ascii)
        .filter(|member| !member.is_empty())
}

/// Gives `look` the `Date` line of a response that leaves now.
pub fn with_date(look: impl FnOnce(&[u8])) {
    thread_local! {
        static LINE: RefCell<EachSecond> = RefCell::default();
    }
    let line = |now| format!("Date: {}\r\n", httpdate::fmt_http_date(now));
    LINE.with_borrow_mut(|kept| look(kept.at(SystemTime::now(), line).as_bytes()));
}

#[cfg(test)]
pub fn headers(fields: &[(&'static str, &str)]) -> HeaderMap {
    let field = |&(name, value): &(&'static str, &str)| {
        (http::HeaderName::from_static(name), value.parse().unwrap())
    };
    fields.iter().map(field).collect()
}
