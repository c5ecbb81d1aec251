//! Pauses prefetching after `Retry-After`, 429, 503 or a run of errors.

use std::time::{Duration, SystemTime};

use http::header::RETRY_AFTER;
use http::{HeaderMap, StatusCode};

use crate::fields::text;
use crate::time::Timestamp;

const DEFAULT_PAUSE: Duration = Duration::from_secs(5);
const MAX_PAUSE: Duration = Duration::from_secs(3600);
/// Prefetching pauses if this window has about three errors that are a tenth of its responses.
const ERROR_WINDOW: Duration = Duration::from_secs(10);
const MIN_ERRORS: f64 = 2.5;
const MIN_SHARE: f64 = 0.1;

#[derive(Debug, Default)]
pub struct Pause {
    until: Timestamp,
    /// The end of the pauses that other nodes report.
    pub elsewhere_until: Timestamp,
    responses: f64,
    errors: f64,
    counted: Timestamp,
}

impl Pause {
    pub fn holds(&self, now: Timestamp) -> bool {
        now < self.until.max(self.elsewhere_until)
    }

    /// The time left of this node's own pause.
    pub fn left(&self, now: Timestamp) -> Duration {
        self.until.since(now)
    }

    /// `date` is the wall clock at `now`.
    pub fn response(
        &mut self,
        now: Timestamp,
        date: SystemTime,
        status: StatusCode,
        headers: &HeaderMap,
    ) {
        let overloaded = matches!(status.as_u16(), 429 | 503).then_some(DEFAULT_PAUSE);
        if let Some(pause) = retry_after(headers, date).or(overloaded) {
            self.until = self.until.max(now + pause.min(MAX_PAUSE));
        }
        self.count(now, status.is_server_error());
    }

    pub fn count(&mut self, now: Timestamp, error: bool) {
        let decay = (-now.since(self.counted).div_duration_f64(ERROR_WINDOW)).exp();
        self.counted = now;
        self.responses = self.responses * decay + 1.0;
        self.errors = self.errors * decay + f64::from(u8::from(error));
        if error && self.errors >= MIN_ERRORS && self.errors >= MIN_SHARE * self.responses {
            self.until = self.until.max(now + DEFAULT_PAUSE);
        }
    }
}

fn retry_after(headers: &HeaderMap, date: SystemTime) -> Option<Duration> {
    let value = text(headers, RETRY_AFTER)?;
    let seconds = value.parse().ok().map(Duration::from_secs);
    let until = || httpdate::parse_http_date(value).ok();
    seconds.or_else(|| until()?.duration_since(date).ok())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fields::headers;

    fn paused_for(responses: &[(u16, &str)]) -> usize {
        let (mut pause, start) = (Pause::default(), Timestamp::default());
        for (status, after) in responses {
            let status = StatusCode::from_u16(*status).unwrap();
            let headers = headers(&[("retry-after", after)]);
            pause.response(start, SystemTime::UNIX_EPOCH, status, &headers);
        }
        (0..)
            .take_while(|s| pause.holds(start + Duration::from_secs(*s)))
            .count()
    }

    #[test]
    fn the_origin_sets_the_length_of_a_pause_up_to_an_hour() {
        assert_eq!(paused_for(&[(429, "30"), (503, "2")]), 30);
        assert_eq!(paused_for(&[(403, "Thu, 01 Jan 1970 00:01:00 GMT")]), 60);
        assert_eq!(paused_for(&[(503, "soon")]), 5);
        assert_eq!(paused_for(&[(429, "99999999999")]), 3600);
    }

    #[test]
    fn errors_pause_only_when_they_are_several_and_common() {
        assert_eq!(paused_for(&[(500, ""); 2]), 0);
        assert_eq!(paused_for(&[(500, ""); 3]), 5);
        let mostly_good = [&[(200, ""); 100][..], &[(500, ""); 3]].concat();
        assert_eq!(paused_for(&mostly_good), 0);
    }
}
