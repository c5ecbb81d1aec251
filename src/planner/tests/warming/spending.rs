//! What warming costs the origin.

use super::*;
use crate::observation::OriginLoad;

#[test]
fn a_small_site_is_fetched_about_once_a_lifetime_and_never_expires() {
    let mut site = Warmed::listing(0..99, |_| {});
    site.lifetime = LIFETIME;
    site.run(LIFETIME);
    let before = site.fetches.len();
    for _ in 0..3000 {
        site.run(SECOND);
        assert_eq!(site.progress().fresh_pages, 100);
    }
    let fetches = site.fetches.len() - before;
    assert!((1000..1100).contains(&fetches), "{fetches}");
}

#[test]
fn the_origins_time_stays_within_the_budget_over_any_period() {
    for workers in [0.05, 0.25, 1.5] {
        let mut site = Warmed::listing(0..5000, |site| site.warm.workers = workers);
        site.cost = |target| COST * (1 + target.bytes().last().unwrap() as u32 % 10);
        site.run(HOUR / 6);
        let cost = |fetch: &Fetch| (site.cost)(&fetch.target).as_secs_f64();
        for period in site.fetches.windows(20) {
            let time = period[19].at.since(period[0].at).as_secs_f64();
            let spent: f64 = period[..19].iter().map(cost).sum();
            assert!(spent <= workers * (time + 2.0), "{spent} in {time}");
        }
        let share = site.fetches.iter().map(cost).sum::<f64>() / 600.0 / workers;
        assert!((0.9..1.1).contains(&share), "{share} at {workers}");
    }
}

#[test]
fn a_quick_origin_gets_no_more_requests_than_the_rate() {
    let mut site = Warmed::listing(0..5000, |site| site.warm.max_rate = 5.0);
    site.cost = |_| Duration::from_millis(1);
    let fetches = site.run(100 * SECOND).len();
    assert!((490..=502).contains(&fetches), "{fetches}");
}

#[test]
fn an_idle_day_saves_up_no_burst() {
    let mut site = Warmed::listing(0..100, |_| {});
    site.lifetime = 100 * HOUR;
    site.run(24 * HOUR);
    site.purge_all();
    assert!(site.run(SECOND).len() <= 4);
}

#[test]
fn a_node_of_three_spends_a_third_and_begins_with_its_own_pages() {
    let mut site = Warmed::listing(0..900, |_| {});
    let is_ours = |target: &str| target.ends_with(['0', '1', '2', '/']);
    let dealer = Box::new(move |target: &Target| is_ours(target.as_str()));
    site.planner.warming().unwrap().share(3, dealer);
    let fetched = site.run(HOUR / 6);
    assert!((245..=252).contains(&fetched.len()), "{}", fetched.len());
    assert!(fetched.iter().all(|target| is_ours(target)));
}

#[test]
fn warming_stops_while_visitors_keep_the_origin_busy() {
    // Prefetching has a fixed threshold, and warming heeds the load all the same.
    let mut site = Warmed::listing(0..5000, |site| site.prefetch.threshold = Some(0.0));
    let mut origin = OriginLoad {
        visitor_requests: 0,
        service_time: COST,
        workers: 4,
    };
    let mut fetches_at = |misses_per_step: u64| {
        let mut fetches = Vec::new();
        for _ in 0..400 {
            origin.visitor_requests += misses_per_step;
            let conditions = || Conditions {
                origin,
                full_weighing_room: None,
            };
            site.planner.regulate(site.now, conditions);
            fetches.push(site.run(SECOND / 4).len());
        }
        fetches[200..].iter().sum::<usize>()
    };
    assert_eq!(fetches_at(4), 0);
    assert!(fetches_at(0) >= 60);
}
