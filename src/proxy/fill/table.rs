//! The fills that are under way, by URL.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;

use super::state::{End, Fill};

/// Further fills of one URL still run, but nobody can join them.
const MAX_FILLS_PER_URL: usize = 64;

/// The fills of each key, the oldest first.
#[derive(Default)]
pub struct Table(Mutex<HashMap<u128, Vec<Arc<Fill>>>>);

/// The right to write a fill. Dropping it ends the fill, and takes it out of the table.
pub struct Lead {
    pub fill: Arc<Fill>,
    table: Arc<Table>,
    key: u128,
}

pub enum Role {
    Join(Arc<Fill>),
    Lead(Lead),
}

impl Table {
    /// Joins the fill of `key` that `choose` picks, or else adds the one that `new` makes.
    pub fn enter(
        self: &Arc<Self>,
        key: u128,
        choose: impl FnOnce(&[Arc<Fill>]) -> Option<Arc<Fill>>,
        new: impl FnOnce() -> Arc<Fill>,
    ) -> Role {
        let mut table = self.0.lock();
        let fills = table.entry(key).or_default();
        if let Some(fill) = choose(fills) {
            return Role::Join(fill);
        }
        let fill = new();
        if fills.len() < MAX_FILLS_PER_URL {
            fills.push(Arc::clone(&fill));
        }
        Role::Lead(self.unlisted(key, fill))
    }

    /// Leads a fill that nobody can join.
    pub fn unlisted(self: &Arc<Self>, key: u128, fill: Arc<Fill>) -> Lead {
        Lead {
            fill,
            table: Arc::clone(self),
            key,
        }
    }
}

impl Lead {
    /// Takes the fill out of the table.
    pub fn unlist(&self) {
        let mut table = self.table.0.lock();
        if let Some(fills) = table.get_mut(&self.key) {
            fills.retain(|fill| !Arc::ptr_eq(fill, &self.fill));
            if fills.is_empty() {
                table.remove(&self.key);
            }
        }
    }
}

impl Drop for Lead {
    fn drop(&mut self) {
        self.unlist();
        self.fill.state.send_modify(|state| {
            state.end.get_or_insert(End::Abandoned);
        });
    }
}
