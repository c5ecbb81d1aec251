//! Bounds the memory of bodies that are not in the cache: those still arriving, and those that have
//! left it but are still being sent to slow visitors.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::Bytes;

use crate::config;

/// Bodies up to this size are always stored, and are not counted once they are whole.
pub const SMALL_BODY_BYTES: u64 = 256 << 10;
/// Arriving bodies may take this part of the cache's size on top of it.
const ARRIVING_SHARE: u64 = 8;

pub struct Memory {
    arriving: AtomicU64,
    /// The bytes of the large, whole bodies that exist, in the cache or not.
    whole: Arc<AtomicU64>,
    most_arriving: u64,
    most: u64,
}

struct Tracked(Bytes, Arc<AtomicU64>);

impl Memory {
    pub fn new(limits: &config::Cache) -> Self {
        let most_arriving = (limits.size / ARRIVING_SHARE).max(2 * limits.max_object_size);
        Self {
            arriving: AtomicU64::new(0),
            whole: Arc::default(),
            most_arriving,
            most: limits.size.saturating_add(2 * most_arriving),
        }
    }

    /// Counts `bytes` as arriving. Returns false if there is no room for them.
    pub fn reserve(&self, bytes: u64) -> bool {
        self.arriving.fetch_add(bytes, Relaxed) + bytes <= self.most_arriving && self.has_room()
    }

    pub fn release(&self, bytes: u64) {
        self.arriving.fetch_sub(bytes, Relaxed);
    }

    pub fn has_room(&self) -> bool {
        self.arriving.load(Relaxed) + self.whole.load(Relaxed) <= self.most
    }

    /// Counts a body until the last slice of it is dropped.
    pub fn track(&self, body: Bytes) -> Bytes {
        if body.len() as u64 <= SMALL_BODY_BYTES {
            return body;
        }
        self.whole.fetch_add(body.len() as u64, Relaxed);
        Bytes::from_owner(Tracked(body, Arc::clone(&self.whole)))
    }
}

impl AsRef<[u8]> for Tracked {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl Drop for Tracked {
    fn drop(&mut self) {
        self.1.fetch_sub(self.0.len() as u64, Relaxed);
    }
}
