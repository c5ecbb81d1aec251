//! Traffic that Foresail cannot help with brings advice, once, with its cure.

use std::time::Duration;

use serde_json::Value;

use crate::harness::*;

/// Enough page views for one judgement, from as many visitors.
fn browse(proxy: &Proxy, header: Option<(&str, &str)>) {
    for number in 0..20 {
        let request = proxy.request(&format!("/{}", number % 10)).visitor(number);
        header
            .iter()
            .fold(request, |request, (name, value)| {
                request.header(name, value)
            })
            .send();
    }
}

/// A site behind a proxy that it trusts.
fn site(reply: Reply, top_level: &str) -> (Origin, Proxy) {
    let origin = Origin::start();
    origin.serve("/*", reply);
    let yaml =
        format!("trusted_proxies: 127.0.0.1\n{top_level}\nsites: [{{ backends: '{origin}' }}]");
    (origin, Proxy::start(&yaml))
}

#[track_caller]
fn only_advice(proxy: &Proxy) -> String {
    let log = proxy.process.log();
    let warnings: Vec<_> = log.lines().filter(|line| line.contains("WARN")).collect();
    assert_eq!(warnings.len(), 1, "{log}");
    warnings[0].into()
}

#[test]
fn a_site_that_is_cached_well_gets_none() {
    let (_origin, proxy) = site(Reply::page(""), "");
    browse(&proxy, Some(("cookie", "_ga=1")));
    assert!(!proxy.process.log().contains("WARN"));
}

#[test]
fn pages_without_a_lifetime_need_a_default() {
    let (_origin, proxy) = site(Reply::page("").without("cache-control"), "");
    (0..3).for_each(|_| browse(&proxy, None));
    assert!(only_advice(&proxy).ends_with("`cache: { default_ttl: 5m }`"));
}

#[test]
fn pages_that_start_a_session_need_a_change_at_the_origin() {
    let (_origin, proxy) = site(Reply::page("").header("set-cookie", "sid=secret"), "");
    browse(&proxy, None);
    let advice = only_advice(&proxy);
    assert!(advice.contains("20 of the last 20 pages") && advice.contains("sets a cookie"));
}

#[test]
fn a_common_cookie_is_named_without_its_value() {
    let (_origin, proxy) = site(Reply::page(""), "");
    browse(
        &proxy,
        Some(("cookie", "_ga=1; ab_test=secret; secret; <b>=1")),
    );
    let advice = only_advice(&proxy);
    assert!(
        advice.ends_with("`cache: { ignore_cookies: [\"ab_test\"] }`"),
        "{advice}"
    );
    assert!(advice.contains("must not be ignored") && !advice.contains("secret"));
}

#[test]
fn a_session_cookie_is_never_offered_for_ignoring() {
    let (_origin, proxy) = site(Reply::page(""), "");
    browse(&proxy, Some(("cookie", "PHPSESSID=secret")));
    let advice = only_advice(&proxy);
    assert!(advice.contains("PHPSESSID") && !advice.contains("ignore_cookies"));
}

#[test]
fn every_blocker_is_named_at_once_and_an_http_only_cookie_is_never_offered_for_ignoring() {
    let page = Reply::page("")
        .cache_control("no-store")
        .setting("Wiki=1; HttpOnly");
    let (_origin, proxy) = site(page, "");
    proxy.get("/");
    browse(&proxy, Some(("cookie", "Wiki=1")));
    let log = proxy.process.log();
    assert!(
        log.contains("no-store`; and the response sets a cookie") && log.contains("force_ttl"),
        "{log}"
    );
    assert!(
        log.contains("because of a cookie: `Wiki`") && !log.contains("ignore_cookies"),
        "{log}"
    );
}

#[test]
fn advice_replaces_the_files_own_section_and_loses_none_of_it() {
    let origin = Origin::start();
    let page = Reply::page("").cache_control("s-maxage=31536000");
    origin.serve("/*", page.header("vary", "User-Agent"));
    let yaml = |cache| {
        format!("trusted_proxies: 127.0.0.1\nsites:\n  - backends: '{origin}'\n    {cache}\n")
    };
    let proxy = Proxy::start(&yaml("cache: { ignore_vary: DNT, compress: false }"));
    browse(&proxy, None);
    let setting = awaited_setting(&proxy, "long_lifetime");
    assert_eq!(
        setting,
        r#"cache: { compress: false, ignore_vary: ["DNT", "User-Agent"], max_ttl: 1h }"#
    );
    assert_eq!(awaited_setting(&proxy, "varies_by_agent"), setting);

    proxy.configure(&yaml(&setting));
    assert_eq!(proxy.admin_post("/api/reload", "").status, 200);
    browse(&proxy, None);
    assert_eq!(
        [
            advice_on(&proxy, "long_lifetime"),
            advice_on(&proxy, "varies_by_agent")
        ],
        [None, None]
    );
}

#[test]
fn one_signed_in_visitor_is_no_crowd() {
    let (origin, proxy) = start();
    origin.serve("/", Reply::page(""));
    (0..20).for_each(|_| drop(proxy.get_with("/", "cookie", "editor=1")));
    assert!(!proxy.process.log().contains("WARN"));
}

#[test]
fn visitors_from_one_address_need_a_trusted_proxy() {
    let (origin, proxy) = start();
    origin.serve("/*", Reply::page(""));
    browse(&proxy, None);
    assert!(only_advice(&proxy).ends_with("`trusted_proxies: [\"127.0.0.1\"]`"));
}

#[test]
fn fresh_pages_that_are_pushed_out_need_a_larger_cache() {
    let (_origin, proxy) = site(Reply::page("x".repeat(200_000)), "cache: { size: 1MiB }");
    browse(&proxy, None);
    assert!(only_advice(&proxy).ends_with("`cache: { size: 2MiB }`"));
}

/// The status page's advice on a topic, if there is any.
fn advice_on(proxy: &Proxy, topic: &str) -> Option<Value> {
    let status: Value = serde_json::from_str(&proxy.admin("/api/status").text()).unwrap();
    let mut advice = status["advice"].as_array().unwrap().iter();
    advice.find(|found| found["topic"] == topic).cloned()
}

#[track_caller]
fn awaited_setting(proxy: &Proxy, topic: &str) -> String {
    let mut advice = None;
    eventually(topic, || {
        advice = advice_on(proxy, topic);
        advice.is_some()
    });
    advice.unwrap()["yaml"].as_str().unwrap().into()
}

/// Has the origin take 60 ms over every page, each of which lasts a second.
fn serve_slowly(origin: &Origin) {
    origin.route("/*", |_| {
        std::thread::sleep(Duration::from_millis(60));
        Reply::page("").cache_control("max-age=1")
    });
}

#[test]
fn landings_that_wait_at_an_idle_origin_need_warming() {
    let origin = Origin::start();
    serve_slowly(&origin);
    let backends = format!("backends: [{{ url: '{origin}', workers: 64 }}]");
    let yaml = |more| format!("trusted_proxies: 127.0.0.1\nsites: [{{ {backends}, {more} }}]");
    let (proxy, mut visitor) = (Proxy::start(&yaml("")), 0);
    eventually("warming is advised", || {
        visitor += 1;
        proxy
            .request(&format!("/{visitor}"))
            .visitor(visitor)
            .send();
        advice_on(&proxy, "landings_wait").is_some()
    });
    assert!(visitor > 30);
    assert!(only_advice(&proxy).ends_with("`warm: { enabled: true }`"));

    proxy.configure(&yaml(&awaited_setting(&proxy, "landings_wait")));
    assert_eq!(proxy.admin_post("/api/reload", "").status, 200);
    eventually("it warms", || proxy.metric("warm_fresh_pages") > 0.0);
    assert_eq!(advice_on(&proxy, "landings_wait"), None);
}

#[test]
fn a_site_too_large_for_warmings_workers_needs_more_of_them() {
    let origin = Origin::start();
    serve_slowly(&origin);
    let urls: String = (1..=100).map(|n| format!("http://{HOST}/{n}\n")).collect();
    origin.serve("/sitemap.txt", Reply::file("text/plain", urls));
    let proxy = Proxy::warming(&origin, "workers: 0.3, max_rate: 1000", "");
    let setting = awaited_setting(&proxy, "small_warm_budget");
    assert!(
        setting.contains("max_rate: 1000, ") && !setting.contains("workers: 0.3 "),
        "{setting}"
    );
    Proxy::start(&format!("sites: [{{ backends: ['{origin}'], {setting} }}]"));
}

#[test]
fn a_site_too_large_for_warmings_rate_needs_a_higher_one() {
    let origin = Origin::start();
    origin.serve_site(100, Reply::page("").cache_control("max-age=1"));
    let proxy = Proxy::warming(&origin, "workers: 2, max_rate: 5", "");
    let setting = awaited_setting(&proxy, "small_warm_budget");
    assert!(setting.starts_with("warm: { enabled: true, max_rate: "));
}

#[test]
fn a_site_too_large_for_the_cache_needs_a_larger_one() {
    let origin = Origin::start();
    origin.serve_site(60, Reply::page(noise(50_000)));
    let proxy = Proxy::warming(
        &origin,
        "workers: 1, max_rate: 100",
        "cache: { size: 1MiB }",
    );
    assert!(awaited_setting(&proxy, "no_room_to_warm").starts_with("cache: { size: "));
    assert!(only_advice(&proxy).contains("of 61 known pages do not fit"));
}
