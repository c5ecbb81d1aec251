//! What is stored, for how long, and in how many bytes.

use std::time::{Duration, SystemTime};

use crate::harness::*;

fn date_in(seconds: i64) -> String {
    let (now, offset) = (
        SystemTime::now(),
        Duration::from_secs(seconds.unsigned_abs()),
    );
    httpdate::fmt_http_date(if seconds < 0 {
        now - offset
    } else {
        now + offset
    })
}

fn unmarked(body: &str) -> Reply {
    Reply::page(body).without("cache-control")
}

/// Whether a second request for `reply` is spared the origin.
fn is_reused(site: &str, reply: Reply) -> bool {
    let (origin, proxy) = start_with(site);
    origin.serve("/", reply);
    proxy.get("/");
    let hit = proxy.get("/").is_hit();
    assert_eq!(origin.count("/"), if hit { 1 } else { 2 });
    hit
}

#[test]
pub fn a_miss_is_stored_and_the_next_request_is_a_hit() {
    let (origin, proxy) = start();
    origin.serve(
        "/",
        Reply::file("image/png", noise(200_000)).header("x-own", "kept"),
    );
    let (miss, hit) = (proxy.get("/"), proxy.get("/"));
    assert_eq!(
        miss.header("cache-status"),
        "Foresail; fwd=uri-miss; stored"
    );
    assert_eq!(hit.header("cache-status"), "Foresail; hit");
    assert!(miss.body == noise(200_000) && hit.body == miss.body);
    assert_eq!(hit.header("x-own"), "kept");
    assert_eq!(origin.count("/"), 1);
}

#[test]
pub fn what_the_origin_forbids_is_not_reused_whatever_the_default_ttl() {
    let forbidding = [
        "no-store",
        "private, max-age=600",
        "no-cache",
        "max-age=600, s-maxage=0",
    ];
    for directives in forbidding {
        let reply = Reply::page("").cache_control(directives);
        assert!(
            !is_reused("cache: { default_ttl: 5m }", reply),
            "{directives}"
        );
    }
    for expires in ["0", &date_in(-60)] {
        assert!(!is_reused(
            "cache: { default_ttl: 5m }",
            unmarked("").header("expires", expires)
        ));
    }
}

#[test]
pub fn without_freshness_only_the_last_modified_heuristic_applies() {
    assert!(!is_reused("", unmarked("")));
    assert!(is_reused(
        "",
        unmarked("").header("last-modified", &date_in(-864_000))
    ));
    assert!(is_reused("", unmarked("").header("expires", &date_in(600))));
}

#[test]
pub fn the_default_ttl_covers_responses_without_freshness_but_not_errors() {
    let site = "cache: { default_ttl: 5m }";
    assert!(is_reused(site, unmarked("")));
    for status in [302, 403, 429, 500, 503] {
        assert!(!is_reused(site, Reply::status(status)), "{status}");
    }
}

#[test]
fn the_default_ttl_is_also_a_flag() {
    let origin = Origin::start();
    origin.serve("/", unmarked(""));
    let proxy = Proxy::with_flags(&["--origin", &origin.to_string(), "--default-ttl", "5m"]);
    proxy.get("/");
    assert!(proxy.get("/").is_hit());
}

#[test]
pub fn the_operator_is_told_when_most_pages_cannot_be_cached() {
    let (origin, proxy) = start();
    origin.serve("/*", unmarked(""));
    let mut pages = 0..;
    eventually("the log names the cure", || {
        proxy
            .request(&format!("/{}", pages.next().unwrap()))
            .open()
            .finish();
        proxy
            .process
            .log()
            .replace('-', "_")
            .contains("default_ttl")
    });
}

#[test]
pub fn the_first_matching_rule_overrides_the_site() {
    let (origin, proxy) = start_with(
        "rules: [{ path: /account/help, cache: { enabled: true } },
                 { path: '/account/*', cache: { enabled: false } }]",
    );
    origin.serve("/*", Reply::page(""));
    for (path, status) in [
        ("/account/help", "hit"),
        ("/account/me", "fwd=bypass"),
        ("/", "hit"),
    ] {
        proxy.get(path);
        assert!(proxy.get(path).cache_status().starts_with(status), "{path}");
    }
}

#[test]
pub fn the_origins_age_counts() {
    assert!(!is_reused("", Reply::page("").header("age", "600")));
    let (origin, proxy) = start();
    origin.serve("/", Reply::page("").header("age", "100"));
    proxy.get("/");
    let age: u32 = proxy.get("/").header("age").parse().unwrap();
    assert!((100..200).contains(&age), "{age}");
}

#[test]
pub fn an_expired_copy_is_revalidated() {
    let (origin, proxy) = start();
    origin.serve(
        "/",
        Reply::page("kept")
            .cache_control("max-age=1")
            .header("etag", "\"1\""),
    );
    proxy.get("/");
    origin.serve(
        "/",
        Reply::status(304)
            .cache_control("max-age=600")
            .header("etag", "\"1\""),
    );
    eventually("the copy expires", || {
        let response = proxy.get("/");
        assert_eq!((response.status, response.text()), (200, "kept".into()));
        response.cache_status().starts_with("fwd=stale")
    });
    assert_eq!(origin.last("/").header("if-none-match"), "\"1\"");
    assert!(proxy.get("/").is_hit());
}

#[test]
pub fn a_nonce_in_the_header_always_agrees_with_the_body() {
    let (origin, proxy) = start();
    let with_nonce = |reply: Reply, nonce: &str| {
        let policy = format!("script-src 'nonce-{nonce}'");
        let reply = reply.header("content-security-policy", &policy);
        reply.header("etag", "\"1\"").cache_control("max-age=1")
    };
    origin.serve("/", with_nonce(Reply::page("A"), "A"));
    proxy.get("/");
    origin.route("/", move |request| {
        match request.header("if-none-match").is_empty() {
            true => with_nonce(Reply::page("B"), "B"),
            false => with_nonce(Reply::status(304), "B"),
        }
    });
    eventually("the copy was renewed twice", || {
        let response = proxy.get("/");
        let policy = format!("script-src 'nonce-{}'", response.text());
        assert_eq!(response.header("content-security-policy"), policy);
        origin.count("/") > 2
    });
}

#[test]
pub fn head_and_conditional_requests_are_answered_from_the_copy() {
    let (origin, proxy) = start();
    origin.serve("/", Reply::page("body").header("etag", "\"1\""));
    proxy.get("/");
    let head = proxy.request("/").method("HEAD").send();
    assert_eq!(
        (head.status, head.header("content-length")),
        (200, "4".into())
    );
    assert_eq!(proxy.get_with("/", "if-none-match", "\"1\"").status, 304);
    assert_eq!(proxy.get_with("/", "if-none-match", "\"0\"").text(), "body");
    assert_eq!(origin.count("/"), 1);
}

#[test]
pub fn a_head_or_conditional_miss_leaves_no_empty_copy() {
    let (origin, proxy) = start();
    origin.route("/*", |request| {
        match request.header("if-none-match").is_empty() {
            true => Reply::page("body").header("etag", "\"1\""),
            false => Reply::status(304).cache_control("max-age=600"),
        }
    });
    proxy.request("/head").method("HEAD").send();
    proxy.get_with("/conditional", "if-none-match", "\"1\"");
    assert_eq!(proxy.get("/head").text(), "body");
    assert_eq!(proxy.get("/conditional").text(), "body");
}

#[test]
pub fn ranges_get_the_right_bytes_and_a_part_is_never_the_whole() {
    let (origin, proxy) = start();
    origin.route("/", |request| match request.header("range").as_str() {
        "bytes=0-1" => {
            let part = Reply::status(206).header("content-range", "bytes 0-1/10");
            part.cache_control("max-age=600").then("01")
        }
        _ => Reply::file("video/mp4", "0123456789"),
    });
    let range = |range| proxy.get_with("/", "range", range);
    let answer = |response: Response| (response.status, response.text());
    assert_eq!(answer(range("bytes=0-1")), (206, "01".into()));
    assert_eq!(answer(proxy.get("/")), (200, "0123456789".into()));
    assert_eq!(answer(range("bytes=-5")), (206, "56789".into()));
    assert_eq!(range("bytes=10-").status, 416);
}

#[test]
pub fn a_change_through_the_proxy_drops_the_copy() {
    let (origin, proxy) = start();
    origin.serve("/", Reply::page("old"));
    proxy.get("/");
    origin.serve("/", Reply::page("new"));
    proxy.request("/").method("POST").body("edit").send();
    let after = proxy.get("/");
    assert_eq!((after.text(), after.is_hit()), ("new".into(), false));
}

#[test]
pub fn a_response_to_a_request_that_says_no_store_is_not_stored() {
    let (origin, proxy) = start();
    origin.serve("/", Reply::page(""));
    proxy.get_with("/", "cache-control", "no-store");
    assert!(!proxy.get("/").is_hit());
}

#[test]
pub fn concurrent_misses_collapse_to_one_fetch() {
    let ((origin, proxy), gate) = (start(), Gate::default());
    origin.serve("/", Reply::page("once").held_by(&gate));
    let waiting: Vec<_> = (0..10)
        .map(|n| proxy.request("/").visitor(n).open())
        .collect();
    proxy.settle_at(10, 0);
    gate.open();
    for mut exchange in waiting {
        assert_eq!(exchange.finish().text(), "once");
    }
    assert_eq!(origin.count("/"), 1);
}

#[test]
pub fn requests_for_a_page_known_to_be_uncacheable_do_not_queue() {
    let ((origin, proxy), gate) = (start(), Gate::default());
    let page = Reply::page("").cache_control("no-store");
    origin.serve("/", page.clone());
    proxy.get("/");
    origin.serve("/", page.held_by(&gate));
    let _waiting: Vec<_> = (0..3)
        .map(|n| proxy.request("/").visitor(n).open())
        .collect();
    eventually("all three are at the origin", || origin.peak() == 3);
    gate.open();
}

#[test]
pub fn the_cache_stays_within_its_size() {
    let origin = Origin::start();
    origin.serve("/*", Reply::file("image/png", noise(50_000)));
    let proxy = Proxy::start(&format!(
        "cache: {{ size: 1MiB, max_object_size: 64KiB }}\nsites: [{{ backends: ['{origin}'] }}]"
    ));
    let hits = || {
        (0..60)
            .filter(|n| proxy.get(&format!("/{n}")).is_hit())
            .count()
    };
    assert_eq!(hits(), 0);
    eventually("the cache is full and no more", || {
        (500_000.0..=1_048_576.0).contains(&proxy.metric("cache_bytes"))
    });
    assert!(hits() <= 1_048_576 / 50_000);
}
