//! A URL within a site: its path and query, less the parameters that only track visitors.

use std::borrow::{Borrow, Cow};
use std::fmt;
use std::sync::Arc;

use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, percent_encode};
use serde::{Deserialize, Serialize};
use url::{Position, Url};

/// Longer URLs are refused from visitors and dropped from scanned pages.
pub const MAX_TARGET_BYTES: usize = 8192;

/// Added by advertising, mail and social platforms, and read by scripts in the browser, which
/// still see them. A trailing `*` matches any ending.
#[rustfmt::skip]
const TRACKING_PARAMS: &[&str] = &[
    "utm_*", "mtm_*", "hsa_*", "_ga", "_gl", "_hsenc", "_hsmi", "__hsfp", "__hssc", "__hstc",
    "_ke", "_kx", "dclid", "epik", "fbclid", "gad_campaignid", "gad_source", "gbraid", "gclid",
    "gclsrc", "igshid", "li_fat_id", "mc_cid", "mc_eid", "mkt_tok", "msclkid", "pk_campaign",
    "pk_kwd", "pk_medium", "pk_source", "rdt_cid", "srsltid", "ttclid", "twclid", "wbraid", "yclid",
];

/// The usual names that `utm_*` stands for.
#[rustfmt::skip]
const CAMPAIGN_PARAMS: &[&str] = &[
    "utm_source", "utm_medium", "utm_campaign", "utm_term", "utm_content", "utm_id",
];

/// Converts ASCII letters to lower case, copying the text only if it has to change.
pub fn lower_case(mut text: Cow<'_, str>) -> Cow<'_, str> {
    if text.bytes().any(|byte| byte.is_ascii_uppercase()) {
        text.to_mut().make_ascii_lowercase();
    }
    text
}

/// Whether `name` is `pattern`, in which a `*` at either end matches anything.
pub fn name_matches(pattern: &str, name: &str) -> bool {
    match (pattern.strip_prefix('*'), pattern.strip_suffix('*')) {
        (None, None) => name == pattern,
        (None, Some(start)) => name.starts_with(start),
        (Some(end), None) => name.ends_with(end),
        (Some(_), Some(_)) => name.contains(pattern.trim_matches('*')),
    }
}

/// A `Host` without its port.
pub fn host_name(host: &str) -> &str {
    host.rsplit_once(':')
        .filter(|(_, port)| !port.ends_with(']'))
        .map_or(host, |(name, _)| name)
}

/// A path as an origin is likely to read it: needless escapes undone, and `//`, `.` and `..` gone.
pub fn resolved_path(path: &str) -> Cow<'_, str> {
    const ESCAPED: &AsciiSet = &CONTROLS.add(b' ').add(b'%').add(b'?').add(b'#');
    let is_plain = |byte: &u8| byte.is_ascii_graphic() && !b"%?#\\".contains(byte);
    let is_odd = |pair: &[u8]| matches!(pair, b"//" | b"/.") || !is_plain(&pair[1]);
    if path.starts_with('/') && !path.as_bytes().windows(2).any(is_odd) {
        return path.into();
    }
    let decoded: Vec<u8> = percent_decode_str(path).collect();
    let mut segments = Vec::new();
    let mut directory = false;
    for segment in decoded.split(|&byte| byte == b'/' || byte == b'\\') {
        directory = matches!(segment, b"" | b"." | b"..");
        if segment == b".." {
            segments.pop();
        } else if !directory {
            segments.push(format!("/{}", percent_encode(segment, ESCAPED)));
        }
    }
    (segments.concat() + if directory { "/" } else { "" }).into()
}

/// Path and query exactly as a browser sends them. Cheap to clone.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Target(Arc<str>);

impl Target {
    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn path(&self) -> &str {
        self.0.split_once('?').map_or(&self.0, |(path, _)| path)
    }

    pub fn query(&self) -> Option<&str> {
        self.0.split_once('?').map(|(_, query)| query)
    }
}

/// Takes the text as it is. Text from outside goes through [`IgnoredParams`] instead.
impl From<&str> for Target {
    fn from(text: &str) -> Self {
        Self(text.into())
    }
}

impl Borrow<str> for Target {
    fn borrow(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// The query parameters that a site leaves out of its targets: the known trackers and its own.
#[derive(Clone, Debug, Default)]
pub struct IgnoredParams(Arc<[String]>);

impl IgnoredParams {
    pub fn new(own: &[String]) -> Self {
        Self(own.into())
    }

    /// Drops the ignored parameters and keeps every other byte, in order.
    pub fn strip(&self, path_and_query: &str) -> Target {
        Target(self.stripped(path_and_query).into())
    }

    /// The target that `url` names, if it is on the same host as `page`. Either scheme counts,
    /// since a site behind a TLS terminator links to `https` while it is reached over `http`.
    pub fn same_host(&self, page: &Url, url: &Url) -> Option<Target> {
        let path_and_query = &url[Position::BeforePath..Position::AfterQuery];
        let same = matches!(url.scheme(), "http" | "https")
            && url.host_str() == page.host_str()
            && url.port() == page.port()
            && url.username().is_empty()
            && url.password().is_none()
            && path_and_query.len() <= MAX_TARGET_BYTES;
        same.then(|| self.strip(path_and_query))
    }

    /// The ignored parameters that are known by their whole names.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        let whole = self.patterns().filter(|pattern| !pattern.ends_with('*'));
        CAMPAIGN_PARAMS.iter().copied().chain(whole)
    }

    /// The names of the ignored parameters in `query` that are not among [`Self::names`].
    pub fn other_names<'a>(&'a self, query: &'a str) -> impl Iterator<Item = &'a str> {
        let ignored = query.split('&').filter(|pair| self.ignores(pair));
        ignored
            .map(name_of)
            .filter(|name| self.names().all(|known| known != *name))
    }

    fn stripped<'a>(&self, text: &'a str) -> Cow<'a, str> {
        let Some((path, query)) = text.split_once('?') else {
            return text.into();
        };
        let kept: Vec<&str> = query.split('&').filter(|p| !self.ignores(p)).collect();
        if kept.is_empty() {
            path.into()
        } else {
            format!("{path}?{}", kept.join("&")).into()
        }
    }

    /// Whether a query's `name=value` pair is left out.
    pub fn ignores(&self, pair: &str) -> bool {
        let name = name_of(pair);
        self.patterns().any(|pattern| name_matches(pattern, name))
    }

    fn patterns(&self) -> impl Iterator<Item = &str> {
        let own = self.0.iter().map(String::as_str);
        TRACKING_PARAMS.iter().copied().chain(own)
    }
}

pub fn name_of(pair: &str) -> &str {
    pair.split_once('=').map_or(pair, |(name, _)| name)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_ignored_parameters_go() {
        let ignored = IgnoredParams::new(&["ref".into()]);
        for (sent, kept) in [
            ("/p?utm_source=1", "/p"),
            ("/p?b=2&srsltid=x&a=%20&ref", "/p?b=2&a=%20"),
            ("/p?referrer=1&x=utm_source", "/p?referrer=1&x=utm_source"),
            ("/p?", "/p?"),
            ("/a/../b//c", "/a/../b//c"),
        ] {
            assert_eq!(ignored.strip(sent).as_str(), kept);
        }
    }

    #[test]
    fn odd_spellings_of_a_path_resolve_to_the_usual_one() {
        for odd in ["/a/b", "//a//b", "/%61%2Fb", "/x/../a/./b", "/../a\\b"] {
            assert_eq!(resolved_path(odd), "/a/b");
        }
        assert_eq!(resolved_path("/caf%c3%a9/x/.."), "/caf%C3%A9/");
    }

    #[test]
    fn other_hosts_ports_and_credentials_are_not_the_same_host() {
        let page = Url::parse("http://example.com/a").unwrap();
        let target = |url| IgnoredParams::default().same_host(&page, &Url::parse(url).unwrap());
        assert_eq!(target("https://EXAMPLE.com/b?x#y"), Some("/b?x".into()));
        assert_eq!(target("http://example.org/b"), None);
        assert_eq!(target("http://example.com:81/b"), None);
        assert_eq!(target("http://me@example.com/b"), None);
        assert_eq!(target("ftp://example.com/b"), None);
    }
}
