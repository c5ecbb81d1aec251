//! Values with a syntax of their own, shared by the file and the command line. Each error is a
//! message that holds the cure.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::Duration;

use bytesize::ByteSize;
use http::HeaderName;
use ipnet::IpNet;
use percent_encoding::{CONTROLS, utf8_percent_encode};
use url::{Host, Url};

use super::error::quoted;
use super::meant::cure;
use super::meant_paths::meant_paths;
use super::misses;

/// Keeps every deadline far from overflowing a clock.
const LONGEST: Duration = Duration::from_hours(10 * 366 * 24);
const LARGEST: ByteSize = ByteSize::pib(1);
const LONGEST_PATTERN: usize = 2048;
const LONGEST_CURE: usize = 300;

fn is_number(text: &str) -> bool {
    text.parse::<f64>()
        .is_ok_and(|number| number.is_finite() && number >= 0.0)
}

pub fn parse_duration(text: &str) -> Result<Duration, String> {
    let (text, shown) = (text.trim(), quoted(text));
    if is_number(text) {
        return Err(format!(
            "{shown} has no unit; write `{text}s` for seconds, or use ms, m, h or d"
        ));
    }
    // humantime reads `5M` as five months, which would keep pages far longer than meant.
    let mut units = text.split(|c: char| !c.is_alphabetic());
    if units.any(|unit| unit == "M") {
        return Err(format!(
            "{shown} is ambiguous; write `m` for minutes or `months`"
        ));
    }
    match humantime::parse_duration(text) {
        Ok(duration) if duration <= LONGEST => Ok(duration),
        Ok(_) => Err(format!("{shown} is too long; the most is 10 years")),
        Err(_) => Err(format!(
            "{shown} is not a duration; write one such as 500ms, 30s, 5m or 1h 30m"
        )),
    }
}

/// In bytes.
pub fn parse_size(text: &str) -> Result<u64, String> {
    let (text, shown) = (text.trim(), quoted(text));
    if is_number(text) {
        // Nobody means a hundred thousand MiB by a bare number.
        let unit = if text.len() > 5 { "B" } else { "MiB" };
        return Err(format!(
            "{shown} has no unit; write `{text}{unit}`, or use another of B, KiB, MiB and GiB"
        ));
    }
    match text.parse::<ByteSize>() {
        Ok(size) if size <= LARGEST => Ok(size.as_u64()),
        Ok(_) => Err(format!("{shown} is too large; the most is 1PiB")),
        Err(_) => Err(format!(
            "{shown} is not a size; write one such as 512KiB, 256MiB or 2GiB"
        )),
    }
}

/// An address to listen on. A bare port and `localhost` mean 127.0.0.1.
pub fn parse_address(text: &str) -> Result<SocketAddr, String> {
    let (text, shown) = (text.trim(), quoted(text));
    if let Ok(address) = text.parse() {
        return Ok(address);
    }
    if text.contains("://") {
        return Err(format!(
            "{shown} is a URL; write only an address and a port, such as 127.0.0.1:8080"
        ));
    }
    let (host, port) = text.rsplit_once(':').unwrap_or(("localhost", text));
    let bare_ip = text.trim_matches(['[', ']']).parse::<IpAddr>().is_ok();
    let Some(port) = port.parse::<u16>().ok().filter(|_| !bare_ip) else {
        return Err(format!(
            "{shown} needs a port from 0 to 65535; write an address such as 127.0.0.1:8080 or \"[::1]:8080\""
        ));
    };
    if host.eq_ignore_ascii_case("localhost") {
        return Ok((Ipv4Addr::LOCALHOST, port).into());
    }
    Err(format!(
        "{shown} names no IP address; write 127.0.0.1:{port} for this machine alone, or 0.0.0.0:{port} for every interface"
    ))
}

pub(super) fn parse_backend_url(text: &str) -> Result<Url, String> {
    let (text, shown) = (text.trim(), quoted(text));
    if let Some(path) = text.strip_prefix("unix:") {
        return socket_url(path.strip_prefix("//").unwrap_or(path));
    }
    // Checked first, so that no other message repeats a password.
    if text.contains('@') {
        return Err("a backend's URL cannot hold credentials; remove the part up to `@`".into());
    }
    if !text.contains("://") {
        let with_scheme = format!("http://{text}");
        let plausible = !is_number(text) && !text.contains('/') && Url::parse(&with_scheme).is_ok();
        let example = if plausible {
            &with_scheme
        } else {
            "http://127.0.0.1:3000"
        };
        return Err(format!(
            "{shown} has no scheme; write a URL such as {}",
            quoted(example)
        ));
    }
    let url = Url::parse(text).map_err(|error| {
        format!("{shown} is not a URL ({error}); write one such as http://127.0.0.1:3000")
    })?;
    if !matches!(url.scheme(), "http" | "https") {
        return Err(format!("{shown} must start with http:// or https://"));
    }
    if url.path() != "/" || url.query().is_some() || url.fragment().is_some() {
        let origin = quoted(&url.origin().ascii_serialization());
        return Err(format!(
            "{shown} has a path or query, but requests keep their own; write {origin}"
        ));
    }
    if url.domain().is_some_and(|name| !is_host_name(name)) {
        return Err(format!(
            "{shown} has no valid host; give each backend as a URL of its own"
        ));
    }
    if url.port() == Some(0) {
        return Err(format!(
            "{shown} has port 0; write the port that the backend listens on"
        ));
    }
    Ok(url)
}

/// Whether the text is one or more ASCII letters, digits and characters of `punctuation`.
pub(super) fn is_word(text: &str, punctuation: &str) -> bool {
    let is_allowed = |c: char| c.is_ascii_alphanumeric() || punctuation.contains(c);
    !text.is_empty() && text.chars().all(is_allowed)
}

fn is_host_name(name: &str) -> bool {
    let mut labels = name.strip_suffix('.').unwrap_or(name).split('.');
    name.len() <= 253 && labels.all(|label| is_word(label, "-_"))
}

/// Gives the host as browsers send it: in lower case and Punycode.
pub fn parse_host(text: &str) -> Result<String, String> {
    let (text, shown) = (text.trim(), quoted(text));
    if text == "*" {
        return Err("`*` is not a host; leave `hosts` out to serve any host".into());
    }
    if text.contains('/') {
        return Err(format!(
            "{shown} has a scheme or a path; write the host alone, such as example.com"
        ));
    }
    let (wildcard, name) = text
        .strip_prefix("*.")
        .map_or(("", text), |name| ("*.", name));
    match Host::parse(name.strip_suffix('.').unwrap_or(name)) {
        Ok(Host::Domain(name)) if is_host_name(&name) => Ok(format!("{wildcard}{name}")),
        Ok(ip @ (Host::Ipv4(_) | Host::Ipv6(_))) if wildcard.is_empty() => Ok(ip.to_string()),
        _ => Err(match name.rsplit_once(':') {
            Some((host, port)) if is_number(port) && Host::parse(host).is_ok() => format!(
                "{shown} has a port, but hosts match on any port; write {}",
                quoted(&format!("{wildcard}{host}"))
            ),
            _ => format!(
                "{shown} is not a host; write a list such as [example.com, \"*.example.com\", \"[::1]\"]"
            ),
        }),
    }
}

pub(super) fn parse_range(text: &str) -> Result<IpNet, String> {
    let (text, shown) = (text.trim(), quoted(text.trim()));
    let single = |_| text.parse::<IpAddr>().map(IpNet::from);
    text.parse().or_else(single).map_err(|_| {
        format!("{shown} is not an IP address or range; write one such as 10.0.0.1 or 10.0.0.0/8")
    })
}

/// Percent-encodes the pattern, since the URLs that it must match are encoded.
pub(super) fn parse_pattern(text: &str) -> Result<String, String> {
    let (text, shown) = (text.trim(), quoted(text));
    if !text.starts_with(['/', '*']) {
        if let Some(cause) = misses::host(text, &[]) {
            return Err(format!("{shown} {cause}"));
        }
        let cure = path_cure(text).unwrap_or("start it with / or *, as in \"/account/*\"".into());
        return Err(format!("{shown} would match nothing; {cure}"));
    }
    if text.len() > LONGEST_PATTERN {
        return Err(format!(
            "{shown} is too long; the most is {LONGEST_PATTERN} bytes"
        ));
    }
    const ENCODED: &percent_encoding::AsciiSet = &CONTROLS.add(b' ');
    Ok(utf8_percent_encode(text, ENCODED).to_string())
}

/// The cure for a pattern that seems to be a regular expression or a list.
fn path_cure(text: &str) -> Option<String> {
    let is_pattern = |text: &String| text.starts_with(['/', '*']) && !text.contains('?');
    let meant = (text.len() <= LONGEST_PATTERN).then(|| meant_paths(text.trim(), true));
    match meant.flatten() {
        Some(all) if all.concat().len() > LONGEST_CURE => Some(cure(&[])),
        Some(all) if all.iter().all(is_pattern) && !text.contains("?=") => Some(cure(&all)),
        _ => text
            .contains("(?")
            .then(|| "only `*` is special, so list the paths that are meant".into()),
    }
}

pub(super) fn parse_path_pattern(text: &str) -> Result<String, String> {
    if text.contains('?') {
        let shown = quoted(text);
        return Err(match path_cure(text) {
            Some(cure) => format!("{shown} would match nothing; {cure}"),
            None => format!(
                "{shown} has a query, but only the path is matched; {}",
                misses::BY_ORIGIN
            ),
        });
    }
    parse_pattern(text)
}

pub(super) fn parse_sitemap(text: &str) -> Result<String, String> {
    let text = text.trim();
    let is_path = text.starts_with('/') && !text.starts_with("//");
    if is_path || Url::parse(text).is_ok_and(|url| matches!(url.scheme(), "http" | "https")) {
        return Ok(text.into());
    }
    Err(format!(
        "{} is neither a path such as /sitemap.xml nor a URL of the site",
        quoted(text)
    ))
}

/// Gives the word in lower case.
pub(super) fn parse_agent_word(text: &str) -> Result<String, String> {
    if text.trim().is_empty() || text.contains('*') {
        return Err(format!(
            "{} is not part of a user agent; write a word from it, such as okhttp, without `*`",
            quoted(text)
        ));
    }
    Ok(text.trim().to_ascii_lowercase())
}

/// The name of a cookie or a query parameter.
pub(super) fn parse_name(text: &str) -> Result<String, String> {
    let stem = text.strip_suffix('*').unwrap_or(text);
    if text.is_empty()
        || stem.contains(|c: char| c.is_whitespace() || c.is_control() || "*=;&,".contains(c))
    {
        return Err(format!(
            "{} is not a name; write a list such as [theme, \"utm_*\"], with no `*` inside a name",
            quoted(text)
        ));
    }
    Ok(text.into())
}

/// Some applications put the site's own prefix before a session cookie's name.
pub(super) fn parse_session_cookie(text: &str) -> Result<String, String> {
    let stem = text.strip_prefix('*').filter(|stem| !stem.is_empty());
    parse_name(stem.unwrap_or(text)).map(|_| text.into())
}

pub(super) fn parse_header_name(text: &str) -> Result<HeaderName, String> {
    let (name, shown) = (text.parse().ok(), quoted(text));
    let cure = || format!("{shown} is not a header name; write each in full, such as X-Api-Key");
    name.filter(|_| !text.contains('*')).ok_or_else(cure)
}

fn socket_url(path: &str) -> Result<Url, String> {
    let usable =
        path.starts_with('/') && std::os::unix::net::SocketAddr::from_pathname(path).is_ok();
    let mut url = Url::parse("unix:/").map_err(|error| error.to_string())?;
    url.set_path(&path.replace('%', "%25"));
    let cure =
        "a socket needs an absolute path of about 100 bytes at most, as in unix:/run/app.sock";
    usable.then_some(url).ok_or(cure.into())
}

/// Whether the text can stand in a request line as a path and query.
pub fn is_target(text: &str) -> bool {
    text.starts_with('/') && text.parse::<http::uri::PathAndQuery>().is_ok()
}
