//! The values that all formats share: times, statuses, addresses and URLs.

use std::borrow::Cow;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use jiff::civil::DateTime;
use jiff::fmt::strtime;
use jiff::tz::Offset;
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use super::Fault;
use crate::time::Timestamp;

/// A longer duration is a stream or a mistake, and says nothing of the origin's speed.
const LONGEST_SECONDS: f64 = 3600.0;

/// A time without an offset is taken as UTC.
pub fn time(text: &str) -> Result<Timestamp, Fault> {
    const LAYOUTS: [&str; 4] = [
        "%d/%b/%Y:%H:%M:%S%.f %z",
        "%d/%b/%Y:%H:%M:%S%.f",
        "%Y/%m/%d %H:%M:%S%.f",
        "%d/%b/%Y %H:%M:%S%.f %z",
    ];
    let utc = |civil: DateTime| Offset::UTC.to_timestamp(civil).ok();
    let text = text.trim_matches(['[', ']']);
    if let Ok(number) = text.parse() {
        return since_epoch(number).ok_or(Fault::Time);
    }
    let instant = if text.contains('/') {
        let parsed = LAYOUTS.iter().find_map(|l| strtime::parse(l, text).ok());
        parsed.and_then(|parsed| match parsed.offset() {
            Some(_) => parsed.to_timestamp().ok(),
            None => utc(parsed.to_datetime().ok()?),
        })
    } else {
        let text = text.replace(" +", "+").replace(" -", "-");
        text.parse().ok().or_else(|| utc(text.parse().ok()?))
    };
    let micros = instant.and_then(|instant| instant.as_microsecond().try_into().ok());
    micros.map(Timestamp::from_micros).ok_or(Fault::Time)
}

/// The unit, from seconds to nanoseconds, is the one that gives a year from 1973 to 5138.
fn since_epoch(number: f64) -> Option<Timestamp> {
    let in_seconds = [1.0, 1e3, 1e6, 1e9].map(|per_second| number / per_second);
    let seconds = in_seconds.iter().find(|s| (1e8..1e11).contains(*s))?;
    Some(Timestamp::from_micros((seconds * 1e6).round() as u64))
}

/// A request that got no answer has status 0.
pub fn status(text: &str) -> Result<u16, Fault> {
    match text {
        "-" | "-1" => Ok(0),
        // Some log shippers make every number a float.
        _ => (text.strip_suffix(".0").unwrap_or(text).parse().ok())
            .filter(|&status| status < 1000)
            .ok_or(Fault::Status),
    }
}

/// A unit that the text names comes before `units_per_second`. nginx lists the time of each backend that it
/// tried, and those add up.
pub fn duration(text: &str, units_per_second: f64) -> Option<Duration> {
    let (number, units_per_second) = with_unit(text).unwrap_or((text, units_per_second));
    let parts = number
        .split(", ")
        .flat_map(|part| part.split(" : "))
        .filter(|part| *part != "-");
    let sum = parts
        .map(|part| part.trim_end().parse::<f64>().ok())
        .reduce(|a, b| Some(a? + b?));
    seconds(sum?? / units_per_second)
}

/// What stands before a unit of time, and how many of that unit make a second.
pub fn with_unit(text: &str) -> Option<(&str, f64)> {
    [
        ("ns", 1e9),
        ("us", 1e6),
        ("µs", 1e6),
        ("ms", 1e3),
        ("s", 1.0),
    ]
    .into_iter()
    .find_map(|(unit, scale)| Some((text.strip_suffix(unit)?, scale)))
}

pub fn seconds(seconds: f64) -> Option<Duration> {
    (0.0..=LONGEST_SECONDS)
        .contains(&seconds)
        .then(|| Duration::from_secs_f64(seconds))
}

/// The method and URL of a request line, which may lack its version or have blanks in its URL.
pub fn request(text: &str) -> (&str, &str) {
    let (method, rest) = text.trim_ascii().split_once(' ').unwrap_or_default();
    let url = match rest.rsplit_once(' ') {
        Some((url, version)) if version.starts_with("HTTP/") => url,
        _ => rest,
    };
    (method, url.trim_ascii())
}

pub fn is_request(text: &str) -> bool {
    let (method, url) = request(text);
    !method.is_empty()
        && method.bytes().all(|byte| byte.is_ascii_uppercase())
        && (url.starts_with('/') || is_url(url))
}

pub fn is_url(text: &str) -> bool {
    let is_scheme = |scheme: &str| {
        !scheme.is_empty()
            && scheme
                .bytes()
                .all(|byte| byte.is_ascii_alphabetic() || byte == b'-')
    };
    text.split_once("://")
        .is_some_and(|(scheme, _)| is_scheme(scheme))
}

pub fn is_browser(text: &str) -> bool {
    text.starts_with("Mozilla/") || text.starts_with("Opera/")
}

/// Whether it begins with a name and a version, as `curl/8.5` does and a protocol's name too.
pub fn is_product(text: &str) -> bool {
    text.split_once('/').is_some_and(|(name, version)| {
        let is_name = name.starts_with(|c: char| c.is_ascii_alphabetic())
            && name != "HTTP"
            && !name.starts_with("TLS")
            && !name.contains([':', '=']);
        is_name && version.starts_with(|c: char| c.is_ascii_digit()) && !is_media_type(text)
    })
}

pub fn is_media_type(text: &str) -> bool {
    let kind = text.split_once('/').map(|(kind, _)| kind);
    matches!(
        kind,
        Some("text" | "image" | "application" | "font" | "audio" | "video")
    ) && !text.contains([',', '*'])
}

/// Only a response has these directives. A browser's reload sends `max-age=0` or `no-cache` alone.
pub fn is_cache_control(text: &str) -> bool {
    let mut directives = text.split(',').map(str::trim);
    directives.any(|directive| {
        matches!(
            directive,
            "private" | "public" | "no-store" | "must-revalidate"
        ) || directive.starts_with("s-maxage=")
            || (directive.strip_prefix("max-age="))
                .is_some_and(|age| age.parse().is_ok_and(|age: u64| age > 0))
    })
}

/// Whether it is a `Cache-Control` that a request may have as well as a response.
pub fn is_reload(text: &str) -> bool {
    text.split(',')
        .all(|directive| matches!(directive.trim(), "no-cache" | "max-age=0"))
}

/// Whether it is a site's name, with or without a port.
pub fn is_domain(text: &str) -> bool {
    let has_ending = |host: &str| {
        host.rsplit_once('.').is_some_and(|(_, ending)| {
            ending.len() > 1 && ending.starts_with(|c: char| c.is_ascii_alphabetic())
        })
    };
    host_name(text)
        .is_some_and(|host| host == "localhost" || (has_ending(&host) && !host.contains(':')))
}

/// The first of a list of addresses, less its port.
pub fn address(text: &str) -> Option<IpAddr> {
    let first = text.split(',').next()?.trim_matches([' ', '+']);
    let with_port = || first.parse().ok().map(|socket: SocketAddr| socket.ip());
    let address = first.trim_matches(['[', ']']).parse().ok();
    address.or_else(with_port).map(|ip| ip.to_canonical())
}

/// In lower case and without a port. `None` for what is no host, such as nginx's `_`.
pub fn host_name(authority: &str) -> Option<String> {
    let host = match authority.rsplit_once(':') {
        Some((host, port)) if port.bytes().all(|byte| byte.is_ascii_digit()) => host,
        _ => authority,
    };
    let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b".-_[:]".contains(&byte);
    let valid = host.len() <= 255 && host.bytes().all(allowed);
    (valid && host.bytes().any(|byte| byte.is_ascii_alphanumeric()))
        .then(|| host.trim_end_matches('.').to_ascii_lowercase())
}

/// The authority, which is empty for a bare path, and the path and query.
pub fn split_url(url: &str) -> Option<(&str, Cow<'_, str>)> {
    let url = url.split_once('#').map_or(url, |(before, _)| before);
    if url.starts_with('/') {
        return Some(("", url.into()));
    }
    let (scheme, rest) = url.split_once("://")?;
    if !scheme.eq_ignore_ascii_case("http") && !scheme.eq_ignore_ascii_case("https") {
        return None;
    }
    let (authority, path) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
    Some(if path.starts_with('/') {
        (authority, path.into())
    } else {
        (authority, format!("/{path}").into())
    })
}

/// A URL as a browser would send it: a log's backslash escapes, blanks and bytes outside ASCII
/// all become percent escapes.
pub fn wire_form(url: &str) -> String {
    const ESCAPED: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>');
    let mut wire = String::with_capacity(url.len());
    let mut rest = url;
    while let Some((before, after)) = rest.split_once('\\') {
        wire.extend(utf8_percent_encode(before, ESCAPED));
        let is_hex = |digits: &&str| digits.bytes().all(|byte| byte.is_ascii_hexdigit());
        let hex = after.strip_prefix('x').and_then(|x| x.get(..2));
        let (code, length) = match hex.filter(is_hex) {
            Some(digits) => (digits, 3),
            None if after.starts_with('"') => ("22", 1),
            None => ("5C", usize::from(after.starts_with('\\'))),
        };
        wire.push('%');
        wire.push_str(&code.to_ascii_uppercase());
        rest = &after[length..];
    }
    wire.extend(utf8_percent_encode(rest, ESCAPED));
    wire
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_of_a_time_gives_the_same_instant() {
        let noon = Timestamp::default() + Duration::from_secs(1_709_294_400);
        for text in [
            "01/Mar/2024:12:00:00 +0000",
            "[01/Mar/2024:07:00:00 -0500]",
            "01/Mar/2024:12:00:00.000",
            "2024-03-01T17:30:00+05:30",
            "2024-03-01T12:00:00.000000Z",
            "2024-03-01 12:00:00",
            "2024/03/01 12:00:00.000",
            "1709294400.000",
            "1709294400000",
            "1709294400000000000",
        ] {
            assert_eq!(time(text), Ok(noon), "{text}");
        }
        for text in ["", "-", "NaN", "1e300", "12", "31/Feb/2024:12:00:00 +0000"] {
            assert_eq!(time(text), Err(Fault::Time), "{text}");
        }
    }

    #[test]
    fn every_spelling_of_a_url_gives_the_same_target() {
        for text in ["/caf%C3%A9", "/café", r"/caf\xc3\xa9", r"/caf\xC3\xA9"] {
            assert_eq!(wire_form(text), "/caf%C3%A9");
        }
        assert_eq!(
            wire_form("/a b\r\n\\\"\\\\\\xé"),
            "/a%20b%0D%0A%22%5C%5Cx%C3%A9"
        );
    }

    #[test]
    fn addresses_lose_their_ports_and_later_hops() {
        for (text, ip) in [
            ("192.0.2.1:80", "192.0.2.1"),
            ("192.0.2.1, 10.0.0.1", "192.0.2.1"),
            ("::ffff:192.0.2.1", "192.0.2.1"),
            ("[2001:db8::1]:443", "2001:db8::1"),
            ("2001:DB8::1", "2001:db8::1"),
        ] {
            assert_eq!(address(text), ip.parse().ok());
        }
    }
}
