//! An entry of the log of purges.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::cache::{Purge, Scope};

#[derive(Serialize, Deserialize)]
pub struct Batch {
    pub node: u64,
    /// Entries before this one were lost, so no older copy can be trusted.
    pub after_loss: bool,
    pub purges: Vec<WirePurge>,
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
            Scope::All => WireScope::All,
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
