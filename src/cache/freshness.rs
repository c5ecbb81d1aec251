//! How long a copy may be used (RFC 9111, section 4.2, and RFC 5861).

use std::time::{Duration, SystemTime};

use http::HeaderMap;
use http::header::{CACHE_CONTROL, PRAGMA};

use super::directives::Directives;
use crate::fields::members;
use crate::time::Timestamp;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Freshness {
    pub received: Timestamp,
    /// Its age on arrival.
    pub initial_age: Duration,
    pub lifetime: Duration,
    pub stale_while_revalidate: Duration,
    pub stale_if_error: Duration,
    /// The origin forbids using it once it is stale.
    pub must_revalidate: bool,
}

/// The times that go with a copy to another process.
#[derive(Clone, Copy, Debug)]
pub struct Timing {
    pub received: Timestamp,
    /// The wall clock at `received`.
    pub date: SystemTime,
    pub origin_time: Duration,
    pub initial_age: Duration,
    pub lifetime: Duration,
}

impl Timing {
    /// The earliest that the origin may have made the response.
    pub fn made(&self) -> Timestamp {
        self.received - self.origin_time - self.initial_age
    }

    pub fn fresh_until(&self) -> Timestamp {
        self.received + self.lifetime.saturating_sub(self.initial_age)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Usability {
    Fresh,
    /// Expired, but may be served while it is renewed.
    Stale,
    /// Fresh, but not enough for this request.
    Declined,
    Expired,
}

impl Freshness {
    pub fn age(&self, now: Timestamp) -> Duration {
        self.initial_age.saturating_add(now.since(self.received))
    }

    /// How long it was fresh for on arrival.
    pub fn span(&self) -> Duration {
        self.lifetime.saturating_sub(self.initial_age)
    }

    pub fn fresh_until(&self) -> Timestamp {
        self.received + self.span()
    }

    pub fn usability(&self, now: Timestamp, directives: &RequestDirectives) -> Usability {
        let age = self.age(now);
        let declined = directives.no_cache
            || directives.max_age.is_some_and(|most| age >= most)
            || directives
                .min_fresh
                .is_some_and(|least| age.saturating_add(least) > self.lifetime);
        let allowance = self.stale_while_revalidate.max(directives.max_stale);
        match (age < self.lifetime, declined) {
            (true, false) => Usability::Fresh,
            (true, true) => Usability::Declined,
            (false, false) if self.allows_stale(now, allowance) => Usability::Stale,
            (false, _) => Usability::Expired,
        }
    }

    /// Whether it may be served now, if being stale for up to `allowance` is acceptable.
    pub fn allows_stale(&self, now: Timestamp, allowance: Duration) -> bool {
        let allowance = if self.must_revalidate {
            Duration::ZERO
        } else {
            allowance
        };
        self.age(now) < self.lifetime.saturating_add(allowance)
    }
}

/// What a request's `Cache-Control` asks of a cache (RFC 9111, section 5.2.1).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct RequestDirectives {
    pub no_cache: bool,
    pub no_store: bool,
    pub only_if_cached: bool,
    max_age: Option<Duration>,
    min_fresh: Option<Duration>,
    max_stale: Duration,
}

impl RequestDirectives {
    /// Whether only a response that was requested after this request will do, as for a reload.
    pub fn is_reload(&self) -> bool {
        self.no_cache || self.max_age == Some(Duration::ZERO)
    }

    pub fn of(request: &HeaderMap) -> Self {
        if !request.contains_key(CACHE_CONTROL) {
            let no_cache = members(request, PRAGMA).any(|m| m.eq_ignore_ascii_case(b"no-cache"));
            return Self {
                no_cache,
                ..Self::default()
            };
        }
        let control = Directives::of(request, CACHE_CONTROL);
        let unlimited = control.has_bare("max-stale").then_some(Duration::MAX);
        Self {
            no_cache: control.has("no-cache"),
            no_store: control.has("no-store"),
            only_if_cached: control.has("only-if-cached"),
            max_age: control.seconds("max-age"),
            min_fresh: control.times("min-fresh").max(),
            max_stale: unlimited
                .or(control.seconds("max-stale"))
                .unwrap_or_default(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fields::headers;

    #[test]
    fn a_copy_is_fresh_exactly_until_its_time_and_never_recovers() {
        let mut random = fastrand::Rng::with_seed(4);
        for _ in 0..2000 {
            let mut time = || {
                Duration::from_secs(
                    random
                        .choice([0, 1, 5, 30, 60, u64::from(u32::MAX)])
                        .unwrap(),
                )
            };
            let copy = Freshness {
                received: Timestamp::default() + Duration::from_secs(7),
                initial_age: time(),
                lifetime: time(),
                stale_while_revalidate: time(),
                stale_if_error: time(),
                must_revalidate: random.bool(),
            };
            let mut before = Usability::Fresh;
            for now in (0..130).map(|seconds| copy.received + Duration::from_secs(seconds)) {
                let usability = copy.usability(now, &RequestDirectives::default());
                assert_eq!(
                    usability == Usability::Fresh,
                    now < copy.fresh_until(),
                    "{copy:?}"
                );
                assert!(
                    usability as u8 >= before as u8
                        && !(copy.must_revalidate && usability == Usability::Stale)
                );
                before = usability;
            }
        }
    }

    #[test]
    fn a_copy_is_fresh_then_stale_then_expired_unless_the_request_asks_otherwise() {
        let mut copy = Freshness {
            received: Timestamp::default(),
            initial_age: Duration::from_secs(40),
            lifetime: Duration::from_secs(100),
            stale_while_revalidate: Duration::from_secs(10),
            stale_if_error: Duration::ZERO,
            must_revalidate: false,
        };
        let at = |copy: &Freshness, seconds, control| {
            let directives = RequestDirectives::of(&headers(&[("cache-control", control)]));
            copy.usability(
                Timestamp::default() + Duration::from_secs(seconds),
                &directives,
            )
        };
        assert_eq!(at(&copy, 59, ""), Usability::Fresh);
        assert_eq!(at(&copy, 60, ""), Usability::Stale);
        assert_eq!(at(&copy, 70, ""), Usability::Expired);
        assert_eq!(at(&copy, 0, "no-cache"), Usability::Declined);
        assert_eq!(at(&copy, 0, "max-age=30"), Usability::Declined);
        assert_eq!(at(&copy, 0, "min-fresh=61"), Usability::Declined);
        assert_eq!(at(&copy, 500, "max-stale"), Usability::Stale);
        assert_eq!(at(&copy, 500, "max-stale=400"), Usability::Expired);
        copy.must_revalidate = true;
        assert_eq!(at(&copy, 60, "max-stale"), Usability::Expired);
    }
}
