//! One line of any known format to its fields. Each line is recognised on its own, so a file may
//! change format midway.

mod balancer;
mod common;
mod gateways;
mod json;
mod named;
mod prefix;
mod status;
mod unnamed;
mod values;
mod w3c;
mod words;

use std::borrow::Cow;
use std::time::Duration;

use json::Object;
pub use values::{address, host_name, seconds, split_url, wire_form};

use super::doubts::Doubt;
use super::input::MAX_LINE_BYTES;
use crate::time::Timestamp;

pub const EXPECTED: &str = "Common or combined Log Format, JSON or `key=value` lines, W3C extended, the log of \
    HAProxy, Envoy, Nginx Proxy Manager, S3 or an AWS load balancer, or `referrer -> page` lines";

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, strum::Display)]
pub enum Format {
    #[strum(to_string = "Common Log Format")]
    Common,
    #[strum(to_string = "combined log format")]
    Combined,
    #[strum(to_string = "JSON lines")]
    Json,
    #[strum(to_string = "W3C extended")]
    W3c,
    #[strum(to_string = "AWS load balancer")]
    Aws,
    #[strum(to_string = "HAProxy")]
    Haproxy,
    #[strum(to_string = "Envoy")]
    Envoy,
    #[strum(to_string = "Nginx Proxy Manager")]
    ProxyManager,
    #[strum(to_string = "Amazon S3")]
    S3,
    #[strum(to_string = "key=value lines")]
    Pairs,
    #[strum(to_string = "referrer log")]
    Referrer,
}

/// Why a line cannot be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Fault {
    #[error("not in a known format")]
    Unknown,
    #[error("longer than 64 KiB")]
    TooLong,
    #[error("its URL is longer than 8 KiB")]
    LongUrl,
    #[error("not valid JSON")]
    Json,
    #[error("a JSON list, which `jq -c '.[]'` turns into lines")]
    JsonList,
    #[error("its fields do not match the #Fields line")]
    Columns,
    #[error("no valid time")]
    Time,
    #[error("no valid status")]
    Status,
    #[error("no URL")]
    Url,
}

/// The fields as the log spells them. Text that it lacks is empty or `-`.
#[derive(Debug, Default)]
pub struct Line<'a> {
    pub at: Option<Timestamp>,
    pub client: Cow<'a, str>,
    pub forwarded_for: Cow<'a, str>,
    pub host: Cow<'a, str>,
    pub method: Cow<'a, str>,
    pub url: Cow<'a, str>,
    pub status: u16,
    pub size: Option<u64>,
    pub referrer: Cow<'a, str>,
    pub agent: Cow<'a, str>,
    pub duration: Option<Duration>,
    /// A duration whose unit only the whole log can show.
    pub bare_duration: Option<f64>,
    /// The response's headers.
    pub content_type: Cow<'a, str>,
    pub cache_control: Cow<'a, str>,
    pub set_cookie: Cow<'a, str>,
    /// The request's headers.
    pub cookie: Cow<'a, str>,
    pub authorization: Cow<'a, str>,
    pub doubts: Vec<Doubt>,
}

impl Line<'_> {
    fn into_owned(self) -> Line<'static> {
        let own = |text: Cow<str>| Cow::Owned(text.into_owned());
        Line {
            at: self.at,
            client: own(self.client),
            forwarded_for: own(self.forwarded_for),
            host: own(self.host),
            method: own(self.method),
            url: own(self.url),
            status: self.status,
            size: self.size,
            referrer: own(self.referrer),
            agent: own(self.agent),
            duration: self.duration,
            bare_duration: self.bare_duration,
            content_type: own(self.content_type),
            cache_control: own(self.cache_control),
            set_cookie: own(self.set_cookie),
            cookie: own(self.cookie),
            authorization: own(self.authorization),
            doubts: self.doubts,
        }
    }
}

/// `None` from a format's parser means that the line is not of its shape.
type Parsed<'a> = Option<Result<(Format, Line<'a>), Fault>>;

/// A line may be wrapped by Docker and then by a log shipper, but not without end.
const MAX_WRAPPERS: usize = 3;

/// For one file, whose header may name its columns.
#[derive(Default)]
pub struct Parser {
    w3c: w3c::Header,
    statuses: status::Places,
    /// The pieces so far of a line that a container runtime has split.
    begun: String,
}

impl Parser {
    /// `None` for a blank line, a comment, a header, or a piece of a line that goes on.
    pub fn parse<'a>(&mut self, text: &'a str) -> Option<Result<(Format, Line<'a>), Fault>> {
        let Some((piece, goes_on)) =
            prefix::piece(text).filter(|(_, goes_on)| *goes_on || !self.begun.is_empty())
        else {
            return self.unwrap(text, MAX_WRAPPERS);
        };
        if self.begun.len() <= MAX_LINE_BYTES {
            self.begun.push_str(piece);
        }
        if goes_on {
            return None;
        }
        match std::mem::take(&mut self.begun) {
            whole if whole.len() > MAX_LINE_BYTES => Some(Err(Fault::TooLong)),
            whole => self.unwrap_owned(&whole, MAX_WRAPPERS),
        }
    }

    fn unwrap_owned(&mut self, whole: &str, wrappers: usize) -> Parsed<'static> {
        let parsed = self.unwrap(whole.trim_ascii(), wrappers)?;
        Some(parsed.map(|(format, line)| (format, line.into_owned())))
    }

    fn unwrap<'a>(&mut self, whole: &'a str, wrappers: usize) -> Parsed<'a> {
        // Its first columns may be a time, which would be taken for a prefix.
        if let Some(line @ Ok(_)) = self.w3c.parse(whole).filter(|_| !whole.starts_with('#')) {
            return Some(line);
        }
        let (before, text) = if whole.starts_with('#') {
            ("", whole)
        } else {
            prefix::split(whole)
        };
        if text.is_empty() {
            return None;
        } else if let Some(directive) = text.strip_prefix('#') {
            self.w3c.note(directive);
            return None;
        } else if text == "[" || text.starts_with("[{") {
            return Some(Err(Fault::JsonList));
        }
        match json::parse(before, text) {
            Some(Ok(Object::Request(line))) => return Some(Ok((Format::Json, line))),
            Some(Ok(Object::Wrapped(inner))) if wrappers > 0 => {
                return self.unwrap_owned(&inner, wrappers - 1);
            }
            Some(Ok(Object::Wrapped(_))) => return Some(Err(Fault::Unknown)),
            Some(Err(fault)) => return Some(Err(fault)),
            None => {}
        }
        // A classic load balancer's line begins with a time, which has gone with the prefixes.
        let last_word = before.trim_end().rfind(' ').map_or(0, |blank| blank + 1);
        let time = before.rfind(prefix::time(&before[last_word..]));
        let parsed = balancer::aws(&whole[time.unwrap_or(last_word)..])
            .or_else(|| balancer::haproxy(text))
            .or_else(|| gateways::parse(text))
            .or_else(|| common::parse(text, &mut self.statuses))
            .or_else(|| balancer::aws(text))
            .or_else(|| referrer_line(text))
            .or_else(|| named::pairs(before, text))
            .or_else(|| common::without_brackets(before, text, &mut self.statuses))
            .or_else(|| self.w3c.parse(text));
        parsed.or(Some(Err(Fault::Unknown)))
    }
}

/// NCSA's and Apache's `RefererLog`, which has neither times nor clients.
fn referrer_line(text: &str) -> Parsed<'_> {
    let (referrer, page) = text.rsplit_once(" -> ")?;
    let is_referrer = matches!(referrer, "-" | "(null)") || referrer.contains([':', '/']);
    if !is_referrer || split_url(page).is_none() {
        return None;
    }
    let line = Line {
        method: "GET".into(),
        url: without_index(page).into(),
        status: 200,
        referrer: without_index(referrer).into(),
        ..Line::default()
    };
    Some(Ok((Format::Referrer, line)))
}

/// That log names the file that was served, while its referrers name the directory.
fn without_index(url: &str) -> &str {
    let directory = url.strip_suffix("index.html");
    directory.filter(|url| url.ends_with('/')).unwrap_or(url)
}
