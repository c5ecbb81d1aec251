//! Who has shown signs of being a real browser, without a cookie.
//!
//! A sign is loading an asset, or a request whose `Referer` is a page that the same visitor was just
//! given. The table is lossy: each visitor or address has one word in it, which another may overwrite.

use std::borrow::Cow;
use std::hash::BuildHasher;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::observation::VisitorId;
use crate::origin::Priority;
use crate::time::Timestamp;

const SLOTS: usize = 1 << 17;
/// A sign covers this many requests to the origin that show none, and an address is given as many on trust.
const UNEXPLAINED: u8 = 5;
/// Time is counted in steps of ten minutes, and a record is forgotten after three of them.
const STEP_MICROS: u64 = 600_000_000;
const REMEMBERED_STEPS: u8 = 3;
const HAS_SIGN: u8 = 0x80;

/// What a request shows.
pub struct Evidence<F> {
    pub visitor: VisitorId,
    pub is_asset: bool,
    /// Gives the `Referer`, if it is on the same host.
    pub referrer: F,
}

#[derive(Clone, Copy, Default)]
struct Record {
    has_sign: bool,
    /// The requests to the origin since the last sign.
    unexplained: u8,
    /// Fingerprints of the last two pages, the latest in the low half.
    pages: u32,
}

pub struct Signs(Box<[AtomicU64]>);

impl Default for Signs {
    fn default() -> Self {
        Self((0..SLOTS).map(|_| AtomicU64::new(0)).collect())
    }
}

impl Signs {
    /// Notes an answered request. `page` is its target, if it was for a page.
    pub fn note<'a>(
        &self,
        seen: Evidence<impl FnOnce() -> Option<Cow<'a, str>>>,
        page: Option<&str>,
        now: Timestamp,
    ) {
        self.update(seen.visitor, now, |record| {
            let needs_sign = !record.has_sign || record.unexplained > 0;
            if needs_sign && is_sign(seen, record) {
                (record.has_sign, record.unexplained) = (true, 0);
            }
            if let Some(page) = page
                .map(fingerprint)
                .filter(|page| *page != record.pages as u16)
            {
                record.pages = record.pages << 16 | u32::from(page);
            }
        });
    }

    /// Ranks a browser's request that needs the origin. Doubt falls on the `address`, since a scraper
    /// may change its user agent with every request.
    pub fn rank<'a>(
        &self,
        seen: Evidence<impl FnOnce() -> Option<Cow<'a, str>>>,
        address: VisitorId,
        now: Timestamp,
    ) -> Priority {
        let count = |record: &mut Record, is_sign: bool| {
            record.has_sign |= is_sign;
            record.unexplained = if is_sign {
                0
            } else {
                (record.unexplained + 1).min(UNEXPLAINED + 1)
            };
            record.unexplained <= UNEXPLAINED
        };
        let is_real = self.update(seen.visitor, now, |record| {
            count(record, is_sign(seen, record)) && record.has_sign
        });
        match (
            is_real,
            self.update(address, now, |record| count(record, is_real)),
        ) {
            (true, _) => Priority::Real,
            (false, true) => Priority::New,
            (false, false) => Priority::Doubtful,
        }
    }

    /// If two threads race, one's change is lost, which costs no more than a place in the queue.
    fn update<T>(
        &self,
        VisitorId(id): VisitorId,
        now: Timestamp,
        change: impl FnOnce(&mut Record) -> T,
    ) -> T {
        let slot = &self.0[id as usize % SLOTS];
        let (tag, step) = ((id >> 48) as u16, (now.micros() / STEP_MICROS) as u8);
        let word = slot.load(Relaxed);
        let (then, state) = ((word >> 40) as u8, (word >> 32) as u8);
        let mut record = Record::default();
        if (word >> 48) as u16 == tag && step.wrapping_sub(then) <= REMEMBERED_STEPS {
            record = Record {
                has_sign: state & HAS_SIGN != 0,
                unexplained: state & !HAS_SIGN,
                pages: word as u32,
            };
        }
        let result = change(&mut record);
        let state = record.unexplained | if record.has_sign { HAS_SIGN } else { 0 };
        let changed = u64::from(tag) << 48
            | u64::from(step) << 40
            | u64::from(state) << 32
            | u64::from(record.pages);
        if changed != word {
            slot.store(changed, Relaxed);
        }
        result
    }
}

fn is_sign<'a>(seen: Evidence<impl FnOnce() -> Option<Cow<'a, str>>>, record: &Record) -> bool {
    let pages = [record.pages as u16, (record.pages >> 16) as u16];
    seen.is_asset
        || (record.pages != 0
            && (seen.referrer)().is_some_and(|from| pages.contains(&fingerprint(&from))))
}

/// It is never zero, which stands for no page.
fn fingerprint(page: &str) -> u16 {
    (foldhash::quality::FixedState::default().hash_one(page) as u16).max(1)
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    fn from<'a>(
        visitor: u64,
        referrer: &'a str,
    ) -> Evidence<impl FnOnce() -> Option<Cow<'a, str>>> {
        Evidence {
            visitor: VisitorId(visitor),
            is_asset: false,
            referrer: move || Some(referrer.into()),
        }
    }

    #[test]
    fn a_sign_lasts_for_a_few_requests_and_doubt_for_half_an_hour() {
        let (signs, now, address) = (
            Signs::default(),
            Timestamp::from_micros(1 << 50),
            VisitorId(9),
        );
        signs.note(from(1, ""), Some("/list"), now);
        assert_eq!(
            signs.rank(from(1, "/never-given"), address, now),
            Priority::New
        );
        assert_eq!(signs.rank(from(2, "/list"), address, now), Priority::New);
        assert_eq!(signs.rank(from(1, "/list"), address, now), Priority::Real);
        let ranks = [0; 11].map(|_| signs.rank(from(1, ""), address, now));
        assert_eq!(ranks[..5], [Priority::Real; 5]);
        assert_eq!(ranks[5..10], [Priority::New; 5]);
        assert_eq!(
            [ranks[10], signs.rank(from(3, ""), address, now)],
            [Priority::Doubtful; 2]
        );
        assert_eq!(
            signs.rank(from(3, ""), address, now + Duration::from_mins(41)),
            Priority::New
        );
    }
}
