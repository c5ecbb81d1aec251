//! The status page, and the figures behind it.

use serde_json::{Value, json};

use crate::harness::*;

fn api(proxy: &Proxy, route: &str) -> Value {
    serde_json::from_str(&proxy.admin(&format!("/api/{route}")).text()).unwrap()
}

/// Three visitors go from `/1` to `/2`, which link to each other.
fn walk(origin: &Origin, proxy: &Proxy) {
    origin.serve("/*", Reply::leading_to("/1"));
    origin.serve("/1", Reply::leading_to("/2"));
    proxy.click("/1", "/2", 0..3);
}

#[test]
fn the_history_is_kept_before_anyone_looks() {
    let (origin, proxy) = start();
    walk(&origin, &proxy);
    let status = api(&proxy, "status");
    assert_eq!(
        (&status["waits"], &status["plain_waits"]),
        (&json!(1), &json!(2))
    );
    assert_eq!(status["backends"][0]["up"], true);
    eventually("the history has the waits", || {
        let status = api(&proxy, "status");
        let points = status["history"][0].as_array().unwrap();
        points.len() > 1 && points.last().unwrap().as_array().unwrap()[1..] == [1, 2]
    });
}

#[test]
fn a_copy_that_was_never_fresh_counts_among_the_stale_answers() {
    let (origin, proxy) = start();
    let control = "max-age=0, stale-while-revalidate=600";
    origin.serve("/", Reply::page("").cache_control(control));
    proxy.get("/");
    proxy.get("/");
    proxy.settle();
    assert_eq!(api(&proxy, "status")["stale_answers"], 1);
}

#[test]
fn pages_and_stale_answers_are_counted_apart() {
    let (origin, proxy) = start_with("cache: { stale_while_revalidate: 1d }");
    let expired = Reply::page("").cache_control("max-age=60");
    origin.serve("/", expired.header("age", "59"));
    origin.serve("/a.png", Reply::file("image/png", ""));
    proxy.get("/a.png");
    proxy.get("/");
    std::thread::sleep(std::time::Duration::from_millis(1100));
    proxy.get("/");
    proxy.settle();
    let status = api(&proxy, "status");
    let names = ["answers", "stale_answers", "waits", "plain_waits"];
    assert_eq!(names.map(|name| status[name].clone()), [3, 1, 3, 3]);
    assert_eq!(
        names.map(|name| status["pages"][name].clone()),
        [2, 1, 2, 2]
    );
    assert_eq!(status["warming"], Value::Null);
    eventually("the history has the page's wait", || {
        let status = api(&proxy, "status");
        let last = status["page_history"][0].as_array().unwrap().last();
        last.is_some_and(|point| point.as_array().unwrap()[1..] == [2, 2, 1])
    });
}

#[test]
fn warming_shows_its_pages_and_its_cost_until_it_is_turned_off() {
    let origin = Origin::start();
    origin.serve_site(3, Reply::page(""));
    let proxy = Proxy::warming(&origin, "workers: 0.5", "");
    eventually("every page is fresh, at a cost", || {
        let warming = &api(&proxy, "status")["warming"];
        warming["fresh_pages"] == 4 && warming["spent_workers"].as_f64() > Some(0.0)
    });
    let status = api(&proxy, "status");
    assert_eq!(status["warming"]["known_pages"], 4);
    assert_eq!(status["warming"]["budget_workers"], 0.5);
    assert_eq!(status["warming"]["sitemap_problems"], json!([]));
    assert!(status["warm_fetches"].as_u64() >= Some(5));
    assert!(status["cache"]["warming"].as_u64() > Some(0));

    proxy.configure(&format!("sites: [{{ backends: ['{origin}'] }}]"));
    assert_eq!(proxy.admin_post("/api/reload", "").status, 200);
    assert_eq!(api(&proxy, "status")["warming"], Value::Null);
}

#[test]
fn the_graph_has_clicks_and_ranks_and_no_url_that_may_be_a_secret() {
    let (origin, proxy) = start();
    walk(&origin, &proxy);
    for secret in ["/secret", "/2?secret=1"] {
        proxy.request(secret).visitor(0).coming_from("/2").send();
    }
    let graph = api(&proxy, "graph");
    assert!(!graph.to_string().contains("secret"), "{graph}");
    assert_eq!(
        graph[0]["paths"],
        json!([{ "from": "/1", "to": "/2", "clicks": 3 }])
    );
    assert_eq!(graph[0]["links"].as_array().unwrap().len(), 2);
    eventually("the pages are ranked", || {
        api(&proxy, "graph")[0]["pages"][0]["rank"].as_f64() > Some(1.1)
    });
}

fn with_token(origin: &Origin) -> (tempfile::NamedTempFile, Proxy) {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, "sesame").unwrap();
    let admin = format!(
        "admin: {{ listen: '127.0.0.1:0', token_file: {:?} }}",
        file.path()
    );
    (
        file,
        Proxy::start(&format!("{admin}\nsites: [{{ backends: '{origin}' }}]")),
    )
}

#[test]
fn only_the_empty_page_is_served_without_the_token() {
    let (_file, proxy) = with_token(&Origin::start());
    let page = proxy.admin("/");
    assert_eq!(page.status, 200);
    assert!(
        page.header("content-security-policy")
            .starts_with("default-src 'none'; script-src 'nonce-")
    );
    for route in ["status", "graph", "explain?url=/"] {
        assert_eq!(proxy.admin(&format!("/api/{route}")).status, 401);
    }
}

/// Waits until the element shows the text.
#[track_caller]
fn sees(browser: &mut Browser, selector: &str, text: &str) {
    browser.wait_until(&format!(
        "document.querySelector({selector:?}).textContent.includes({text:?})"
    ));
}

fn submit(browser: &mut Browser, field: &str, text: &str) {
    browser.evaluate(&format!(
        "(field => {{ field.value = {text:?}; field.form.requestSubmit() }})(document.querySelector({field:?}))"
    ));
}

#[test]
#[ignore = "needs chromium"]
fn in_a_browser_it_asks_for_the_token_then_shows_the_site_and_keeps_up() {
    let origin = Origin::start();
    let (_file, proxy) = with_token(&origin);
    origin.serve("/*", Reply::leading_to("/1"));
    origin.serve("/1", Reply::leading_to("/&amp;lt;i&amp;gt;2"));
    // The harness would read the metrics after each request, which takes the token.
    let view = |visitor, target| proxy.request(target).visitor(visitor).open().finish();
    (0..3).for_each(|visitor| drop([view(visitor, "/1"), view(visitor, "/&lt;i&gt;2")]));

    let mut browser = Browser::start();
    let phone = json!({ "width": 360, "height": 700, "deviceScaleFactor": 1, "mobile": false });
    browser.call("Emulation.setDeviceMetricsOverride", phone);
    browser.open(&format!("http://{}/", proxy.admin));
    sees(&mut browser, "#state", "Locked");
    submit(&mut browser, "#token", "wrong");
    sees(&mut browser, "#state", "Wrong token");
    submit(&mut browser, "#token", "sesame");
    sees(&mut browser, "#figures", "WarmingOff");
    sees(&mut browser, "#details", "in 6 requests");
    sees(&mut browser, "#backends", &origin.to_string());
    sees(&mut browser, "#paths", "/1 → /&lt;i&gt;2");
    browser.wait_until("document.querySelectorAll('#graph circle, #chart polyline').length === 4");

    submit(&mut browser, "#url", "/1");
    sees(&mut browser, "#explanation", "followed 3 of 3 views");
    let fits = "document.documentElement.scrollWidth <= innerWidth";
    assert_eq!(browser.evaluate(fits), true);
    submit(&mut browser, "#url", "<b>page</b>");
    sees(
        &mut browser,
        "#explanation",
        "\"<b>page</b>\" is neither a URL",
    );

    (0..20).for_each(|visitor| drop(view(visitor, "/1")));
    sees(&mut browser, "#advice pre", "trusted_proxies");
}

#[test]
#[ignore = "needs chromium"]
fn in_a_browser_it_shows_warming_and_a_sitemaps_problem_as_text() {
    let origin = Origin::start();
    origin.serve_site(3, Reply::page(""));
    let missing = format!("http://{HOST}/missing?`a`&amp;lt;b&amp;gt;");
    let index = format!("<sitemapindex><sitemap><loc>{missing}</loc></sitemap></sitemapindex>");
    origin.serve("/index.xml", Reply::file("application/xml", index));
    let warm = "{ enabled: true, sitemaps: [/sitemap.txt, /index.xml] }";
    let site = format!("hosts: [{HOST}], backends: ['{origin}'], warm: {warm}");
    let proxy = Proxy::start(&format!("sites: [{{ {site} }}]"));
    let mut browser = Browser::start();
    browser.open(&format!("http://{}/", proxy.admin));
    sees(&mut browser, "#figures", "100%4 of 4 known pages");
    sees(&mut browser, "#figures", "of a budget of 0.25");
    sees(&mut browser, "#advice", "/missing?`a`&lt;b&gt;");
}

#[test]
fn hits_and_bypasses_are_counted_and_a_frameworks_prefetch_is_nobodys_wait() {
    let (origin, proxy) = start();
    origin.serve("/*", Reply::page(""));
    origin.serve("/private", Reply::page("").cache_control("private"));
    for target in ["/", "/", "/private", "/private"] {
        proxy.get(target);
    }
    proxy.get_with("/", "cookie", "sid=1");
    proxy.get_with("/a?_rsc=1", "next-router-prefetch", "1");
    let status = api(&proxy, "status");
    let bypasses = ["personal", "uncacheable", "method"].map(|reason| &status["bypasses"][reason]);
    assert_eq!(bypasses, [1, 2, 0]);
    assert_eq!(
        [
            &status["outcomes"]["hit"],
            &status["waits"],
            &status["plain_waits"]
        ],
        [1, 1, 1]
    );
    assert_eq!(status["backends"][0]["workers_estimated"], true);
}
