//! The measures, the queue and the budget.

use super::*;
use crate::config::PredictorName;
use crate::links::Relation;

const HOUR: u64 = 3600;
const WEEK: u64 = 7 * 24 * HOUR;

#[test]
fn a_new_proxy_prefetches_a_whole_tiny_page_at_once() {
    let mut rig = Rig::new();
    let shown = links(&["/a", "/b", "/c"], &["/s.css", "/i.png"]);
    rig.observe(get(0, "/").showing(shown));
    let plans = std::iter::from_fn(|| rig.next());
    let plans: Vec<_> = plans.map(|p| (p.target.to_string(), p.kind)).collect();
    let assets = ["/s.css", "/i.png"].map(|t| (t.to_owned(), Kind::Asset));
    let pages = ["/a", "/b", "/c"].map(|t| (t.to_owned(), Kind::Page));
    assert_eq!(plans, [&assets[..], &pages[..]].concat());
}

#[test]
fn no_budget_no_predictor_or_no_prefetching_still_tallies() {
    let settings: [fn(&mut Site); 3] = [
        |site| site.prefetch.max_origin_load = 1.0,
        |site| site.prefetch.predictor = PredictorName::None,
        |site| site.prefetch.enabled = false,
    ];
    for configure in settings {
        let mut rig = Rig::with(configure);
        for visitor in 0..20 {
            let seen = get(visitor, &format!("/{visitor}")).showing(links(&["/a"], &["/i.png"]));
            assert!(rig.observe(seen).plain_wait);
            assert!(rig.next().is_none());
        }
    }
}

#[test]
fn each_way_of_serving_is_tallied_against_the_shadow() {
    let tally = |wait, plain_wait, fetch| Tally {
        wait,
        plain_wait,
        fetch,
    };
    let (none, removed) = (Tally::default(), tally(false, true, false));
    let (joined, fetched) = (tally(true, true, false), tally(true, true, true));
    for (served, on_miss, on_hit) in [
        (Served::Hit, removed, none),
        (Served::Prefetched, removed, none),
        (Served::Joined, joined, tally(true, false, false)),
        (Served::Stale, fetched, none),
        (Served::Fetched, fetched, tally(true, false, true)),
    ] {
        let mut rig = Rig::new();
        let seen = get(0, "/a").with(|seen| seen.served = served);
        assert_eq!(rig.observe(seen.clone()), on_miss);
        assert_eq!(rig.observe(seen), on_hit);
    }
}

#[test]
fn bots_and_uncacheable_responses_neither_earn_nor_spend() {
    let mut rig = Rig::new();
    let by_bot = get(0, "/a").with(|seen| seen.agent = Agent::Bot);
    assert_eq!(rig.observe(by_bot), Tally::default());
    let uncacheable = get(1, "/b").with(|seen| seen.copy = None);
    assert_eq!(rig.observe(uncacheable), Tally::default());
    assert_eq!(rig.planner.stats().tokens, 10.0);
    assert!(!rig.observe(get(2, "/a")).plain_wait);
}

#[test]
fn a_copy_is_planned_once_and_refunded_if_not_sent() {
    let mut rig = Rig::new();
    rig.observe(page(0, &["/a"]));
    rig.observe(page(1, &["/a"]));
    let plan = rig.next().unwrap();
    rig.observe(page(2, &["/a"]));
    assert!(rig.next().is_none());
    assert_eq!(rig.skipped(Skip::Pending), 2);
    let before = rig.planner.stats().tokens;
    rig.finish(plan, Prefetched::NotSent);
    assert_eq!(rig.planner.stats().tokens, before + 1.0);
}

#[test]
fn a_queued_candidate_goes_when_it_is_cached_or_old() {
    let mut rig = Rig::new();
    rig.observe(page(0, &["/a", "/b"]));
    rig.observe(get(0, "/a"));
    assert_eq!(rig.next().unwrap().target.as_str(), "/b");
    assert_eq!(rig.skipped(Skip::Cached), 1);
    rig.observe(page(1, &["/c"]));
    rig.now = at(6);
    assert!(rig.next().is_none());
    assert_eq!(rig.skipped(Skip::Expired), 1);
}

#[test]
fn a_full_queue_drops_its_worst() {
    let mut rig = Rig::new();
    for n in 0..1100 {
        let mut shown = links(&[], &[&format!("/{n}.png")]);
        shown.assets[0].optional = n != 1050;
        rig.observe(get(n, &format!("/{n}")).showing(shown));
    }
    assert_eq!(rig.planner.stats().queued, 1024);
    assert_eq!(rig.skipped(Skip::QueueFull), 1100 - 1024);
    assert_eq!(rig.next().unwrap().target.as_str(), "/1050.png");
}

/// Readers of an endless book take the next page `share` of the time. Returns the share of waits
/// removed, having checked the load after every request.
fn read_a_book(load: f64, share: f64) -> f64 {
    let mut rig = Rig::with(|site| site.prefetch.max_origin_load = load);
    let mut random = fastrand::Rng::with_seed(7);
    let (mut waits, mut fetches) = (0, 0);
    let mut here = "/start".to_owned();
    for n in 1..=500 {
        let names = ["n", "a", "b", "c", "d", "e"].map(|name| format!("/{n}{name}"));
        let mut shown = links(&names.each_ref().map(String::as_str), &[]);
        shown.anchors[0].relation = Relation::Next;
        let mut seen = get(0, &here).showing(shown).when(n);
        if rig.cache.0.contains_key(here.as_str()) {
            seen.served = Served::Prefetched;
        } else {
            waits += 1;
        }
        fetches += rig.prefetches(seen).len();
        let loan = if n < 250 { 10.0 } else { 0.0 };
        assert!((waits + fetches) as f64 <= load * n as f64 + loan);
        let link = if random.f64() < share {
            0
        } else {
            random.usize(1..6)
        };
        here.clone_from(&names[link]);
    }
    1.0 - waits as f64 / 500.0
}

#[test]
fn the_load_stays_inside_the_budget_which_goes_to_the_best_candidates() {
    // Always fetching the next page removes 0.6 of the waits at a load of 1.4. Each further link
    // removes 0.08 for 0.92.
    for (load, best) in [(1.5, 0.61), (2.0, 0.65), (4.0, 0.83)] {
        let removed = read_a_book(load, 0.6);
        assert!((removed - best).abs() < 0.06, "{removed} at {load}");
    }
}

/// A site whose every page is new, so that each view is a miss for a plain cache too.
struct Landings {
    rig: Rig,
    second: u64,
    views: u64,
}

impl Landings {
    fn new(load: f64) -> Self {
        Self {
            rig: Rig::with(|site| site.prefetch.max_origin_load = load),
            second: 0,
            views: 0,
        }
    }

    /// After `pause` seconds, a visitor lands on a page with this many new images.
    /// Returns how many are prefetched.
    fn view(&mut self, pause: u64, images: usize) -> usize {
        self.second += pause;
        self.views += 1;
        let page = format!("/{}", self.views);
        let images: Vec<_> = (0..images).map(|n| format!("{page}/{n}.png")).collect();
        let images: Vec<_> = images.iter().map(String::as_str).collect();
        let seen = get(self.views, &page).showing(links(&[], &images));
        self.rig.prefetches(seen.when(self.second)).len()
    }

    /// Views of pages with nothing to prefetch, `pause` seconds apart.
    fn save(&mut self, views: usize, pause: u64) {
        for _ in 0..views {
            self.view(pause, 0);
        }
    }

    fn tokens_after(&mut self, pause: u64) -> f64 {
        self.second += pause;
        self.rig.now = at(self.second);
        assert!(self.rig.next().is_none());
        self.rig.planner.stats().tokens
    }
}

#[test]
fn a_quiet_site_saves_up_for_a_whole_visit() {
    let mut site = Landings::new(2.0);
    site.save(60, HOUR);
    assert_eq!(site.view(HOUR, 40), 40);
}

#[test]
fn silence_earns_nothing() {
    let mut site = Landings::new(2.0);
    assert_eq!(site.tokens_after(WEEK), 10.0);
    site.save(20, HOUR);
    let saved = site.tokens_after(0);
    assert_eq!(site.tokens_after(WEEK), saved);
}

#[test]
fn the_load_holds_after_a_long_quiet_spell() {
    for load in [1.0, 1.25, 2.0, 4.0] {
        let mut site = Landings::new(load);
        // Enough to repay the loan.
        site.save(120, HOUR);
        let mut prefetches = 0;
        for pause in [WEEK, 1, 1, 1, 1].repeat(4) {
            prefetches += site.view(pause, 250);
            let (fetches, plain) = (site.views as f64 + prefetches as f64, site.views as f64);
            assert!(fetches <= load * plain, "{fetches} for {plain} at {load}");
        }
        assert_eq!(prefetches > 0, load > 1.0);
    }
}

#[test]
fn savings_are_bounded_however_they_were_earned() {
    for (load, bound) in [(1.0, 0.0), (1.5, 105.0), (2.0, 210.0), (10.0, 210.0)] {
        for pause in [0, HOUR] {
            let mut site = Landings::new(load);
            site.save(1000, pause);
            let saved = site.tokens_after(WEEK);
            assert!((bound - 1.0..=bound).contains(&saved), "{saved} at {load}");
            // The view that starts the burst earns a little more.
            assert!(site.view(0, 250) as f64 <= bound + load - 1.0);
        }
    }
}
