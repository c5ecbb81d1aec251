//! An entry of the log of purges.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::cache::{Purge, Scope};

#[derive(Serialize, Deserialize)]
pub struct Batch {
    pub node: u64,
    /// Entries before this one were lost, so no older copy can be trusted.
    pub after_loss: bool,
    pub purges: Vec<Order>,
}

#[derive(Serialize, Deserialize)]
pub struct Order {
    site: Arc<str>,
    host: Option<Arc<str>>,
    soft: bool,
    scope: Named,
}

#[derive(Serialize, Deserialize)]
enum Named {
    Url(String),
    Prefix(String),
    Pattern(String),
    Tag(String),
    All,
}

impl From<&Purge> for Order {
    fn from(purge: &Purge) -> Self {
        let scope = match &purge.scope {
            Scope::Url(target) => Named::Url(target.to_string()),
            Scope::Prefix(prefix) => Named::Prefix(prefix.clone()),
            Scope::Pattern(pattern) => Named::Pattern(pattern.as_str().into()),
            Scope::Tag(tag) => Named::Tag(tag.clone()),
            Scope::All => Named::All,
        };
        Self {
            site: Arc::clone(&purge.site),
            host: purge.host.clone(),
            soft: purge.soft,
            scope,
        }
    }
}

impl From<Order> for Purge {
    fn from(
        Order {
            site,
            host,
            soft,
            scope,
        }: Order,
    ) -> Self {
        let scope = match scope {
            Named::Url(target) => Scope::Url(target.as_str().into()),
            Named::Prefix(prefix) => Scope::Prefix(prefix),
            Named::Pattern(text) => Scope::pattern(&text).unwrap_or(Scope::All),
            Named::Tag(tag) => Scope::Tag(tag),
            Named::All => Scope::All,
        };
        Self {
            site,
            host,
            scope,
            soft,
        }
    }
}
