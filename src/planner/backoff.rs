//! Back-off for URLs that were not worth fetching.
//!
//! Entries are per scheme and host, so a response to a forged `Host` affects no other visitor.

use std::hash::BuildHasher;
use std::time::Duration;

use foldhash::quality::RandomState;
use hashlink::LruCache;

use super::Skip;
use crate::observation::Variant;
use crate::target::Target;
use crate::time::Timestamp;

const MAX_ENTRIES: usize = 100_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Backoff {
    Useless,
    TooLarge,
    Disallowed,
    Failed,
}

impl Backoff {
    fn duration(self) -> Duration {
        Duration::from_secs(match self {
            Self::Useless | Self::TooLarge => 6 * 3600,
            Self::Disallowed => 3600,
            Self::Failed => 30,
        })
    }
}

pub struct Backoffs {
    entries: LruCache<u64, (Backoff, Timestamp)>,
    hasher: RandomState,
}

impl Backoffs {
    pub fn new() -> Self {
        Self {
            entries: LruCache::new(MAX_ENTRIES),
            hasher: RandomState::default(),
        }
    }

    pub fn record(&mut self, now: Timestamp, target: &Target, variant: &Variant, backoff: Backoff) {
        let key = self.key(target, variant);
        self.entries
            .insert(key, (backoff, now + backoff.duration()));
    }

    /// Ends a back-off because a visitor got a cacheable copy. One from `robots.txt` stays.
    pub fn clear(&mut self, target: &Target, variant: &Variant) {
        let key = self.key(target, variant);
        if (self.entries.peek(&key)).is_some_and(|(backoff, _)| *backoff != Backoff::Disallowed) {
            self.entries.remove(&key);
        }
    }

    pub fn clear_all(&mut self) {
        self.entries.clear();
    }

    pub fn check(
        &mut self,
        now: Timestamp,
        target: &Target,
        variant: &Variant,
    ) -> Result<(), Skip> {
        let key = self.key(target, variant);
        match self.entries.get(&key) {
            Some((backoff, until)) if *until > now => Err(match backoff {
                Backoff::Useless => Skip::Useless,
                Backoff::TooLarge => Skip::TooLarge,
                Backoff::Disallowed => Skip::Disallowed,
                Backoff::Failed => Skip::Failed,
            }),
            _ => Ok(()),
        }
    }

    fn key(&self, target: &Target, variant: &Variant) -> u64 {
        self.hasher.hash_one((variant.https, &variant.host, target))
    }
}
