//! A ban, as Varnish calls it: a purge of every copy that meets some conditions.

use std::collections::BTreeSet;

use http::HeaderMap;
use regex::bytes::{Regex, RegexBuilder};
use serde::{Deserialize, Serialize};

use super::Key;
use super::key::decoded;
use super::tags::{tag_lines, tags};

/// The most memory that one compiled regular expression may take.
pub(super) const MAX_PATTERN_MEMORY: usize = 1 << 20;

/// Nodes send these to each other, so a new kind goes at the end.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Condition {
    /// The response has one of these tags.
    Tagged(BTreeSet<String>),
    /// A regular expression matches one of its tags, or a whole line of them.
    TagsMatch(String),
    /// A regular expression matches somewhere in its path and query.
    UrlMatches(String),
    /// The named header of the response matches a regular expression.
    HeaderMatches(String, String),
}

/// Each condition, with its regular expression if it has one.
#[derive(Debug)]
pub struct Ban(Vec<(Condition, Option<Regex>)>);

impl PartialEq for Ban {
    fn eq(&self, other: &Self) -> bool {
        self.conditions().eq(other.conditions())
    }
}

impl Ban {
    pub fn new(conditions: Vec<Condition>) -> Result<Self, regex::Error> {
        let compile = |condition: Condition| {
            let regex = match &condition {
                Condition::Tagged(_) => None,
                Condition::TagsMatch(text)
                | Condition::UrlMatches(text)
                | Condition::HeaderMatches(_, text) => {
                    let mut builder = RegexBuilder::new(text);
                    Some(
                        builder
                            .unicode(false)
                            .size_limit(MAX_PATTERN_MEMORY)
                            .build()?,
                    )
                }
            };
            Ok((condition, regex))
        };
        conditions
            .into_iter()
            .map(compile)
            .collect::<Result<_, _>>()
            .map(Self)
    }

    pub fn conditions(&self) -> impl Iterator<Item = &Condition> {
        self.0.iter().map(|(condition, _)| condition)
    }

    /// A header that is missing counts as empty, so `.*` covers everything.
    pub fn covers(&self, key: &Key, response: &HeaderMap) -> bool {
        self.0.iter().all(|(condition, regex)| {
            let matches = |text: &[u8]| regex.as_ref().is_some_and(|regex| regex.is_match(text));
            match condition {
                Condition::Tagged(wanted) => {
                    tags(response).any(|tag| wanted.contains(&*String::from_utf8_lossy(&tag)))
                }
                Condition::TagsMatch(_) => {
                    matches(b"")
                        || tag_lines(response).any(|(line, _)| matches(line))
                        || tags(response).any(|tag| matches(&tag))
                }
                Condition::UrlMatches(_) => {
                    matches(key.target.as_str().as_bytes())
                        || matches(&decoded(key.target.as_str()))
                }
                Condition::HeaderMatches(name, _) => {
                    let mut lines = response.get_all(name.as_str()).into_iter();
                    matches(b"") || lines.any(|line| matches(line.as_bytes()))
                }
            }
        })
    }
}
