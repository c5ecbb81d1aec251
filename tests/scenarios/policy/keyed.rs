//! `key_cookies`, `key_headers` and `ignore_vary`.

use super::*;

#[test]
fn keyed_cookies_reach_the_origin_and_select_a_copy_even_if_they_are_usually_ignored() {
    let (origin, proxy) = site("key_cookies: [currency, 'cmplz_*']");
    echo(&origin, "/a", "cookie");
    for (cookie, expected, is_hit) in [
        ("currency=EUR; _ga=1", "currency=EUR", false),
        ("_ga=2; currency=EUR", "currency=EUR", true),
        ("currency=USD", "currency=USD", false),
        ("_ga=1", "", false),
        (
            "currency=EUR; cmplz_ads=allow",
            "cmplz_ads=allow; currency=EUR",
            false,
        ),
        (
            "cmplz_ads=allow; currency=EUR",
            "cmplz_ads=allow; currency=EUR",
            true,
        ),
        ("currency=EUR; sid=1", "currency=EUR; sid=1", false),
    ] {
        let page = proxy.get_with("/a", "cookie", cookie);
        assert_eq!(
            (page.text(), page.is_hit()),
            (expected.into(), is_hit),
            "{cookie}"
        );
    }
    assert_eq!(
        proxy.command("purge", &["/a"]).unwrap(),
        "purged 4 copies\n"
    );
}

#[test]
fn keyed_headers_select_a_copy_only_where_their_rule_holds() {
    let (origin, proxy) = site_with(
        "",
        "rules: [{ path: /a, cache: { key_headers: CF-IPCountry } }]",
    );
    let seen_from = |target, country| proxy.get_with(target, "cf-ipcountry", country).text();
    echo(&origin, "/a", "cf-ipcountry");
    echo(&origin, "/b", "cf-ipcountry");
    assert_eq!(
        ["DE", "FR", "DE"].map(|country| seen_from("/a", country)),
        ["DE", "FR", "DE"]
    );
    assert_eq!(
        ["DE", "FR"].map(|country| seen_from("/b", country)),
        ["DE", "DE"]
    );
    assert_eq!(origin.count("/a"), 2);
}

#[test]
fn a_flood_of_values_is_bounded_and_leaves_the_plain_page() {
    let (origin, proxy) = site("key_cookies: currency");
    echo(&origin, "/a", "cookie");
    proxy.get("/a");
    for value in 0..300 {
        let request = proxy
            .request("/a")
            .header("cookie", &format!("currency={value}"));
        request.open().finish();
    }
    assert!(proxy.get("/a").is_hit());
    assert_eq!(
        proxy.command("purge", &["/a"]).unwrap(),
        "purged 256 copies\n"
    );
}

#[test]
fn a_prefetch_carries_only_the_keyed_values_that_three_visitors_sent() {
    let (origin, proxy) = start_with(
        "cache: { key_cookies: currency, key_headers: X-Country }, prefetch: { max_origin_load: 50 }",
    );
    origin.route("/from/*", |request| {
        Reply::leading_to(&request.target.replace("from", "to"))
    });
    origin.route("/to/*", |request| {
        Reply::page(request.header("cookie") + &request.header("x-country"))
    });
    let visit = |visitor, target: String| {
        let request = proxy
            .request(&target)
            .visitor(visitor)
            .header("x-country", "DE");
        request.header("cookie", "_ga=1; currency=EUR").send()
    };
    for (visitor, carried) in [(1, ""), (2, ""), (3, "currency=EURDE")] {
        visit(visitor, format!("/from/{visitor}"));
        let fetch = origin.last(&format!("/to/{visitor}"));
        assert_eq!(fetch.header("cookie") + &fetch.header("x-country"), carried);
        let page = visit(visitor, format!("/to/{visitor}"));
        assert_eq!(
            (page.text(), page.is_hit()),
            ("currency=EURDE".into(), visitor == 3)
        );
    }
}

#[test]
fn warming_fetches_the_keyed_variants_that_visitors_use() {
    let (origin, proxy) = start_with(
        "cache: { key_cookies: currency }, warm: { enabled: true, workers: 1, max_rate: 100 }",
    );
    origin.serve("/", Reply::page("<a href=/a>A</a>"));
    echo(&origin, "/a", "cookie");
    for visitor in 0..6 {
        proxy
            .request("/")
            .visitor(visitor)
            .header("cookie", "currency=EUR")
            .send();
    }
    proxy.command("purge", &["--all"]).unwrap();
    proxy.command("warm", &["--wait"]).unwrap();
    let page = proxy.get_with("/a", "cookie", "currency=EUR");
    assert_eq!((page.text(), page.is_hit()), ("currency=EUR".into(), true));
}

#[test]
fn an_ignored_header_reaches_the_origin_with_one_value_for_all() {
    let (origin, proxy) = site("ignore_vary: [User-Agent, X-Device]");
    origin.route("/a", |request| {
        let page = Reply::page(request.header("user-agent") + &request.header("x-device"));
        page.header("vary", "User-Agent, X-Device, Accept-Language")
    });
    let first = proxy
        .request("/a")
        .visitor(1)
        .header("x-device", "phone")
        .send()
        .text();
    assert!(
        first.contains("Foresail") && !first.contains("phone"),
        "{first}"
    );
    assert!(proxy.request("/a").visitor(2).send().is_hit());
    assert!(!proxy.get_with("/a", "accept-language", "de").is_hit());
    assert!(
        proxy
            .get_with("/a", "cookie", "sid=1")
            .text()
            .contains("Firefox")
    );
}
