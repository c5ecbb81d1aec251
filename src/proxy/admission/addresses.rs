//! Counts each address's connections, and its requests to the origin.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use governor::clock::Clock;
use governor::{DefaultDirectRateLimiter, Quota, RateLimiter};
use hashlink::LruCache;
use parking_lot::Mutex;

use crate::config::PerAddress;

/// Beyond this, the address that has been quiet for longest is forgotten, and starts afresh.
const MAX_RATED_ADDRESSES: usize = 65_536;

/// An address is listed only while it has a connection, so `limits.connections` bounds the table.
#[derive(Clone, Default)]
pub struct Connections(Arc<Mutex<HashMap<IpAddr, u32>>>);

/// Counts one connection until it is dropped.
pub struct Counted {
    connections: Connections,
    network: IpAddr,
    /// How many the address had open already.
    pub earlier: u32,
}

impl Connections {
    pub fn count(&self, network: IpAddr) -> Counted {
        let mut counts = self.0.lock();
        let count = counts.entry(network).or_default();
        *count += 1;
        Counted {
            connections: self.clone(),
            network,
            earlier: *count - 1,
        }
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        if let Entry::Occupied(mut count) = self.connections.0.lock().entry(self.network) {
            *count.get_mut() -= 1;
            if *count.get() == 0 {
                count.remove();
            }
        }
    }
}

/// The quota that the limiters were made with, and each address's limiter.
pub struct Rates(Mutex<(Option<Quota>, LruCache<IpAddr, DefaultDirectRateLimiter>)>);

impl Default for Rates {
    fn default() -> Self {
        Self(Mutex::new((None, LruCache::new(MAX_RATED_ADDRESSES))))
    }
}

impl Rates {
    /// Counts a request, or fails with the time until the address may make another.
    pub fn charge(&self, network: IpAddr, limits: &PerAddress) -> Result<(), Duration> {
        let period = limits
            .origin_rate
            .map(|rate| Duration::from_secs_f64(rate.recip()));
        let Some(quota) = period.and_then(Quota::with_period) else {
            return Ok(());
        };
        let (quota, mut rates) = (quota.allow_burst(limits.origin_burst()), self.0.lock());
        let (known, limiters) = &mut *rates;
        if known.replace(quota) != Some(quota) {
            limiters.clear();
        }
        let limiter = limiters
            .remove(&network)
            .unwrap_or_else(|| RateLimiter::direct(quota));
        let verdict = limiter
            .check()
            .map_err(|refusal| refusal.wait_time_from(limiter.clock().now()));
        limiters.insert(network, limiter);
        verdict
    }
}
