//! What a purge names, and the recent purges that a fetch in flight must respect.

use std::collections::VecDeque;
use std::sync::Arc;

use http::HeaderMap;
use regex::{Regex, RegexBuilder};
use sfv::{ListEntry, Parser};

use super::Key;
use super::key::{plain_host, plain_target};
use crate::fields::members;
use crate::target::Target;

/// A fetch that began more purges ago than this is not stored.
const MAX_RECENT: usize = 1024;
const MAX_PATTERN_MEMORY: usize = 1 << 20;

/// A purge covers both schemes and every variant.
#[derive(Clone, Debug, PartialEq)]
pub struct Purge {
    pub site: Arc<str>,
    /// `None` for all of the site's hosts.
    pub host: Option<Arc<str>>,
    pub scope: Scope,
    /// Expire the copies instead of dropping them, so that they can still be revalidated.
    pub soft: bool,
}

#[derive(Clone, Debug)]
pub enum Scope {
    Url(Target),
    Prefix(String),
    /// Matches anywhere in the path and query.
    Pattern(Regex),
    Tag(String),
    All,
}

impl PartialEq for Scope {
    fn eq(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Url(ours), Self::Url(theirs)) => ours == theirs,
            (Self::Prefix(ours), Self::Prefix(theirs)) | (Self::Tag(ours), Self::Tag(theirs)) => {
                ours == theirs
            }
            (Self::Pattern(ours), Self::Pattern(theirs)) => ours.as_str() == theirs.as_str(),
            (ours, theirs) => matches!((ours, theirs), (Self::All, Self::All)),
        }
    }
}

impl Scope {
    pub fn pattern(text: &str) -> Result<Self, regex::Error> {
        RegexBuilder::new(text)
            .size_limit(MAX_PATTERN_MEMORY)
            .build()
            .map(Self::Pattern)
    }
}

impl Purge {
    pub fn covers(&self, key: &Key, response: &HeaderMap) -> bool {
        key.site == self.site
            && self
                .host
                .as_ref()
                .is_none_or(|host| plain_host(host) == plain_host(key.public_host()))
            && match &self.scope {
                Scope::Url(target) => {
                    plain_target(target.as_str()) == plain_target(key.target.as_str())
                }
                Scope::Prefix(prefix) => {
                    plain_target(key.target.as_str()).starts_with(&plain_target(prefix))
                }
                Scope::Pattern(pattern) => pattern.is_match(key.target.as_str()),
                Scope::Tag(tag) => has_tag(response, tag),
                Scope::All => true,
            }
    }
}

/// `Cache-Tag` is a list with commas, `Surrogate-Key` one with spaces, and `Cache-Groups`
/// (RFC 9875) a structured list of strings.
fn has_tag(headers: &HeaderMap, tag: &str) -> bool {
    let lines = |name| {
        headers
            .get_all(name)
            .into_iter()
            .map(|value| value.as_bytes())
    };
    let keys = lines("surrogate-key").flat_map(|line| line.split(u8::is_ascii_whitespace));
    let mut groups = lines("cache-groups")
        .filter_map(|line| Parser::parse_list(line).ok())
        .flatten();
    members(headers, "cache-tag")
        .chain(keys)
        .any(|each| each == tag.as_bytes())
        || groups.any(
            |group| matches!(group, ListEntry::Item(item) if item.bare_item.as_str() == Some(tag)),
        )
}

#[derive(Default)]
pub(super) struct Recent {
    /// Newest first.
    purges: VecDeque<Purge>,
    pub count: u64,
}

impl Recent {
    pub fn add(&mut self, purge: Purge) {
        self.purges.push_front(purge);
        self.purges.truncate(MAX_RECENT);
        self.count += 1;
    }

    /// Whether a purge after the first `count` may have covered a response.
    pub fn covers_since(&self, count: u64, key: &Key, response: &HeaderMap) -> bool {
        let later = (self.count - count) as usize;
        later > self.purges.len()
            || self
                .purges
                .iter()
                .take(later)
                .any(|purge| purge.covers(key, response))
    }
}
