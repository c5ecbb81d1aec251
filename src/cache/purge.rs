//! What a purge names, and the recent purges that a fetch in flight must respect.

use std::collections::VecDeque;
use std::sync::Arc;

use hashlink::LinkedHashMap;
use http::HeaderMap;
use regex::{Regex, RegexBuilder};

use super::Key;
use super::ban::{Ban, MAX_PATTERN_MEMORY};
use super::key::{decoded, digest, plain_host, plain_target, resource_id};
use super::tags::tags;
use crate::target::Target;

/// A fetch is not stored if, while it ran, this many URLs and tags were purged.
const MAX_NAMED: usize = 65_536;
/// Nor is it stored after this many purges of other kinds.
const MAX_WIDE: usize = 1024;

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
    Ban(Arc<Ban>),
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
            (Self::Ban(ours), Self::Ban(theirs)) => ours == theirs,
            (ours, theirs) => matches!((ours, theirs), (Self::All, Self::All)),
        }
    }
}

impl Scope {
    /// The scopes that together cover a path with any query.
    pub fn any_query(path: &str) -> Vec<Self> {
        vec![Self::Url(path.into()), Self::Prefix(format!("{path}?"))]
    }

    pub fn pattern(text: &str) -> Result<Self, regex::Error> {
        RegexBuilder::new(text)
            .size_limit(MAX_PATTERN_MEMORY)
            .build()
            .map(Self::Pattern)
    }
}

impl Purge {
    pub fn everything(site: Arc<str>) -> Self {
        Self {
            site,
            host: None,
            scope: Scope::All,
            soft: false,
        }
    }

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
                Scope::Prefix(prefix) => decoded(key.target.as_str()).starts_with(&decoded(prefix)),
                Scope::Pattern(pattern) => pattern.is_match(key.target.as_str()),
                Scope::Tag(tag) => tags(response).any(|own| own == tag.as_bytes()),
                Scope::Ban(ban) => ban.covers(key, response),
                Scope::All => true,
            }
    }
}

/// The latest purges, each with its number.
#[derive(Default)]
pub(super) struct Recent {
    /// The purges of one URL or one tag, by a hash of it, the oldest first. Every `POST` adds one.
    named: LinkedHashMap<u128, u64>,
    /// The other purges, the newest first.
    wide: VecDeque<(Purge, u64)>,
    /// The number of the last purge that has been forgotten.
    forgotten: u64,
    pub count: u64,
}

impl Recent {
    pub fn add(&mut self, purge: &Purge) {
        self.add_as(self.count + 1, purge);
    }

    /// `number` is no lower than that of any earlier purge.
    pub fn add_as(&mut self, number: u64, purge: &Purge) {
        self.count = number;
        let name = match (&purge.scope, &purge.host) {
            (Scope::Url(target), Some(host)) => Some(resource_id(&purge.site, host, target)),
            (Scope::Tag(tag), None) => Some(digest(&(&purge.site, tag.as_bytes()))),
            _ => None,
        };
        match name {
            Some(name) => drop(self.named.insert(name, self.count)),
            None => self.wide.push_front((purge.clone(), self.count)),
        }
        let forgotten = if self.named.len() > MAX_NAMED {
            self.named.pop_front().map(|(_, number)| number)
        } else if self.wide.len() > MAX_WIDE {
            self.wide.pop_back().map(|(_, number)| number)
        } else {
            None
        };
        self.forgotten = self.forgotten.max(forgotten.unwrap_or(0));
    }

    /// Whether a purge after the first `count` may have covered a response.
    pub fn covers_since(&self, count: u64, key: &Key, response: &HeaderMap) -> bool {
        let mut names = tags(response)
            .map(|tag| digest(&(&key.site, &*tag)))
            .chain([key.resource]);
        let mut wide = self.wide.iter().take_while(|(_, number)| *number > count);
        count < self.count
            && (count < self.forgotten
                || names.any(|name| self.named.get(&name).is_some_and(|number| *number > count))
                || wide.any(|(purge, _)| purge.covers(key, response)))
    }
}
