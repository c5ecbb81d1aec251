//! Names visitors without keeping who they are.

use std::hash::Hasher;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use http::HeaderMap;
use siphasher::sip::SipHasher13;

use super::head::user_agent;
use super::reading::Request;
use crate::fleet::Secret;
use crate::observation::VisitorId;
use crate::secret::random_key;
use crate::time::Timestamp;

/// A visit that spans a change of key is learned as two.
const KEY_LIFETIME: Duration = Duration::from_secs(24 * 3600);

pub struct Visitors {
    key: ArcSwap<Key>,
    /// The fleet's secret, from which all its nodes derive the same keys.
    secret: Option<Secret>,
}

struct Key {
    hasher: SipHasher13,
    until: Timestamp,
}

impl Key {
    fn new(now: Timestamp, secret: Option<&Secret>) -> Self {
        let Some(secret) = secret else {
            let (key0, key1) = random_key();
            return Self {
                hasher: SipHasher13::new_with_keys(key0, key1),
                until: now + KEY_LIFETIME,
            };
        };
        let length = KEY_LIFETIME.as_micros() as u64;
        let period = now.micros() / length;
        Self {
            hasher: SipHasher13::new_with_key(&secret.visitor_key(period)),
            until: Timestamp::from_micros((period + 1) * length),
        }
    }
}

impl Visitors {
    pub fn new(secret: Option<Secret>) -> Self {
        Self {
            key: ArcSwap::from_pointee(Key::new(Timestamp::now(), secret.as_ref())),
            secret,
        }
    }

    pub fn of(&self, request: &Request, headers: &HeaderMap, now: Timestamp) -> VisitorId {
        self.identify(request.client.address, user_agent(headers), now)
    }

    /// Names all who share an address.
    pub fn at(&self, address: IpAddr, now: Timestamp) -> VisitorId {
        // No user agent has a line feed in it.
        self.identify(address, b"\n", now)
    }

    fn identify(&self, address: IpAddr, user_agent: &[u8], now: Timestamp) -> VisitorId {
        let key = self.key.load();
        if now >= key.until {
            self.key
                .compare_and_swap(&key, Arc::new(Key::new(now, self.secret.as_ref())));
        }
        let mut hasher = self.key.load().hasher;
        let address = match address {
            IpAddr::V4(address) => address.to_ipv6_mapped(),
            IpAddr::V6(address) => address,
        };
        hasher.write(&address.octets());
        hasher.write(user_agent);
        VisitorId(hasher.finish())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_visitor_is_the_same_until_the_key_changes() {
        let (visitors, now) = (Visitors::new(None), Timestamp::now());
        let address = IpAddr::from([192, 0, 2, 7]);
        let first = visitors.identify(address, b"a", now);
        assert_eq!(
            visitors.identify(address, b"a", now + KEY_LIFETIME / 2),
            first
        );
        assert_ne!(visitors.identify(address, b"b", now), first);
        assert_ne!(visitors.identify(address, b"a", now + KEY_LIFETIME), first);
    }
}
