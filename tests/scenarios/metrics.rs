//! The admin listener reports what happened, beside what a plain cache would have done.

use std::collections::BTreeSet;

use crate::harness::*;

#[test]
fn healthz_answers_on_the_admin_listener_only() {
    let (origin, proxy) = start();
    assert_eq!(proxy.admin("/healthz").status, 200);
    for path in ["/healthz", "/metrics"] {
        assert_eq!((proxy.get(path).status, origin.count(path)), (404, 1));
    }
}

#[test]
fn metrics_exist_at_zero_from_the_start() {
    let (_origin, proxy) = start_with("name: docs");
    assert!(
        proxy
            .admin("/metrics")
            .header("content-type")
            .starts_with("text/plain")
    );
    let metrics = proxy.metrics();
    for selector in [
        "requests_total{site=docs}",
        "waits_total{site=docs,kind=page}",
        "plain_waits_total{site=docs,kind=page}",
        "origin_fetches_total{site=docs,cause=visitor}",
        "origin_fetches_total{site=docs,cause=prefetch}",
        "origin_fetches_total{site=docs,cause=warm}",
        "answers_total{site=docs,kind=page}",
        "stale_answers_total{site=docs,kind=page}",
        "stale_waits_total{site=docs,kind=page}",
        "warm_budget_workers{site=docs}",
        "warm_known_pages{site=docs}",
        "waits_removed_ratio{site=docs}",
        "prefetches_total{site=docs}",
        "prefetches_skipped_total{site=docs}",
        "cache_bytes",
    ] {
        assert_eq!(metrics.sum(selector), 0.0, "{selector}");
    }
    assert!(metrics.sum("origin_load_ratio{site=docs}").is_finite());
}

#[test]
fn traffic_adds_no_series() {
    let (origin, proxy) = start();
    let series = || {
        let text = proxy.metrics().0;
        let samples = text.lines().filter(|line| line.starts_with("foresail_"));
        samples
            .map(|line| line.rsplit_once(' ').unwrap().0.to_owned())
            .collect::<Vec<_>>()
    };
    let before = series();
    origin.serve("/1", Reply::leading_to("/2"));
    proxy.get("/1");
    proxy.get_with("/missing", "host", "other.test");
    proxy.get_with("/1", "cookie", "sid=A");
    proxy.request("/1").method("BREW").send();
    assert_eq!(series(), before);
}

#[test]
fn waits_removed_and_origin_load_are_measured_against_a_plain_cache() {
    let (origin, proxy) = start_with("prefetch: { robots_txt: false }");
    origin.serve("/1", Reply::leading_to("/2"));
    origin.serve("/2", Reply::leading_to("/never-visited"));
    origin.serve("/never-visited", Reply::page(""));
    for target in ["/1", "/2", "/1", "/2"] {
        proxy.get(target);
    }
    let metrics = proxy.metrics();
    for (selector, expected) in [
        ("requests_total", 4.0),
        ("plain_waits_total{kind=page}", 2.0),
        ("waits_total{kind=page}", 1.0),
        ("waits_removed_ratio", 0.5),
        ("origin_fetches_total{cause=visitor}", 1.0),
        ("origin_fetches_total{cause=prefetch}", 2.0),
        ("origin_load_ratio", 1.5),
    ] {
        assert_eq!(metrics.sum(selector), expected, "{selector}");
    }
}

#[test]
fn without_prefetching_the_proxy_is_the_plain_cache() {
    let (origin, proxy) = start_with("prefetch: { enabled: false }");
    origin.serve("/*", Reply::leading_to("/2"));
    origin.serve("/uncacheable", Reply::page("").cache_control("no-store"));
    for target in [
        "/1",
        "/2",
        "/1",
        "/1?utm_source=x",
        "/uncacheable",
        "/uncacheable",
        "/3",
    ] {
        proxy.get(target);
    }
    proxy.get_with("/1", "cookie", "sid=A");
    let metrics = proxy.metrics();
    assert!(metrics.sum("waits_total") >= 3.0);
    assert_eq!(metrics.sum("waits_total"), metrics.sum("plain_waits_total"));
    assert_eq!(metrics.sum("waits_removed_ratio"), 0.0);
    assert_eq!(metrics.sum("origin_load_ratio"), 1.0);
}

#[test]
fn a_stale_answer_is_counted_apart_and_removes_no_wait() {
    let (origin, proxy) =
        start_with("prefetch: { enabled: false }, cache: { stale_while_revalidate: 1d }");
    origin.serve("/", Reply::page("").cache_control("max-age=1"));
    proxy.get("/");
    // The plain cache's copy expires a moment after the real one, so no request may come in between.
    eventually("the wait is counted", || {
        proxy.metric("plain_waits_total{kind=page}") == 1.0
    });
    std::thread::sleep(std::time::Duration::from_millis(1100));
    assert_eq!(proxy.get("/").cache_status(), "hit; detail=stale");
    eventually("the stale answer is counted", || {
        proxy.metric("stale_waits_total{kind=page}") > 0.0
    });
    let metrics = proxy.metrics();
    for (selector, expected) in [
        ("answers_total{kind=page}", 2.0),
        ("stale_answers_total{kind=page}", 1.0),
        ("stale_waits_total", 1.0),
        ("waits_total", 2.0),
    ] {
        assert_eq!(metrics.sum(selector), expected, "{selector}");
    }
}

#[test]
fn warming_is_counted_apart_from_prefetching() {
    let origin = Origin::start();
    origin.serve_site(3, Reply::page(""));
    let proxy = Proxy::warming(&origin, "workers: 0.5", "");
    eventually("every page is fresh", || {
        proxy.metric("warm_fresh_pages") == 4.0 && proxy.metric("warm_seconds_total") > 0.0
    });
    assert!(proxy.get("/1").is_hit());
    let metrics = proxy.metrics();
    for (selector, expected) in [
        ("warm_known_pages", 4.0),
        ("warm_budget_workers", 0.5),
        ("sitemap_urls", 3.0),
        ("sitemap_problems", 0.0),
        ("plain_waits_total{kind=page}", 1.0),
        ("waits_total", 0.0),
        ("origin_fetches_total{cause=visitor}", 0.0),
        ("prefetches_total", 0.0),
        ("prefetches_used_total", 0.0),
    ] {
        assert_eq!(metrics.sum(selector), expected, "{selector}");
    }
    assert!(metrics.sum("origin_fetches_total{cause=warm}") >= 5.0);
    assert!(metrics.sum("cache_bytes{room=warming}") > 0.0);
}

#[test]
fn a_link_left_alone_is_counted() {
    let (origin, proxy) = start();
    origin.serve("/1", Reply::leading_to("/logout"));
    proxy.get("/1");
    assert_eq!(proxy.metric("prefetches_skipped_total"), 1.0);
    assert_eq!(proxy.metric("prefetches_total"), 0.0);
}

#[test]
fn a_prefetch_ends_as_used_or_wasted() {
    let (origin, proxy) = start();
    origin.serve("/1", Reply::leading_to("/2"));
    origin.serve("/2", Reply::leading_to("/3"));
    origin.serve("/3", Reply::page("").cache_control("max-age=1"));
    for target in ["/1", "/2", "/2"] {
        proxy.get(target);
    }
    eventually("the unused one expires", || {
        proxy.metric("prefetches_wasted_total") == 1.0
    });
    let metrics = proxy.metrics();
    for (selector, expected) in [
        ("prefetches_used_total", 1.0),
        ("predictions_total{predictor=clicks}", 2.0),
        ("predictions_right_total{predictor=clicks}", 1.0),
        ("predictions_total{predictor=assets}", 0.0),
        ("time_lost_seconds_total", 0.0),
    ] {
        assert_eq!(metrics.sum(selector), expected, "{selector}");
    }
    assert!(metrics.sum("time_saved_seconds_total") > 0.0);
}

#[test]
fn the_reference_lists_exactly_the_metrics_that_are_declared() {
    // Certificates have metrics only where one is wanted. The origin is no authority, so none comes.
    let origin = Origin::start();
    let proxy = Proxy::start(&format!(
        "listen: ['127.0.0.1:0', {{ address: '127.0.0.1:0', acme: true }}]\nacme: {{ directory: 'https://{}/' }}\n\
         sites: [{{ hosts: site.test, backends: '{origin}' }}]",
        origin.address
    ));
    let text = proxy.metrics().0;
    let row = |family: &str| {
        let mut lines = family.lines();
        let (name, help) = lines.next().unwrap().split_once(' ').unwrap();
        let kind = lines.next().unwrap().rsplit(' ').next().unwrap();
        let pieces = lines.next().unwrap().split(['{', ',']).skip(1);
        let labels = pieces.map(|piece| piece.split_once('=').unwrap().0);
        let labels: Vec<_> = labels.filter(|label| *label != "le").collect();
        format!("| `{name}` | {kind} | {} | {help} |", labels.join(", "))
    };
    let families = text.split("# HELP ").skip(1);
    let own = families.filter(|family| !family.starts_with("foresail_process_"));
    let declared: BTreeSet<String> = own.map(row).collect();
    let rows = include_str!("../../docs/metrics.md").lines();
    let rows = rows.filter(|line| line.starts_with("| `foresail_"));
    let listed: BTreeSet<String> = rows.map(String::from).collect();
    let (missing, extra) = (&declared - &listed, &listed - &declared);
    assert!(
        declared == listed,
        "add to docs/metrics.md: {missing:#?}\nremove: {extra:#?}"
    );
}
