//! What happens to a copy once it has expired, and what requests may ask of the cache.

use crate::harness::*;

/// A proxy that holds "old" for `/`, expired on arrival, with these further directives.
fn holding_stale(site: &str, directives: &str) -> (Origin, Proxy) {
    let (origin, proxy) = start_with(site);
    let page = Reply::page("old")
        .header("etag", "\"1\"")
        .header("age", "61");
    origin.serve(
        "/",
        page.cache_control(&format!("max-age=60, {directives}")),
    );
    proxy.get("/");
    (origin, proxy)
}

#[test]
fn a_stale_copy_is_served_while_one_fetch_renews_it() {
    let ((origin, proxy), gate) = (
        holding_stale("", "stale-while-revalidate=600"),
        Gate::default(),
    );
    origin.serve("/", Reply::page("new").held_by(&gate));
    for _ in 0..3 {
        let response = proxy.request("/").open().finish();
        assert_eq!(
            [response.text(), response.cache_status()],
            ["old", "hit; detail=stale"]
        );
    }
    gate.open();
    proxy.settle();
    assert_eq!(
        (proxy.get("/").text(), origin.count("/")),
        ("new".into(), 2)
    );
}

#[test]
fn an_error_is_hidden_only_within_stale_if_error() {
    for (directives, status) in [
        ("stale-if-error=600", 200),
        ("stale-if-error=1", 500),
        ("public", 500),
    ] {
        let (origin, proxy) = holding_stale("", directives);
        origin.serve("/", Reply::status(500));
        assert_eq!(proxy.get("/").status, status, "{directives}");
    }
}

#[test]
fn a_stale_copy_stands_in_for_an_unreachable_origin_unless_that_is_forbidden() {
    for (site, directives, status) in [
        ("", "public", 200),
        ("", "must-revalidate", 502),
        ("", "proxy-revalidate", 502),
        ("", "no-cache", 502),
        ("", "s-maxage=60", 502),
        ("cache: { stale_if_unreachable: 0s }", "public", 502),
    ] {
        let (mut origin, proxy) = holding_stale(site, directives);
        origin.stop();
        assert_eq!(proxy.get("/").status, status, "{site} {directives}");
    }
}

#[test]
fn a_304_updates_the_headers_but_not_those_of_the_body() {
    let (origin, proxy) = holding_stale("", "public");
    let confirmed = Reply::status(304)
        .header("x-version", "2")
        .header("content-encoding", "gzip");
    origin.serve("/", confirmed.cache_control("max-age=600"));
    proxy.get("/");
    let response = proxy.get("/");
    assert!(response.is_hit());
    assert_eq!(
        [
            response.text(),
            response.header("x-version"),
            response.header("content-encoding")
        ],
        ["old", "2", ""]
    );
}

#[test]
fn a_prefetch_revalidates_an_expired_copy() {
    let (origin, proxy) = start();
    origin.serve("/2", Reply::page("two").header("etag", "\"2\""));
    origin.serve("/1", Reply::leading_to("/2"));
    proxy.get_with("/2", "user-agent", "Googlebot");
    proxy.command("purge", &["--soft", "/2"]).unwrap();
    origin.serve("/2", Reply::status(304));
    proxy.get("/1");
    let renewal = origin.last("/2");
    assert!(renewal.is_prefetch() && renewal.header("if-none-match") == "\"2\"");
    let response = proxy.get("/2");
    assert_eq!(
        [response.text(), response.cache_status()],
        ["two", "hit; detail=prefetched"]
    );
}

#[test]
fn a_requests_directives_are_obeyed_unless_that_is_switched_off() {
    for (site, expected) in [
        ("", "fwd=request; stored"),
        ("cache: { request_directives: false }", "hit"),
    ] {
        let (origin, proxy) = start_with(site);
        origin.serve("/", Reply::page(""));
        proxy.get("/");
        for (name, value) in [
            ("cache-control", "no-cache"),
            ("cache-control", "max-age=0"),
            ("pragma", "no-cache"),
        ] {
            assert_eq!(proxy.get_with("/", name, value).cache_status(), expected);
        }
    }
    let (origin, proxy) = start();
    assert_eq!(
        (
            proxy
                .get_with("/", "cache-control", "only-if-cached")
                .status,
            origin.count("/")
        ),
        (504, 0)
    );
}

#[test]
fn cdn_cache_control_is_for_the_proxy_and_cache_control_for_the_browser() {
    let (origin, proxy) = start();
    origin.serve(
        "/shared",
        Reply::page("")
            .cache_control("no-store")
            .header("cdn-cache-control", "max-age=600"),
    );
    origin.serve(
        "/not",
        Reply::page("").header("cdn-cache-control", "no-store"),
    );
    let [shared, not] = ["/shared", "/not"].map(|target| (proxy.get(target), proxy.get(target)).1);
    assert!(shared.is_hit() && shared.header("cache-control") == "no-store" && !not.is_hit());
}

#[test]
fn a_change_drops_the_copies_that_its_response_names_on_the_same_host() {
    let (origin, proxy) = start_with("prefetch: { enabled: false }");
    origin.serve("/*", Reply::page(""));
    let done = Reply::status(303)
        .header("location", "/a")
        .header("content-location", "http://other.test/b");
    origin.serve("/form", done);
    origin.serve("/c", Reply::page(""));
    let all = ["/a", "/b", "/c"];
    all.iter().for_each(|target| drop(proxy.get(target)));
    origin.serve("/c", Reply::status(500));
    ["/form", "/c"]
        .iter()
        .for_each(|target| drop(proxy.request(target).method("POST").body("x").send()));
    assert_eq!(
        all.map(|target| proxy.get(target).is_hit()),
        [false, true, true]
    );
}

#[test]
fn any_range_of_a_miss_or_a_hit_has_the_bytes_that_it_says() {
    let (origin, proxy) = start_with("prefetch: { enabled: false }");
    let (body, mut random) = (noise(200_000), fastrand::Rng::with_seed(11));
    origin.serve("/*", Reply::file("video/mp4", &body));
    for case in 0..25 {
        let (first, last) = (random.usize(..220_000), random.usize(1..220_000));
        let (range, wanted) = match case % 3 {
            0 => (format!("{first}-"), first..body.len()),
            1 => (
                format!("-{last}"),
                body.len().saturating_sub(last)..body.len(),
            ),
            _ => (
                format!("{first}-{}", first + last),
                first..body.len().min(first + last + 1),
            ),
        };
        for _miss_then_hit in 0..2 {
            let response = proxy.get_with(&format!("/{case}"), "range", &format!("bytes={range}"));
            let said = format!("bytes {}-{}/200000", wanted.start, wanted.end - 1);
            match body.get(wanted.clone()).filter(|part| !part.is_empty()) {
                Some(part) => assert!(
                    response.body == part && response.header("content-range") == said,
                    "{range}"
                ),
                None => assert_eq!(response.status, 416, "{range}"),
            }
        }
        assert_eq!(origin.count(&format!("/{case}")), 1);
    }
}

#[test]
fn a_visitor_who_reads_nothing_holds_up_nobody() {
    let (origin, proxy) = start();
    let piece = noise(1 << 20);
    origin.serve("/", Reply::file("video/mp4", "").then_repeat(&piece, 15));
    let _stalled = proxy.request("/").open();
    origin.last("/");
    assert!(proxy.request("/").visitor(1).open().finish().body == piece.repeat(15));
    assert_eq!(origin.count("/"), 1);
}

#[test]
fn the_operator_may_allow_stale_answers_where_the_origin_neither_sets_nor_forbids_them() {
    let day = "cache: { stale_while_revalidate: 1d }";
    let rule = "rules: [{ path: '/', cache: { stale_while_revalidate: 0s } }]";
    for (site, directives, expected) in [
        ("", "public", "new"),
        (day, "public", "old"),
        (day, "stale-while-revalidate=0", "new"),
        (day, "must-revalidate", "new"),
        (day, "proxy-revalidate", "new"),
        (day, "no-cache", "new"),
        (&format!("{day}, {rule}"), "public", "new"),
    ] {
        let (origin, proxy) = holding_stale(site, directives);
        origin.serve("/", Reply::page("new"));
        assert_eq!(proxy.get("/").text(), expected, "{site} {directives}");
    }
}

#[test]
fn the_operator_may_have_errors_hidden_in_the_same_way() {
    let day = "cache: { stale_if_error: 1d }";
    for (directives, status) in [
        ("public", 200),
        ("stale-if-error=0", 500),
        ("must-revalidate", 500),
    ] {
        let (origin, proxy) = holding_stale(day, directives);
        origin.serve("/", Reply::status(500));
        assert_eq!(proxy.get("/").status, status, "{directives}");
    }
}

#[test]
fn the_stale_flag_allows_stale_answers_but_not_after_a_purge() {
    let origin = Origin::start();
    let proxy = Proxy::with_flags(&["--origin", &origin.to_string(), "--stale", "1d"]);
    let expired = Reply::page("old").cache_control("max-age=60");
    origin.serve("/", expired.header("age", "61"));
    proxy.get("/");
    assert_eq!(proxy.get("/").cache_status(), "hit; detail=stale");
    proxy.settle();
    origin.serve("/", Reply::page("new"));
    proxy.command("purge", &["--all"]).unwrap();
    assert_eq!(proxy.get("/").text(), "new");
}
