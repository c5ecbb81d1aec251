//! Purges as they are written down: for the fleet, for the disk, and for the other process of an upgrade.
//!
//! The first release knows no bans. So a ban is written as a purge of everything, and its conditions
//! follow the list, where that release does not look.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Ban, Condition, Purge, Scope};

#[derive(Default, Serialize, Deserialize)]
pub struct PurgeList {
    purges: Vec<WirePurge>,
    /// Each ban's place among the purges, and its conditions.
    bans: Vec<(usize, Vec<Condition>)>,
}

impl PurgeList {
    pub fn without_bans(purges: Vec<WirePurge>) -> Self {
        Self {
            purges,
            bans: Vec::new(),
        }
    }
}

impl<'a> FromIterator<&'a Purge> for PurgeList {
    fn from_iter<I: IntoIterator<Item = &'a Purge>>(purges: I) -> Self {
        let mut list = Self::default();
        for (place, purge) in purges.into_iter().enumerate() {
            list.purges.push(purge.into());
            if let Scope::Ban(ban) = &purge.scope {
                list.bans.push((place, ban.conditions().cloned().collect()));
            }
        }
        list
    }
}

impl From<PurgeList> for Vec<Purge> {
    fn from(list: PurgeList) -> Self {
        let mut purges: Self = list.purges.into_iter().map(Into::into).collect();
        for (place, conditions) in list.bans {
            if let (Some(purge), Ok(ban)) = (purges.get_mut(place), Ban::new(conditions)) {
                purge.scope = Scope::Ban(Arc::new(ban));
            }
        }
        purges
    }
}

#[derive(Serialize, Deserialize)]
pub struct WirePurge {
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
