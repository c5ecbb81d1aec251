//! What warming knows, what it must leave alone, and for whom it fetches.

use http::HeaderValue;
use http::header::ACCEPT_LANGUAGE;

use super::*;

const MINUTE: Duration = Duration::from_secs(60);

#[test]
fn pages_come_from_the_home_page_the_sitemaps_visitors_and_the_links_of_all_three() {
    let mut site = Warmed::new(pages(&[
        ("/", &["/a"]),
        ("/listed", &["/b"]),
        ("/visited", &["/c"]),
    ]));
    site.list("/listed");
    for visitor in 1..=3 {
        site.visit(visitor, "/visited");
    }
    let expected = ["/", "/a", "/b", "/c", "/listed"];
    assert_eq!(sorted(site.run(MINUTE)), expected);
}

#[test]
fn a_page_that_may_be_a_one_time_link_starts_no_crawl() {
    let mut site = Warmed::new(pages(&[("/reset/abc", &["/confirm/abc"])]));
    site.visit(1, "/reset/abc");
    assert_eq!(site.run(MINUTE), ["/"]);
}

#[test]
fn listed_pages_come_before_the_depths_of_a_calendar() {
    let mut site = Warmed::new(|target| {
        let day = target
            .strip_prefix("/day/")
            .map(|day| day.parse::<i32>().unwrap());
        let days = match day {
            None if target != "/" => return Links::default(),
            None => vec![500],
            Some(day) => [-30, -7, -1, 1, 7, 30].map(|step: i32| step + day).into(),
        };
        let days: Vec<_> = days.iter().map(|day| format!("/day/{day}")).collect();
        links(&days.iter().map(String::as_str).collect::<Vec<_>>(), &[])
    });
    (0..100).for_each(|post| site.list(&format!("/post/{post}")));
    let fetched = site.run(2 * MINUTE);
    let posts = fetched.iter().filter(|page| page.starts_with("/post/"));
    assert_eq!(posts.count(), 100, "{fetched:?}");
}

#[test]
fn a_page_that_goes_missing_is_tried_again_a_few_times() {
    let missing = Prefetched::Useless { origin_time: COST };
    for (outage, is_back) in [(10 * SECOND, true), (HOUR, false)] {
        let mut site = Warmed::listing(0..1, |_| {});
        site.run(MINUTE);
        site.outcomes.insert("/0", missing.clone());
        site.purge_all();
        assert!(site.run(outage).len() <= 10);
        site.outcomes.clear();
        assert_eq!(site.run(MINUTE).contains(&"/0".into()), is_back);
    }
}

#[test]
fn an_endless_calendar_ends_ten_links_deep() {
    let mut site = Warmed::new(|target| {
        let month: u32 = target[1..].parse().unwrap_or(0);
        links(&[&format!("/{}", month + 1)], &[])
    });
    assert_eq!(site.run(HOUR / 2).len(), 11);
    site.run(24 * HOUR);
    assert_eq!(site.progress().known_pages, 11);
}

#[test]
fn a_site_that_branches_without_end_stays_within_the_limit_on_urls() {
    let branching = |target: &str| {
        let children = [0, 1, 2, 3, 4].map(|n| format!("{target}{n}"));
        links(&children.each_ref().map(String::as_str), &[])
    };
    let mut site = Warmed::with(branching, |site| site.prefetch.max_urls = 500);
    site.run(3 * HOUR);
    let distinct: HashSet<_> = site.fetches.iter().map(|f| &f.target).collect();
    assert!((400..=500).contains(&distinct.len()), "{}", distinct.len());
    assert!(site.planner.stats().urls <= 500);
}

#[test]
fn no_safety_rule_is_lifted_for_a_link_or_a_sitemap() {
    let home = |target: &str| {
        let anchors = [
            "/vote",
            "/logout",
            "/cart/add",
            "/find?q=1",
            "/denied",
            "/ok",
        ];
        let mut found = links(if target == "/" { &anchors } else { &[] }, &[]);
        (found.anchors.iter_mut().take(1)).for_each(|anchor| anchor.forbidden = true);
        found
    };
    let mut site = Warmed::with(home, |site| {
        site.prefetch.deny = crate::config::Patterns::new(&["/denied"]).unwrap()
    });
    site.run(SECOND / 2);
    for listed in ["/vote", "/logout", "/denied", "/?p=7"] {
        site.list(listed);
    }
    assert_eq!(sorted(site.run(MINUTE)), ["/?p=7", "/ok"]);
}

#[test]
fn an_unlinked_page_is_renewed_only_after_three_visitors() {
    let mut site = Warmed::listing(0..0, |_| {});
    for visitor in 0..3 {
        site.visit(visitor, "/popular");
        site.visit(visitor % 2, "/reset/token");
    }
    site.run(MINUTE);
    assert_eq!(sorted(site.run(HOUR)), ["/", "/popular"]);
}

#[test]
fn what_proved_useless_is_not_asked_for_again_until_the_operator_begins_a_round() {
    let mut site = Warmed::listing(0..2, |_| {});
    let origin_time = COST;
    (site.outcomes).insert("/1", Prefetched::Useless { origin_time });
    assert_eq!(sorted(site.run(HOUR / 2)), ["/", "/0", "/1"]);
    let progress = site.progress();
    let counts = [progress.known_pages, progress.skipped_pages];
    assert_eq!((counts, progress.pending), ([2, 1], 0));

    site.planner.warming().unwrap().begin_round(site.now);
    assert_eq!(site.run(MINUTE), ["/1"]);
}

#[test]
fn a_failing_page_is_tried_ever_less_often_and_holds_up_no_round() {
    let mut site = Warmed::listing(0..2, |_| {});
    let origin_time = COST;
    (site.outcomes).insert("/1", Prefetched::Failed { origin_time });
    site.lifetime = 100 * HOUR;
    site.run(HOUR);
    let progress = site.progress();
    assert_eq!((progress.failed_pages, progress.pending), (1, 0));
    assert!(site.run(5 * HOUR).len() <= 6);
}

#[test]
fn every_named_host_is_warmed_but_no_host_that_a_few_visitors_make_up() {
    let hosts = |site: &Warmed| {
        let mut hosts: Vec<_> = (site.fetches.iter().map(|f| f.variant.host.to_string())).collect();
        hosts.sort();
        hosts.dedup();
        hosts
    };
    let named = [HOST, "other.test", "*.wild.test"].map(String::from);
    let mut site = Warmed::listing(0..1, |site| site.hosts = named.into());
    site.run(MINUTE);
    assert_eq!(hosts(&site), ["other.test", HOST]);

    let mut site = Warmed::listing(0..1, |_| {});
    for visitor in 0..30 {
        let host = if visitor % 6 == 5 { "junk.test" } else { HOST };
        site.serve(get(visitor, "/").with(|seen| seen.variant = variant(host)));
    }
    site.run(MINUTE);
    assert_eq!(hosts(&site), [HOST]);
}

#[test]
fn a_variant_is_warmed_once_three_visitors_use_it() {
    let language = (ACCEPT_LANGUAGE, HeaderValue::from_static("de"));
    for (visitors, is_used) in [(2, false), (3, true)] {
        let mut site = Warmed::listing(0..1, |_| {});
        let german = Arc::new(Variant {
            headers: vec![language.clone()],
            ..Variant::clone(&variant(HOST))
        });
        for visitor in 0..visitors {
            site.serve(get(visitor, "/").with(|seen| seen.variant = Arc::clone(&german)));
        }
        assert_eq!(site.run(MINUTE), ["/0"]);
        assert_eq!(site.fetches[0].variant == german, is_used);
    }
}
