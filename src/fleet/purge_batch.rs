//! An entry of the log of purges.
//!
//! The first release knows no bans. So a ban is written as a purge of everything, and its conditions
//! follow the entry, where that release does not look.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::wire;
use crate::cache::{Ban, Condition, Purge, Scope};

pub struct Batch {
    pub node: u64,
    /// Entries before this one were lost, so no older copy can be trusted.
    pub after_loss: bool,
    pub purges: Vec<Purge>,
}

type Head = (u64, bool, Vec<WirePurge>);
/// Each ban's place among the purges, and its conditions.
type Bans = Vec<(usize, Vec<Condition>)>;

impl Batch {
    pub fn encode(&self) -> Vec<u8> {
        let head: Head = (
            self.node,
            self.after_loss,
            self.purges.iter().map(Into::into).collect(),
        );
        let bans = self
            .purges
            .iter()
            .enumerate()
            .filter_map(|(place, purge)| match &purge.scope {
                Scope::Ban(ban) => Some((place, ban.conditions().cloned().collect())),
                _ => None,
            });
        wire::encode(&(head, bans.collect::<Bans>()))
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let whole = wire::decode::<(Head, Bans)>(bytes);
        let ((node, after_loss, purges), bans) =
            whole.or_else(|| Some((wire::decode(bytes)?, Bans::new())))?;
        let mut purges: Vec<Purge> = purges.into_iter().map(Into::into).collect();
        for (place, conditions) in bans {
            if let (Some(purge), Ok(ban)) = (purges.get_mut(place), Ban::new(conditions)) {
                purge.scope = Scope::Ban(Arc::new(ban));
            }
        }
        Some(Self {
            node,
            after_loss,
            purges,
        })
    }
}

#[derive(Serialize, Deserialize)]
struct WirePurge {
    site: Arc<str>,
    host: Option<Arc<str>>,
    soft: bool,
    scope: WireScope,
}

#[derive(Serialize, Deserialize)]
enum WireScope {
    Url(String),
    Prefix(String),
    Pattern(String),
    Tag(String),
    All,
}

impl From<&Purge> for WirePurge {
    fn from(purge: &Purge) -> Self {
        let scope = match &purge.scope {
            Scope::Url(target) => WireScope::Url(target.to_string()),
            Scope::Prefix(prefix) => WireScope::Prefix(prefix.clone()),
            Scope::Pattern(pattern) => WireScope::Pattern(pattern.as_str().into()),
            Scope::Tag(tag) => WireScope::Tag(tag.clone()),
            Scope::Ban(_) | Scope::All => WireScope::All,
        };
        Self {
            site: Arc::clone(&purge.site),
            host: purge.host.clone(),
            soft: purge.soft,
            scope,
        }
    }
}

impl From<WirePurge> for Purge {
    fn from(wire: WirePurge) -> Self {
        let scope = match wire.scope {
            WireScope::Url(target) => Scope::Url(target.as_str().into()),
            WireScope::Prefix(prefix) => Scope::Prefix(prefix),
            WireScope::Pattern(text) => Scope::pattern(&text).unwrap_or(Scope::All),
            WireScope::Tag(tag) => Scope::Tag(tag),
            WireScope::All => Scope::All,
        };
        Self {
            site: wire.site,
            host: wire.host,
            scope,
            soft: wire.soft,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_ban_is_a_purge_of_everything_to_the_first_release_whose_entries_are_still_read() {
        let ban = Ban::new(vec![Condition::TagsMatch("^news".into())]).unwrap();
        let purges = vec![Purge {
            site: "site".into(),
            host: None,
            scope: Scope::Ban(Arc::new(ban)),
            soft: true,
        }];
        let bytes = Batch {
            node: 7,
            after_loss: false,
            purges: purges.clone(),
        }
        .encode();
        assert_eq!(Batch::decode(&bytes).unwrap().purges, purges);
        let old: Head = wire::decode(&bytes).unwrap();
        let read = Batch::decode(&wire::encode(&old)).unwrap();
        assert_eq!((read.node, &read.purges[0].scope), (7, &Scope::All));
    }
}
