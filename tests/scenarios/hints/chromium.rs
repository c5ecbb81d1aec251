//! The real Chromium acts on hints as intended.

use super::*;

const FROM_PREFETCH: &str =
    "performance.getEntriesByType('navigation')[0].deliveryType === 'navigational-prefetch'";

#[test]
#[ignore = "needs chromium"]
fn chromium_has_a_predicted_and_a_hovered_page_ready_and_touches_nothing_else() {
    let (origin, proxy) = site("hints: { max_pages: 1 }");
    let odd = "/q%22%3C,%3E";
    origin.serve(
        "/next",
        Reply::page(format!("{START}<p><a id=odd href='/q\"<,>'>Odd</a>")),
    );
    let fetched = || proxy.metric("hints_total{stage=fetched}");
    let mut browser = Browser::start();
    browser.open(&format!("http://{}/start", proxy.address));
    eventually("the likely page is fetched", || fetched() == 1.0);
    browser.click("#next");
    assert_eq!(browser.evaluate(FROM_PREFETCH), true);
    eventually("its opening is reported", || {
        proxy.metric("hints_total{stage=used}") == 1.0
    });
    proxy.settle();

    let before = fetched();
    eventually("the hovered page is fetched", || {
        // The rules may not have arrived when the pointer first does.
        for selector in ["#out", "#cart", "#odd"] {
            browser.hover(selector);
            browser.evaluate("new Promise(rested => setTimeout(rested, 400))");
        }
        fetched() > before && origin.count(odd) == 1
    });
    browser.click("#odd");
    assert_eq!(
        (
            browser.evaluate(FROM_PREFETCH),
            browser.evaluate("location.pathname")
        ),
        (json!(true), json!(odd))
    );
    assert_eq!(
        ["/logout", "/shop*", "/vote", "/private/*"].map(|target| origin.count(target)),
        [0; 4]
    );
    assert_eq!(proxy.metric("hints_total{stage=declined}"), 0.0);
}

#[test]
#[ignore = "needs chromium"]
fn chromium_does_not_show_a_page_from_before_a_sign_in() {
    let (origin, proxy) = site("");
    // The page stays, with its rules and its prefetch, and the cookie comes by script.
    origin.serve("/start", Reply::page(START));
    origin.serve("/login", Reply::status(204).header("set-cookie", "sid=A"));
    let mut browser = Browser::start();
    browser.open(&format!("http://{}/start", proxy.address));
    eventually("the likely page is fetched", || {
        proxy.metric("hints_total{stage=fetched}") >= 1.0
    });
    assert_eq!(
        browser.evaluate("fetch('/login', { method: 'POST' }).then(answer => answer.status)"),
        204
    );
    browser.click("#next");
    assert_eq!(
        (
            browser.evaluate(FROM_PREFETCH),
            browser.evaluate("document.title")
        ),
        (json!(false), json!("sid=A"))
    );
}

#[test]
#[ignore = "needs chromium"]
fn chromium_uses_a_hint_for_a_link_with_a_fragment_or_a_campaign_but_no_other_query() {
    let (origin, proxy) = site("");
    let mut browser = Browser::start();
    for (number, (ending, is_used)) in [
        ("#part", true),
        ("?utm_source=x", true),
        ("?gclid=1&mtm_kwd=y#part", true),
        ("?page=2", false),
    ]
    .into_iter()
    .enumerate()
    {
        let (from, to) = (format!("/from/{number}"), format!("/to/{number}"));
        let links =
            format!("<link rel=next href={to}><a rel=next id=go href='{to}{ending}'>Go</a>");
        origin.serve(&from, Reply::page(links));
        origin.serve(&to, Reply::page(""));
        let before = proxy.metric("hints_total{stage=fetched}");
        browser.open(&format!("http://{}{from}", proxy.address));
        eventually("the page is fetched", || {
            proxy.metric("hints_total{stage=fetched}") > before
        });
        browser.click("#go");
        assert_eq!(browser.evaluate(FROM_PREFETCH), is_used, "{ending}");
        assert_eq!(browser.evaluate("location.search + location.hash"), ending);
    }
}

#[test]
#[ignore = "needs chromium"]
fn chromium_loads_a_declined_page_as_usual() {
    let (origin, proxy) = site("");
    origin.serve(
        "/next",
        Reply::page("<title>Next</title>").cache_control("no-store"),
    );
    origin.serve("/start", Reply::page(START));
    let mut browser = Browser::start();
    browser.open(&format!("http://{}/start", proxy.address));
    browser.evaluate(
        "document.head.append(Object.assign(document.createElement('script'), { type: 'speculationrules',
         text: JSON.stringify({ tag: 'foresail', prefetch: [{ urls: ['/next'] }] }) }))",
    );
    eventually("it is declined", || {
        proxy.metric("hints_total{stage=declined}") >= 1.0
    });
    browser.click("#next");
    assert_eq!(browser.evaluate("document.title"), "Next");
}

#[test]
#[ignore = "needs chromium"]
fn chromium_with_a_service_worker_is_learned_from_and_hinted() {
    let (origin, proxy) = site("hints: { max_pages: 1 }");
    let worker = "onfetch = event => event.respondWith(fetch(event.request))";
    origin.serve("/worker.js", Reply::file("text/javascript", worker));
    origin.serve("/install", Reply::page(""));
    let mut browser = Browser::start();
    browser.open(&format!("http://{}/install", proxy.address));
    browser.evaluate("navigator.serviceWorker.register('/worker.js').then(() => navigator.serviceWorker.ready).then(() => 1)");
    browser.open(&format!("http://{}/start", proxy.address));
    assert_eq!(origin.last("/start").header("sec-fetch-dest"), "empty");
    eventually("the likely page is fetched", || {
        proxy.metric("hints_total{stage=fetched}") == 1.0
    });
    browser.click("#next");
    eventually("its opening is reported", || {
        proxy.metric("hints_total{stage=used}") == 1.0
    });
}
