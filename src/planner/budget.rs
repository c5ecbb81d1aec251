//! The origin's budget: one token bucket in fetches and one in seconds of origin time.
//!
//! Each miss of the shadow cache earns `max_origin_load` times its cost, and each fetch spends its
//! cost. A candidate must be likelier than a price, which drifts to where spending matches earning,
//! so that the budget goes to the best candidates of the hour rather than of the moment.
//!
//! A bucket must be deep enough for a burst. A busy site's bursts grow with its traffic, so the
//! depth follows recent earnings. A quiet site's burst is one visit, which is no smaller for coming
//! an hour after the last. So there is also a floor, which time does not lower.

use std::time::Duration;

use crate::time::Timestamp;

/// Lent to a new proxy, so that it prefetches from its first page.
const STARTING_FETCHES: f64 = 10.0;
/// The origin time lent for each of those fetches, unless the first page is slower.
const STARTING_COST: Duration = Duration::from_millis(100);
/// The share of each surplus that repays the loan. Once it is repaid, the limit holds exactly.
const REPAYMENT: f64 = 0.1;
/// A bucket holds the loan plus about this much time's earnings, or its floor if that is more.
const EARNINGS_WINDOW: Duration = Duration::from_secs(300);
/// The floor, in fetches. At [`TARGET_FILL`] it pays for a few pages with all their assets.
const FLOOR_FETCHES: f64 = 200.0;
/// The floor builds up, and follows the cost of a fetch, over about this many misses. If it were
/// there from the start, a new proxy's buckets would look empty and it would hardly prefetch.
const FLOOR_MISSES: f64 = 100.0;
/// The least that a fetch costs. Shorter times are mostly noise, and a log may give none.
const MIN_COST: Duration = Duration::from_millis(10);
const STARTING_PRICE: f64 = 0.1;
const PRICE_RANGE: (f64, f64) = (0.01, 0.9);
/// The reserve for bursts, in standard deviations of the earnings. It covers random variation.
const RESERVE: f64 = 6.0;
/// The price drifts until the reserve is this full.
const TARGET_FILL: f64 = 0.4;
/// Makes a candidate need a sixth of the price with a full reserve, and three times the price with
/// an empty one.
const STEEPNESS: f64 = 3.0;
/// Sets the pace of the drift, which is measured against the misses that it takes to fill the
/// reserve. A new proxy's small reserve soon shows a wrong price, so its price moves quickly.
/// A price that moved much faster than the reserve can respond would oscillate.
const PRICE_GAIN: f64 = 2.0;

#[derive(Debug, Default)]
struct Bucket {
    level: f64,
    /// The capacity when there are no recent earnings.
    base: f64,
    owed: f64,
    /// Earnings, decaying over [`EARNINGS_WINDOW`].
    recent: f64,
    /// What may be saved on top of `base`, however long the site is quiet.
    floor: f64,
}

impl Bucket {
    fn capacity(&self) -> f64 {
        self.base + self.recent.max(self.floor)
    }

    fn lend(&mut self, amount: f64) {
        self.level += amount;
        self.base += amount;
        self.owed += amount;
    }

    fn earn(&mut self, cost: f64, load: f64) {
        let repaid = self.owed.min(REPAYMENT * (load - 1.0).max(0.0) * cost);
        self.owed -= repaid;
        self.recent += load * cost;
        self.floor += (FLOOR_FETCHES * headroom(load) * cost - self.floor) / FLOOR_MISSES;
        self.level += load * cost - repaid;
    }

    fn decay(&mut self, factor: f64) {
        self.recent *= factor;
        self.level = self.level.min(self.capacity());
    }
}

#[derive(Debug)]
pub struct Budget {
    load: f64,
    price: f64,
    fetches: Bucket,
    seconds: Bucket,
    seen_a_page: bool,
    now: Timestamp,
}

impl Budget {
    pub fn new(max_origin_load: f64) -> Self {
        let mut budget = Self {
            load: max_origin_load,
            price: STARTING_PRICE,
            fetches: Bucket::default(),
            seconds: Bucket::default(),
            seen_a_page: false,
            now: Timestamp::default(),
        };
        let loan = STARTING_FETCHES * headroom(max_origin_load);
        budget.fetches.lend(loan);
        budget.seconds.lend(loan * STARTING_COST.as_secs_f64());
        budget
    }

    pub fn tokens(&self) -> f64 {
        self.fetches.level
    }

    pub fn advance(&mut self, now: Timestamp) {
        let factor = (-now.since(self.now).div_duration_f64(EARNINGS_WINDOW)).exp();
        self.now = self.now.max(now);
        self.fetches.decay(factor);
        self.seconds.decay(factor);
    }

    /// Raises the loan of origin time if the site's first page was slow.
    pub fn see_page(&mut self, cost: Duration) {
        if !std::mem::replace(&mut self.seen_a_page, true) {
            let more = cost.saturating_sub(STARTING_COST).as_secs_f64();
            self.seconds.lend(self.fetches.base * more);
        }
    }

    pub fn earn(&mut self, cost: Duration) {
        self.fetches.earn(1.0, self.load);
        self.seconds.earn(seconds(cost), self.load);
        let pace = PRICE_GAIN * headroom(self.load) / self.reserve();
        let drift = pace * (TARGET_FILL - self.fill().max(0.0));
        self.price = (self.price * drift.exp()).clamp(PRICE_RANGE.0, PRICE_RANGE.1);
    }

    /// May run into debt, since visitors are never refused.
    pub fn spend(&mut self, cost: Duration) {
        self.fetches.level -= 1.0;
        self.seconds.level -= seconds(cost);
    }

    pub fn refund(&mut self, cost: Duration) {
        self.fetches.level += 1.0;
        self.seconds.level += seconds(cost);
    }

    pub fn affords(&self, probability: f32, cost: Duration) -> bool {
        let required = || self.price * (STEEPNESS * (TARGET_FILL - self.fill())).exp();
        self.fetches.level >= 1.0
            && self.seconds.level >= seconds(cost)
            && f64::from(probability) >= required().min(PRICE_RANGE.1)
    }

    /// The size of the reserve, in fetches.
    fn reserve(&self) -> f64 {
        let Bucket { base, recent, .. } = self.fetches;
        let variation = recent.min(RESERVE * recent.sqrt());
        base + variation.max(self.fetches.floor)
    }

    /// How much of its reserve the emptier bucket holds, up to 1.
    fn fill(&self) -> f64 {
        let share = |bucket: &Bucket| bucket.level / bucket.capacity();
        let emptier = share(&self.fetches).min(share(&self.seconds));
        (emptier * self.fetches.capacity() / self.reserve()).min(1.0)
    }
}

/// The fetches that a miss leaves for prefetching, up to 1. It scales the loan, the floor and the
/// drift down for a tight budget. A generous budget does not scale them up, since visits are no
/// larger for it.
fn headroom(load: f64) -> f64 {
    (load - 1.0).clamp(0.0, 1.0)
}

fn seconds(cost: Duration) -> f64 {
    cost.max(MIN_COST).as_secs_f64()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::tests::at;

    const PAGE: Duration = Duration::from_millis(100);

    fn miss(budget: &mut Budget, times: usize, cost: Duration) {
        for _ in 0..times {
            budget.earn(cost);
            budget.spend(cost);
        }
    }

    /// How many candidates of this probability and cost are fetched in a row.
    fn drain(budget: &mut Budget, probability: f32, cost: Duration) -> usize {
        let fetch = || {
            budget
                .affords(probability, cost)
                .then(|| budget.spend(cost))
        };
        std::iter::from_fn(fetch).count()
    }

    #[test]
    fn poor_guesses_leave_tokens_for_good_ones() {
        let mut budget = Budget::new(2.0);
        // Required at 10, 9, 8 … tokens of 10: 0.017, 0.022, 0.03, 0.041, 0.055, 0.074, 0.1, 0.13.
        assert_eq!(drain(&mut budget, 0.025, PAGE / 2), 2);
        assert_eq!(drain(&mut budget, 0.12, PAGE / 2), 5);
        assert_eq!(drain(&mut budget, 1.0, PAGE / 2), 3);
    }

    #[test]
    fn the_price_settles_where_the_best_candidates_take_the_whole_budget() {
        for best in [0.03, 0.8] {
            let mut budget = Budget::new(2.0);
            let mut fetched = [0; 2];
            for second in 0..4000 {
                budget.advance(at(second));
                miss(&mut budget, 1, PAGE);
                for (rank, probability) in [(1, best / 2.0), (0, best), (0, best)] {
                    if budget.affords(probability, PAGE) {
                        budget.spend(PAGE);
                        fetched[rank] += u32::from(second >= 3000);
                    }
                }
            }
            assert!(fetched[0] > 950 && fetched[1] == 0, "{fetched:?} at {best}");
        }
    }

    #[test]
    fn a_new_proxy_finds_its_price_within_a_hundred_misses() {
        let mut budget = Budget::new(2.0);
        let mut poor = 0;
        for hour in 0..200 {
            budget.advance(at(hour * 3600));
            miss(&mut budget, 1, PAGE);
            if budget.affords(0.2, PAGE) {
                budget.spend(PAGE);
                poor += u32::from(hour >= 100);
            }
            if budget.affords(0.4, PAGE) {
                budget.spend(PAGE);
            }
        }
        assert_eq!(poor, 0);
    }

    #[test]
    fn saved_origin_time_follows_the_cost_of_recent_misses() {
        let mut budget = Budget::new(2.0);
        miss(&mut budget, 500, Duration::from_secs(5));
        miss(&mut budget, 1500, PAGE);
        budget.advance(at(86_400));
        // The second that was lent, and 200 fetches of 0.1 s.
        assert_eq!(drain(&mut budget, 1.0, Duration::from_secs(2)), 10);
    }

    #[test]
    fn the_starting_tokens_are_paid_back() {
        let mut budget = Budget::new(2.0);
        miss(&mut budget, 150, PAGE);
        assert!((budget.tokens() - 150.0).abs() < 1e-6);
    }

    #[test]
    fn savings_fade_with_the_traffic_down_to_the_floor() {
        let mut budget = Budget::new(2.0);
        budget.advance(at(0));
        miss(&mut budget, 1000, PAGE);
        budget.advance(at(600));
        assert!((budget.tokens() - (10.0 + 2000.0 * (-2.0f64).exp())).abs() < 1e-6);
        budget.advance(at(86_400));
        assert!((budget.tokens() - 210.0).abs() < 0.01);
    }

    #[test]
    fn cheap_images_do_not_pay_for_costly_pages() {
        let mut budget = Budget::new(2.0);
        miss(&mut budget, 250, Duration::from_millis(10));
        // The second that was lent, and 2.5 s of surplus less the tenth repaid.
        assert_eq!(drain(&mut budget, 1.0, Duration::from_secs(1)), 3);
    }

    #[test]
    fn a_slow_origin_starts_with_as_many_fetches() {
        let mut budget = Budget::new(2.0);
        budget.see_page(Duration::from_secs(3));
        budget.see_page(Duration::from_secs(60));
        assert_eq!(drain(&mut budget, 1.0, Duration::from_secs(4)), 7);
    }
}
