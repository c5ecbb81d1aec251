//! A sitemap's `lastmod`: a date, or a date and time (the W3C's profile of ISO 8601).

use std::time::Duration;

use jiff::civil::DateTime;
use jiff::tz::Offset;

use crate::time::Timestamp;

/// How far the origin's clock may be ahead.
const SKEW: Duration = Duration::from_secs(60);
/// A date has no zone, and begins this much before UTC's in the earliest one.
const EARLIEST_ZONE: Duration = Duration::from_secs(14 * 3600);
const DAY: Duration = Duration::from_secs(86_400);

/// The span of time in which a page was changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Lastmod {
    pub start: Timestamp,
    pub end: Timestamp,
}

impl Lastmod {
    /// A time without an offset is taken as UTC.
    pub fn parse(text: &str) -> Option<Self> {
        let as_utc = |_| Offset::UTC.to_timestamp(text.parse::<DateTime>()?);
        let time = text.parse::<jiff::Timestamp>().or_else(as_utc).ok()?;
        let precision = match text.as_bytes().get(10..) {
            None | Some([]) => DAY,
            Some([_, _, _, _, _, _, b':', ..]) => Duration::from_secs(1),
            Some(_) => Duration::from_secs(60),
        };
        let start = Timestamp::from_micros(time.as_microsecond().try_into().ok()?);
        let end = start + precision;
        Some(Self { start, end })
    }

    pub fn is_future(self, now: Timestamp) -> bool {
        let is_date = self.end.since(self.start) == DAY;
        self.start > now + if is_date { EARLIEST_ZONE } else { SKEW }
    }
}
