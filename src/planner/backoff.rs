//! URLs that were not worth fetching, and for how long they are left alone.
//!
//! Each is remembered for one scheme and host, so that the answer to a made-up `Host` blocks
//! nothing for other visitors.

use std::hash::BuildHasher;
use std::time::Duration;

use foldhash::quality::RandomState;
use hashlink::LruCache;

use super::Skip;
use crate::observation::Variant;
use crate::target::Target;
use crate::time::Timestamp;

const MAX_SETBACKS: usize = 100_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Backoff {
    Useless,
    TooLarge,
    Disallowed,
    Failed,
}

impl Backoff {
    fn lasts(self) -> Duration {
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
            entries: LruCache::new(MAX_SETBACKS),
            hasher: RandomState::default(),
        }
    }

    pub fn record(&mut self, now: Timestamp, target: &Target, variant: &Variant, setback: Backoff) {
        let key = self.key(target, variant);
        self.entries.insert(key, (setback, now + setback.lasts()));
    }

    /// A visitor got a good copy, which disproves all but `robots.txt`.
    pub fn clear(&mut self, target: &Target, variant: &Variant) {
        let key = self.key(target, variant);
        if (self.entries.peek(&key)).is_some_and(|(setback, _)| *setback != Backoff::Disallowed) {
            self.entries.remove(&key);
        }
    }

    pub fn check(
        &mut self,
        now: Timestamp,
        target: &Target,
        variant: &Variant,
    ) -> Result<(), Skip> {
        let key = self.key(target, variant);
        match self.entries.get(&key) {
            Some((setback, until)) if *until > now => Err(match setback {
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
