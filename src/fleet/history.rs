//! The fleet's purges, as far back as this node knows them without a gap.
//!
//! A purge does not search Redis for copies. Instead each shared copy carries the position in the
//! purge log at which its fetch began, and a node that reads it checks it against all later purges.

use std::collections::VecDeque;
use std::fmt;

use hashlink::LinkedHashMap;
use http::HeaderMap;
use serde::{Deserialize, Serialize};

use crate::cache::{Key, Purge, Scope, stable_url};

const MAX_URLS: usize = 100_000;
const MAX_BROAD: usize = 1024;

/// The id of a stream's entry: milliseconds on Redis's clock, and a count within them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Position(pub u64, pub u64);

impl Position {
    pub fn parse(id: &str) -> Option<Self> {
        let (time, count) = id.split_once('-')?;
        Some(Self(time.parse().ok()?, count.parse().ok()?))
    }
}

impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.0, self.1)
    }
}

#[derive(Default)]
pub struct History {
    /// Purges up to here are unknown, so any older copy counts as purged.
    horizon: Position,
    /// The latest purge of each URL, oldest first.
    urls: LinkedHashMap<u128, Position>,
    broad: VecDeque<(Position, Purge)>,
}

impl History {
    pub fn beginning_at(horizon: Position) -> Self {
        Self {
            horizon,
            ..Self::default()
        }
    }

    pub fn add(&mut self, at: Position, purge: &Purge) {
        match &purge.scope {
            Scope::Url(target) => {
                let url = stable_url(&purge.site, purge.host.as_deref(), target);
                self.urls.insert(url, at);
            }
            _ => self.broad.push_back((at, purge.clone())),
        }
        let url = (self.urls.len() > MAX_URLS).then(|| Some(self.urls.pop_front()?.1));
        let broad = (self.broad.len() > MAX_BROAD).then(|| Some(self.broad.pop_front()?.0));
        let forgotten = url.or(broad).flatten().unwrap_or_default();
        self.horizon = self.horizon.max(forgotten);
    }

    /// Whether a response whose fetch began at `since` may have been purged.
    pub fn covers(&self, since: Position, key: &Key, response: &HeaderMap) -> bool {
        let is_named = |host| {
            let url = stable_url(&key.site, host, &key.target);
            self.urls.get(&url).is_some_and(|at| *at > since)
        };
        let mut later = self.broad.iter().rev().take_while(|(at, _)| *at > since);
        since < self.horizon
            || is_named(Some(key.public_host()))
            || is_named(None)
            || later.any(|(_, purge)| purge.covers(key, response))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fields::headers;

    fn purge(host: Option<&str>, scope: Scope) -> Purge {
        Purge {
            site: "site".into(),
            host: host.map(Into::into),
            scope,
            soft: false,
        }
    }

    fn covers(history: &History, since: u64, target: &str) -> bool {
        let (site, host) = ("site".into(), "a.test:8443".into());
        let key = Key::new(
            site,
            true,
            host,
            target.into(),
            &HeaderMap::new(),
            &Default::default(),
        );
        history.covers(Position(since, 0), &key, &headers(&[("cache-tag", "news")]))
    }

    #[test]
    fn a_purge_covers_what_it_names_and_was_fetched_before_it() {
        let purges = [
            (purge(Some("a.test"), Scope::Url("/p%61ge".into())), true),
            (purge(None, Scope::Url("/page".into())), true),
            (purge(Some("b.test"), Scope::Url("/page".into())), false),
            (purge(None, Scope::Prefix("/pa".into())), true),
            (purge(None, Scope::Tag("news".into())), true),
            (purge(None, Scope::Tag("other".into())), false),
        ];
        for (purge, expected) in purges {
            let mut history = History::beginning_at(Position(1, 0));
            history.add(Position(5, 0), &purge);
            let covered = [0, 4, 5].map(|since| covers(&history, since, "/page"));
            assert_eq!(covered, [true, expected, false], "{purge:?}");
        }
    }

    #[test]
    fn a_forgotten_purge_covers_everything_older() {
        let mut history = History::default();
        for at in 1..=MAX_BROAD as u64 + 2 {
            history.add(Position(at, 0), &purge(None, Scope::Tag("other".into())));
        }
        let covered = [1, 2].map(|since| covers(&history, since, "/"));
        assert_eq!(covered, [true, false]);
    }
}
