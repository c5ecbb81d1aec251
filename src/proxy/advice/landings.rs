//! Whether visitors' first page views wait while the origin is idle, which is what warming cures.

use std::time::Duration;

use super::crowd::Crowd;
use super::finding::Finding;
use super::wording;
use crate::observation::{CopyInfo, OriginLoad, Served, VisitorId};
use crate::time::Timestamp;

/// Every cache misses just after a start. Landings count only once a page's lifetime has passed
/// since the first one, or this long.
const COLD_START: Duration = Duration::from_secs(300);
/// No share is judged from fewer landings.
const MIN_LANDINGS: u32 = 30;
/// Nobody notices a shorter wait.
const NOTABLE_WAIT: Duration = Duration::from_millis(50);
/// The origin is idle if visitors take less than this share of its workers' time.
const IDLE_BELOW: f64 = 0.25;

#[derive(Default)]
pub struct Landings {
    first: Option<Timestamp>,
    views: u32,
    waits: Crowd,
    /// The time of the last judgement, and how many requests visitors had sent the origin by then.
    judged: Option<(Timestamp, u64)>,
    /// The seconds of its workers' time that visitors took, and those that there were.
    busy_seconds: f64,
    all_seconds: f64,
}

impl Landings {
    /// Adds a view of a cacheable page that no click on the site led to.
    pub fn add(&mut self, now: Timestamp, visitor: VisitorId, served: Served, copy: &CopyInfo) {
        if now.since(*self.first.get_or_insert(now)) < copy.lifetime.min(COLD_START) {
            return;
        }
        self.views += 1;
        if matches!(served, Served::Fetched | Served::Stale) && copy.origin_time >= NOTABLE_WAIT {
            self.waits.add(visitor);
        }
    }

    pub fn judge(&mut self, now: Timestamp, origin: OriginLoad) -> Option<Finding> {
        let (then, requests) = self.judged.replace((now, origin.visitor_requests))?;
        let requests = origin.visitor_requests.saturating_sub(requests);
        self.busy_seconds += requests as f64 * origin.service_time.as_secs_f64();
        self.all_seconds += f64::from(origin.workers) * now.since(then).as_secs_f64();
        let is_idle = self.busy_seconds < IDLE_BELOW * self.all_seconds;
        let do_many_wait = self.views >= MIN_LANDINGS && self.waits.has_over(self.views / 4);
        let busy_share = self.busy_seconds / self.all_seconds;
        (is_idle && do_many_wait)
            .then(|| wording::landings_wait(self.waits.views, self.views, busy_share))
    }

    pub fn halve(&mut self) {
        self.views /= 2;
        self.waits.views /= 2;
        self.busy_seconds /= 2.0;
        self.all_seconds /= 2.0;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::tests::{at, copy};

    /// Landings a second apart, after a first one at time 0, on an origin with four workers.
    struct Case {
        from_second: u64,
        landings: u64,
        visitors: u64,
        served: Served,
        origin_time: Duration,
        origin_requests: u64,
    }

    const WAITING: Case = Case {
        from_second: 300,
        landings: 40,
        visitors: 40,
        served: Served::Fetched,
        origin_time: Duration::from_millis(500),
        origin_requests: 40,
    };

    fn is_advised(change: impl FnOnce(&mut Case)) -> bool {
        let (mut case, mut landings) = (WAITING, Landings::default());
        change(&mut case);
        let copy = CopyInfo {
            origin_time: case.origin_time,
            ..copy("/", None)
        };
        let load = |visitor_requests| OriginLoad {
            visitor_requests,
            service_time: case.origin_time,
            workers: 4,
        };
        landings.add(at(0), VisitorId(0), case.served, &copy);
        assert!(landings.judge(at(0), load(0)).is_none());
        for number in 0..case.landings {
            let visitor = VisitorId(number % case.visitors);
            landings.add(at(case.from_second + number), visitor, case.served, &copy);
        }
        let end = at(case.from_second + case.landings);
        landings.judge(end, load(case.origin_requests)).is_some()
    }

    #[test]
    fn waits_and_stale_answers_at_an_idle_origin_call_for_warming() {
        assert!(is_advised(|_| {}));
        assert!(is_advised(|case| case.served = Served::Stale));
    }

    #[test]
    fn hits_a_fast_origin_and_a_busy_one_do_not() {
        assert!(!is_advised(|case| case.served = Served::Hit));
        assert!(!is_advised(|case| case.origin_time /= 100));
        assert!(!is_advised(|case| case.origin_requests = 1000));
    }

    #[test]
    fn a_cold_start_few_landings_and_few_visitors_are_no_evidence() {
        assert!(!is_advised(|case| case.from_second = 200));
        assert!(!is_advised(|case| case.landings = 20));
        assert!(!is_advised(|case| case.visitors = 2));
    }
}
