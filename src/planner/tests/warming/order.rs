//! What comes first, when the budget or the cache is too small for everything.

use super::*;
use crate::model::snapshot::Merge;

fn position(fetched: &[String], target: &str) -> usize {
    fetched.iter().position(|found| found == target).unwrap()
}

/// Pages 7, 3 and 5 of 20 have had 9, 6 and 3 visitors.
fn with_favourites() -> Warmed {
    let mut site = Warmed::listing(0..20, |_| {});
    site.run(HOUR / 60);
    for (page, visitors) in [("/5", 3), ("/7", 9), ("/3", 6)] {
        (0..visitors).for_each(|visitor| assert!(!site.visit(visitor, page)));
    }
    site
}

#[test]
fn after_a_purge_the_most_requested_pages_come_first() {
    let mut site = with_favourites();
    site.purge_all();
    let fetched = site.run(HOUR / 60);
    assert_eq!(fetched[..3], ["/7", "/3", "/5"]);
    assert_eq!(fetched.len(), 21);
}

#[test]
fn after_a_start_the_saved_demand_sets_the_order() {
    let mut old = with_favourites();
    let snapshot = old.planner.model_mut().snapshot(old.now);
    let mut site = Warmed::listing(0..20, |_| {});
    (site.planner.model_mut()).merge(site.now, &snapshot, Merge::Larger);
    assert_eq!(site.run(HOUR / 60)[..3], ["/7", "/3", "/5"]);
}

#[test]
fn among_unvisited_pages_the_highest_ranked_comes_first() {
    let mut site = Warmed::new(pages(&[
        ("/", &["/a", "/b", "/c", "/hub"]),
        ("/a", &["/hub"]),
        ("/b", &["/hub"]),
        ("/c", &["/hub"]),
        ("/hub", &["/c"]),
    ]));
    site.run(HOUR / 60);
    site.purge_all();
    assert_eq!(site.run(HOUR / 60)[..3], ["/", "/hub", "/c"]);
}

#[test]
fn a_new_page_comes_before_older_unvisited_ones() {
    let mut site = Warmed::listing(0..20, |_| {});
    let mut warming = site.planner.warming().unwrap();
    warming.list(site.now, &"/new".into(), Some(site.now));
    assert!(position(&site.run(HOUR / 60), "/new") < 2);
}

#[test]
fn of_two_equally_wanted_pages_the_cheaper_comes_first() {
    let mut site = Warmed::listing(0..2, |_| {});
    site.cost = |target| if target == "/0" { 10 * COST } else { COST };
    site.run(HOUR / 60);
    site.purge_all();
    assert_eq!(site.run(HOUR / 60), ["/", "/1", "/0"]);
}

#[test]
fn a_pages_assets_follow_it() {
    let mut site = Warmed::new(|target| match target {
        "/" => links(&["/a", "/b", "/c"], &["/home.png"]),
        "/c" => links(&[], &["/c.png"]),
        _ => Links::default(),
    });
    let fetched = site.run(HOUR / 60);
    assert_eq!(fetched[..2], ["/", "/home.png"]);
    assert!(position(&fetched, "/c") < position(&fetched, "/c.png"));
}

#[test]
fn a_budget_for_a_part_of_the_site_keeps_the_wanted_part_fresh() {
    // The budget pays for 75 of the 500 pages in each lifetime.
    let mut site = Warmed::listing(0..500, |_| {});
    site.lifetime = 60 * SECOND;
    let mut waits = 0;
    for view in 0..2000 {
        let has_waited = site.visit(view, &format!("/{}", view % 50 * 10));
        waits += u32::from(has_waited && view >= 100);
        site.run(3 * SECOND);
    }
    assert_eq!(waits, 0);
    assert!(site.progress().over_budget);
}

#[test]
fn warming_stops_at_what_fits_and_pushes_out_no_visitors_copy() {
    let mut site = Warmed::listing(0..200, |_| {});
    site.lifetime = 100 * HOUR;
    site.store = Store(Rooms::new(&config::Cache {
        size: 50_000,
        ..config::Cache::default()
    }));
    let visited: Vec<_> = (0..20).map(|page| format!("/visited/{page}")).collect();
    (visited.iter().take(10)).for_each(|page| assert!(site.visit(1, page)));
    let fetched = site.run(HOUR / 2).len();
    assert!((30..=40).contains(&fetched), "{fetched}");
    (visited.iter().skip(10)).for_each(|page| assert!(site.visit(1, page)));
    assert_eq!(site.run(HOUR / 4), NOTHING);
    assert!(visited.iter().all(|page| !site.visit(2, page)));
    assert!(site.progress().pages_without_room >= 160);
}

#[test]
fn one_slow_page_does_not_let_the_others_expire() {
    for lifetime in [10, 60] {
        let mut site = Warmed::listing(0..5, |_| {});
        site.lifetime = lifetime * SECOND;
        site.cost = |target| if target == "/0" { 15 * COST } else { COST / 10 };
        site.run(HOUR / 20);
        for view in 0..300 {
            assert!(
                !site.visit(view, &format!("/{}", 1 + view % 4)),
                "{lifetime}"
            );
            site.run(SECOND);
        }
    }
}
