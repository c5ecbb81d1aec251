//! What is never fetched, however likely.

use super::*;
use crate::config::{Patterns, Rule, RuleCache, RuleSwitch};

#[test]
fn a_forbidden_link_is_never_fetched_however_popular() {
    let mut rig = Rig::with(|site| site.prefetch.allow = Patterns::new(&["/vote"]).unwrap());
    let mut shown = links(&["/vote"], &[]);
    shown.anchors[0].forbidden = true;
    for visitor in 0..5 {
        rig.observe(get(visitor, "/p").showing(shown.clone()));
        rig.observe(get(visitor, "/vote").after("/p"));
    }
    let forbidding = get(5, "/p").showing(shown).when(400);
    assert_eq!(rig.prefetches(forbidding), NOTHING);
    let plain = get(6, "/q").showing(links(&["/vote"], &[])).when(400);
    assert_eq!(rig.prefetches(plain), NOTHING);
    // Seven views predicted it, and it was due for a refresh.
    assert_eq!(rig.skipped(Skip::Forbidden), 8);
}

#[test]
fn deny_outranks_allow_which_outranks_the_built_in_list() {
    let mut rig = Rig::with(|site| {
        site.prefetch.deny = Patterns::new(&["/export/*"]).unwrap();
        site.prefetch.allow = Patterns::new(&["/export/*", "/cart", "/?p=*"]).unwrap();
    });
    let anchors = [
        "/%65xport/a",
        "/export/a",
        "/logout",
        "/cart",
        "/cart?add=1",
        "/?p=7",
    ];
    let mut fetched = rig.prefetches(page(0, &anchors));
    fetched.sort();
    assert_eq!(fetched, ["/?p=7", "/cart"]);
    assert_eq!(rig.skipped(Skip::Denied), 4);
}

#[test]
fn rules_switch_prefetching_off_and_on_by_path() {
    let rule = |enabled| Rule {
        headers: Default::default(),
        redirect_to_https: None,
        hints: RuleSwitch::default(),
        path: Patterns::new(&["/ruled/*"]).unwrap(),
        cache: RuleCache::default(),
        prefetch: RuleSwitch {
            enabled: Some(enabled),
        },
    };
    for (by_rule, expected) in [(false, "/other"), (true, "/ruled/a")] {
        let mut rig = Rig::with(|site| {
            site.prefetch.enabled = !by_rule;
            site.rules.push(rule(by_rule));
        });
        assert_eq!(rig.prefetches(page(0, &["/ruled/a", "/other"])), [expected]);
    }
}

#[test]
fn an_unlinked_url_or_a_query_needs_three_visitors_who_got_a_public_copy() {
    for (anchors, target) in [(&[][..], "/secret"), (&["/verify?t=T"][..], "/verify?t=T")] {
        let mut rig = Rig::new();
        let mut time = 0;
        let mut visit = |visitor, public: bool| {
            time += 2000;
            let fetched = rig.prefetches(page(visitor, anchors).when(time));
            let mut seen = get(visitor, target).after("/p").when(time);
            seen.copy = seen.copy.filter(|_| public);
            rig.observe(seen);
            fetched
        };
        for (visitor, public) in [(1, true), (1, true), (2, true), (3, false), (4, true)] {
            assert_eq!(visit(visitor, public), NOTHING);
        }
        assert_eq!(visit(5, true), [target]);
    }
}

#[test]
fn assets_follow_a_prefetched_page_but_its_links_start_nothing() {
    let mut rig = Rig::new();
    for (target, shown) in [
        ("/cal/2", links(&["/cal/3"], &["/a.css?v=1"])),
        ("/a.css?v=1", links(&[], &["/b.css"])),
        ("/b.css", links(&[], &["/f.woff2", "/a.css?v=1"])),
    ] {
        rig.origin.insert(target, stored(target, shown));
    }
    let fetched = rig.prefetches(page(0, &["/cal/2"]));
    assert_eq!(fetched, ["/cal/2", "/a.css?v=1", "/b.css", "/f.woff2"]);
}

#[test]
fn a_redirect_is_followed_only_to_what_may_be_fetched() {
    for (location, expected) in [
        ("/a/", &["/a", "/a/"][..]),
        ("/a", &["/a"]),
        ("/login?next=/a", &["/a"]),
        ("/unlinked", &["/a"]),
    ] {
        let mut rig = Rig::new();
        let redirect = Prefetched::Redirected {
            location: Some(location.into()),
            copy: None,
        };
        rig.origin.insert("/a", redirect);
        assert_eq!(rig.prefetches(page(0, &["/a"])), expected);
        assert_eq!(rig.prefetches(page(1, &["/a"]).when(400)), expected[1..]);
    }
}

#[test]
fn a_backoff_lasts_for_its_duration() {
    let origin_time = Duration::from_millis(200);
    let large = CopyInfo {
        size: MAX_OBJECT_SIZE + 1,
        ..copy("/terms", None)
    };
    let (kind, long) = (Kind::Page, 6 * 3600);
    let too_large = Prefetched::Stored { kind, copy: large };
    for (outcome, skip, duration) in [
        (Prefetched::Useless { origin_time }, Skip::Useless, long),
        (too_large, Skip::TooLarge, long),
        (Prefetched::Disallowed, Skip::Disallowed, 3600),
        (Prefetched::Failed { origin_time }, Skip::Failed, 30),
    ] {
        let mut rig = Rig::new();
        rig.origin.insert("/terms", outcome);
        let view = |visitor, time| page(visitor, &["/terms"]).when(time);
        assert_eq!(rig.prefetches(view(0, 0)), ["/terms"]);
        assert_eq!(rig.prefetches(view(1, duration - 1)), NOTHING);
        assert_eq!(rig.skipped(skip), 1);
        assert_eq!(rig.prefetches(view(2, duration)), ["/terms"]);
    }
}

#[test]
fn what_is_missing_on_one_host_is_still_fetched_on_another() {
    let mut rig = Rig::new();
    let on_it = |seen: Observation| seen.with(|s| s.variant = variant("made-up"));
    rig.observe(on_it(page(0, &["/a"])));
    let plan = rig.next().unwrap();
    assert_eq!(plan.variant, variant("made-up"));
    let origin_time = Duration::ZERO;
    rig.finish(plan, Prefetched::Useless { origin_time });
    assert_eq!(rig.prefetches(on_it(page(1, &["/a"]))), NOTHING);
    assert_eq!(rig.prefetches(page(2, &["/a"])), ["/a"]);
}

#[test]
fn a_visitors_uncacheable_response_is_remembered_until_a_good_one() {
    let mut rig = Rig::new();
    rig.observe(get(0, "/a").with(|seen| seen.copy = None));
    assert_eq!(rig.prefetches(page(1, &["/a"])), NOTHING);
    rig.observe(get(2, "/a"));
    assert_eq!(rig.prefetches(page(3, &["/a"]).when(400)), ["/a"]);
}

#[test]
fn parameters_that_allow_does_not_name_wait_for_three_visitors() {
    let mut rig = Rig::with(|site| site.prefetch.allow = Patterns::new(&["/?p=*"]).unwrap());
    let target = "/?p=6&page=2";
    assert_eq!(rig.prefetches(page(0, &[target])), NOTHING);
    assert_eq!(rig.skipped(Skip::TooFewVisitors), 1);
    for visitor in 1..4 {
        rig.observe(get(visitor, target));
    }
    rig.cache.0.clear();
    assert_eq!(rig.prefetches(page(4, &[target])), [target]);
}
