//! The reasons for not prefetching a candidate.

use strum::{EnumCount, EnumIter, IntoEnumIterator, IntoStaticStr};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, EnumCount, EnumIter, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Skip {
    /// Too improbable at any budget.
    Unlikely,
    /// Prefetching or caching is off for its path.
    Disabled,
    /// On the built-in deny list or `prefetch.deny`.
    Denied,
    /// A link to it says `nofollow` or `download`, opts out of prefetching, or acts when clicked.
    Forbidden,
    /// It is unlinked or has a query, and fewer than three visitors have received it.
    TooFewVisitors,
    /// Known to be uncacheable or missing.
    Useless,
    TooLarge,
    /// By `robots.txt`.
    Disallowed,
    /// Its last prefetch failed moments ago.
    Failed,
    /// A fresh copy is there.
    Cached,
    /// An asset that no visitor has received, of a group whose prefetches go unused.
    Unused,
    /// Already queued or being prefetched.
    Pending,
    /// Not likely enough for how busy the origin is, or how full the cache.
    Threshold,
    /// Not likely enough for the tokens that are left.
    Budget,
    QueueFull,
    /// No backend was idle in time.
    Expired,
}

impl Skip {
    /// Whether the URL itself is ruled out, rather than skipped for the moment.
    pub fn is_ban(self) -> bool {
        use Skip::{Denied, Disabled, Disallowed, Forbidden, TooFewVisitors, TooLarge, Useless};
        matches!(
            self,
            Disabled | Denied | Forbidden | TooFewVisitors | Useless | TooLarge | Disallowed
        )
    }
}

#[derive(Default)]
pub struct Skips([u64; Skip::COUNT]);

impl Skips {
    pub fn add(&mut self, skip: Skip, count: u64) {
        self.0[skip as usize] += count;
    }

    pub fn take(&mut self) -> impl Iterator<Item = (Skip, u64)> + use<> {
        let counts = Skip::iter().zip(std::mem::take(&mut self.0));
        counts.filter(|(_, count)| *count > 0)
    }
}
