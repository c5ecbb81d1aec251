//! Cache directives, read so that the strictest holds where they repeat or run together.
//!
//! Pingora's parser keeps only the last of each name, and loses a directive that follows a space.

use std::sync::LazyLock;
use std::time::Duration;

use http::header::{AsHeaderName, CACHE_CONTROL};
use http::{HeaderMap, HeaderName};
use regex::bytes::Regex;
use sfv::{BareItem, ListEntry, Parser};

use crate::fields::{members, text};

const CDN_CACHE_CONTROL: HeaderName = HeaderName::from_static("cdn-cache-control");
const SURROGATE_CONTROL: HeaderName = HeaderName::from_static("surrogate-control");
const EDGE_CONTROL: HeaderName = HeaderName::from_static("edge-control");
const X_ACCEL_EXPIRES: HeaderName = HeaderName::from_static("x-accel-expires");
const TAKE_SECONDS: [&str; 4] = [
    "max-age",
    "s-maxage",
    "stale-while-revalidate",
    "stale-if-error",
];
/// A greater number of seconds counts as this (RFC 9111, section 1.2.2).
const MAX_SECONDS: u64 = 1 << 31;

/// A name, and then perhaps a quoted or a bare argument.
static DIRECTIVE: LazyLock<Option<Regex>> =
    LazyLock::new(|| Regex::new(r#"(?-u)[^\s,;="]+(?:=(?:"(?:[^"\\]|\\.)*"|[^\s,;]*))?"#).ok());

/// The names and arguments, in order.
#[derive(Default)]
pub struct Directives<'a>(Vec<(&'a [u8], Option<&'a [u8]>)>);

impl<'a> Directives<'a> {
    pub fn of(headers: &'a HeaderMap, field: impl AsHeaderName) -> Self {
        let lines = headers.get_all(field).into_iter();
        let found = lines.flat_map(|line| {
            DIRECTIVE
                .iter()
                .flat_map(|regex| regex.find_iter(line.as_bytes()))
        });
        let directives = found.filter_map(|found| {
            // Capture groups would cost several times as much as this.
            let mut halves = found.as_bytes().splitn(2, |byte| *byte == b'=');
            let (name, argument) = (halves.next()?, halves.next().map(unquoted));
            // In a structured field, `?0` switches a directive off.
            (argument != Some(b"?0")).then_some((name, argument))
        });
        Self(directives.collect())
    }

    /// A response's `CDN-Cache-Control` (RFC 9213) if it has a valid one, or else its
    /// `Cache-Control`. The flag says that it is the former, which overrules `Expires` too.
    pub fn of_response(headers: &'a HeaderMap) -> (Self, bool) {
        if has_valid_cdn_control(headers) {
            (Self::of(headers, CDN_CACHE_CONTROL), true)
        } else {
            (Self::of(headers, CACHE_CONTROL), false)
        }
    }

    pub fn has(&self, name: &str) -> bool {
        self.arguments(name).next().is_some()
    }

    /// Whether a directive appears without an argument, or with one that only switches it on.
    pub fn has_bare(&self, name: &str) -> bool {
        self.arguments(name)
            .any(|argument| matches!(argument, None | Some(b"" | b"1" | b"?1" | b"true")))
    }

    /// The least time that a directive gives. An argument that is not a number counts as zero.
    pub fn seconds(&self, name: &str) -> Option<Duration> {
        self.times(name).min()
    }

    pub fn times(&self, name: &str) -> impl Iterator<Item = Duration> {
        self.arguments(name)
            .map(|argument| seconds(argument.unwrap_or_default()))
    }

    /// The fields that a directive's arguments name.
    pub fn fields(&self, name: &str) -> impl Iterator<Item = HeaderName> {
        let names = self
            .arguments(name)
            .flatten()
            .flat_map(|list| list.split(|byte| *byte == b','));
        names.filter_map(|name| HeaderName::from_bytes(name.trim_ascii()).ok())
    }

    fn arguments(&self, name: &str) -> impl Iterator<Item = Option<&'a [u8]>> {
        let named = self
            .0
            .iter()
            .filter(|(own, _)| own.eq_ignore_ascii_case(name.as_bytes()));
        named.map(|(_, argument)| *argument)
    }
}

/// Whether a header that is meant for reverse proxies forbids storing the response.
pub fn surrogates_may_not_store(headers: &HeaderMap) -> bool {
    // A malformed field gives no lifetime, but what it forbids is still clear.
    let cdn = Directives::of(headers, CDN_CACHE_CONTROL);
    ((cdn.has("no-store") || cdn.has("private")) && !has_valid_cdn_control(headers))
        || [SURROGATE_CONTROL, EDGE_CONTROL]
            .into_iter()
            .any(|field| Directives::of(headers, field).has("no-store"))
        || text(headers, X_ACCEL_EXPIRES) == Some("0")
}

/// The `max-age` of `Surrogate-Control`. One that names a device after a `;` is for another cache,
/// and a grace period after a `+` is not used.
pub fn surrogate_lifetime(headers: &HeaderMap) -> Option<Duration> {
    let lifetimes = members(headers, SURROGATE_CONTROL).filter_map(|member| {
        let (name, argument) = member.split_at_checked("max-age=".len())?;
        let is_ours = name.eq_ignore_ascii_case(b"max-age=") && !argument.contains(&b';');
        argument
            .split(|byte| *byte == b'+')
            .next()
            .filter(|_| is_ours)
            .map(seconds)
    });
    lifetimes.min()
}

fn unquoted(argument: &[u8]) -> &[u8] {
    match argument {
        [b'"', inner @ .., b'"'] => inner,
        bare => bare,
    }
}

fn seconds(digits: &[u8]) -> Duration {
    let number = digits.iter().try_fold(0, |number: u64, byte| {
        let digit = char::from(*byte).to_digit(10)?;
        Some(MAX_SECONDS.min(10 * number + u64::from(digit)))
    });
    Duration::from_secs(number.unwrap_or(0))
}

/// A field that is empty, or is not a dictionary of the right types, counts as absent.
fn has_valid_cdn_control(headers: &HeaderMap) -> bool {
    if !headers.contains_key(CDN_CACHE_CONTROL) {
        return false;
    }
    let lines = headers.get_all(CDN_CACHE_CONTROL).into_iter();
    let lines: Vec<&[u8]> = lines.map(|line| line.as_bytes()).collect();
    Parser::parse_dictionary(&lines.join(&b", "[..])).is_ok_and(|dictionary| {
        let is_integer = |member: &ListEntry| matches!(member, ListEntry::Item(item) if matches!(item.bare_item, BareItem::Integer(_)));
        !dictionary.is_empty() && TAKE_SECONDS.iter().filter_map(|name| dictionary.get(*name)).all(is_integer)
    })
}
