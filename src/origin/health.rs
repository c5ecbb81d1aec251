//! Whether a backend is up, from live traffic and from checks.

use std::time::Duration;

use crate::time::Timestamp;

/// One failure may be one bad URL, so it takes several in a row to mark a backend down.
const MAX_FAILURES: u32 = 3;
const MIN_COOLDOWN: Duration = Duration::from_secs(1);
const MAX_COOLDOWN: Duration = Duration::from_secs(16);
/// The share of its traffic that a backend gets as soon as it is back.
const FIRST_SHARE: f64 = 0.1;

#[derive(Debug, Default)]
pub struct Health {
    /// Set while it is down. A probe cannot bring it back before this time.
    down_until: Option<Timestamp>,
    cooldown: Duration,
    failures: u32,
    failed_checks: u32,
    back_since: Option<Timestamp>,
}

impl Health {
    pub fn is_up(&self) -> bool {
        self.down_until.is_none()
    }

    pub fn has_cooled_down(&self, now: Timestamp) -> bool {
        self.down_until.is_some_and(|until| now >= until)
    }

    /// Slow start: how much of its usual traffic it should get, up to 1.
    pub fn share(&self, now: Timestamp, slow_start: Duration) -> f64 {
        match self.back_since.map(|since| now.since(since)) {
            Some(back_for) if back_for < slow_start => {
                back_for.div_duration_f64(slow_start).max(FIRST_SHARE)
            }
            _ => 1.0,
        }
    }

    /// The cooldown doubles if the backend goes down again before it has served a request.
    pub fn go_down(&mut self, now: Timestamp) {
        if self.is_up() {
            self.cooldown = (self.cooldown * 2).clamp(MIN_COOLDOWN, MAX_COOLDOWN);
            self.down_until = Some(now + self.cooldown);
        }
    }

    pub fn request_failed(&mut self, now: Timestamp) {
        self.failures += 1;
        if self.failures >= MAX_FAILURES {
            self.go_down(now);
        }
    }

    /// Does not overrule a health check, which is how an operator drains a backend.
    pub fn request_answered(&mut self, now: Timestamp) {
        (self.failures, self.cooldown) = (0, Duration::ZERO);
        if self.failed_checks == 0 {
            self.come_back(now);
        }
    }

    pub fn check_failed(&mut self, now: Timestamp, most: u32) {
        self.failed_checks = self.failed_checks.saturating_add(1);
        if self.failed_checks >= most {
            self.go_down(now);
        }
    }

    pub fn check_passed(&mut self, now: Timestamp) {
        self.failed_checks = 0;
        if self.has_cooled_down(now) {
            self.come_back(now);
        }
    }

    fn come_back(&mut self, now: Timestamp) {
        if self.down_until.take().is_some() {
            (self.failures, self.back_since) = (0, Some(now));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    use crate::model::tests::at;

    #[test]
    fn only_failures_in_a_row_take_a_backend_down() {
        let mut health = Health::default();
        for _ in 0..5 {
            health.request_answered(at(0));
            health.request_failed(at(0));
            health.request_failed(at(0));
        }
        assert!(health.is_up());
        health.request_failed(at(0));
        assert!(!health.is_up());
    }

    #[test]
    fn a_backend_that_fails_again_stays_down_longer_and_then_starts_slowly() {
        let mut health = Health::default();
        health.go_down(at(0));
        health.check_passed(at(1));
        health.go_down(at(1));
        health.check_passed(at(2));
        assert!(!health.is_up());
        health.check_passed(at(3));
        let shares = [3, 8, 13].map(|now| health.share(at(now), Duration::from_secs(10)));
        assert_eq!((health.is_up(), shares), (true, [0.1, 0.5, 1.0]));
    }

    #[test]
    fn answers_do_not_overrule_a_failing_check() {
        let mut health = Health::default();
        health.check_failed(at(0), 1);
        health.request_answered(at(5));
        assert!(!health.is_up());
    }
}
