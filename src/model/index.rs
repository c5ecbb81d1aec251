//! Finds a URL's id by the hash of its text, which only the pool holds.

use std::hash::BuildHasher;

use foldhash::quality::RandomState;
use hashbrown::HashTable;

use super::pool::UrlId;
use crate::target::Target;

/// A URL's hash. It is stored beside the id, so that resizing and probing read no URL text.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Hash(u32);

impl Hash {
    /// Repeats the hash in both halves, since hashbrown uses the highest and the lowest bits.
    fn wide(self) -> u64 {
        u64::from(self.0) << 32 | u64::from(self.0)
    }
}

#[derive(Default)]
pub struct Index {
    table: HashTable<(Hash, UrlId)>,
    hasher: RandomState,
}

impl Index {
    pub fn hash(&self, target: &Target) -> Hash {
        Hash(self.hasher.hash_one(target) as u32)
    }

    /// The first id with this hash that `is_it` accepts.
    pub fn find(&self, hash: Hash, is_it: impl Fn(UrlId) -> bool) -> Option<UrlId> {
        let entry = (self.table).find(hash.wide(), |&(own, id)| own == hash && is_it(id));
        entry.map(|(_, id)| *id)
    }

    pub fn insert(&mut self, hash: Hash, id: UrlId) {
        (self.table).insert_unique(hash.wide(), (hash, id), |(hash, _)| hash.wide());
    }

    pub fn remove(&mut self, hash: Hash, id: UrlId) {
        if let Ok(entry) = self.table.find_entry(hash.wide(), |(_, own)| *own == id) {
            entry.remove();
        }
    }
}
