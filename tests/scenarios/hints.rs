//! What browsers are told, and what they get when they act on it.

use serde_json::{Value, json};

use crate::harness::*;

const TAG: (&str, &str) = ("sec-speculation-tags", "\"foresail\"");

const START: &str = r#"<a id=next rel=next href=/next>Next</a> <p><a id=other href=/other>Other</a>
    <p><a id=out href=/logout>Sign out</a> <p><a id=cart href="/shop?add-to-cart=7">Buy</a>
    <p><a rel=nofollow href=/vote>Vote</a> <a href=/private/a>Robots</a> <a href="http://site.test//evil.test/">Odd</a>
    <form method=post action=/login><button id=in>Sign in</button></form>"#;

/// `/start` and what it links to, under a strict Content Security Policy. Pages greet members.
fn site(keys: &str) -> (Origin, Proxy) {
    let (origin, proxy) = start_with(keys);
    let policy = "default-src 'none'; base-uri 'none'; require-trusted-types-for 'script'";
    origin.route("/*", move |request| {
        let body = if request.target == "/start" {
            START
        } else {
            "<a rel=next href=/start>Back</a>"
        };
        Reply::page(format!("<title>{}</title>{body}", request.header("cookie")))
            .header("content-security-policy", policy)
    });
    origin.serve(
        "/robots.txt",
        Reply::file("text/plain", "User-agent: *\nDisallow: /private/"),
    );
    origin.serve(
        "/login",
        Reply::status(303)
            .header("location", "/start")
            .header("set-cookie", "sid=A"),
    );
    (origin, proxy)
}

fn rules_url(page: &Response) -> String {
    page.header("speculation-rules")
        .rsplit(", ")
        .next()
        .unwrap()
        .trim_matches('"')
        .into()
}

/// The URLs that the rules of `page` name, to be fetched at once and on hover.
fn hinted(proxy: &Proxy, page: &Response, visitor: usize) -> [Value; 2] {
    let response = proxy.request(&rules_url(page)).visitor(visitor).send();
    assert_eq!(
        [
            response.header("content-type"),
            response.header("cache-control")
        ],
        ["application/speculationrules+json", "no-store"]
    );
    let rules: Value = serde_json::from_slice(&response.body).unwrap();
    assert_eq!(rules["tag"], "foresail");
    ["immediate", "moderate"].map(|eagerness| {
        let rule = rules["prefetch"]
            .as_array()
            .unwrap()
            .iter()
            .find(|rule| rule["eagerness"] == eagerness);
        rule.map_or(json!([]), |rule| rule["urls"].clone())
    })
}

fn by_hint(proxy: &Proxy, target: &str, visitor: usize) -> Response {
    let request = proxy.request(target).visitor(visitor).coming_from("/start");
    request
        .header("sec-purpose", "prefetch")
        .header(TAG.0, TAG.1)
        .send()
}

#[test]
fn rules_name_only_what_the_page_links_to_and_may_be_prefetched() {
    let (_origin, proxy) = site("");
    proxy.click("/start", "/popular", 1..6);
    let named = hinted(&proxy, &proxy.get("/start"), 0)
        .map(|urls| urls.as_array().unwrap().clone())
        .concat();
    assert_eq!(named, ["/next", "/other"]);
}

#[test]
fn the_likely_page_goes_at_once_and_is_prerendered_only_on_request() {
    let (_origin, proxy) = site("hints: { max_pages: 1 }");
    let page = proxy.get("/start");
    assert_eq!(
        hinted(&proxy, &page, 0),
        [json!(["/next"]), json!(["/other"])]
    );
    assert!(!proxy.get(&rules_url(&page)).text().contains("prerender"));

    let (origin, proxy) = site("hints: { prerender: true, path: /_own/ }");
    let url = rules_url(&proxy.get("/start"));
    let rules: Value = serde_json::from_slice(&proxy.get(&url).body).unwrap();
    assert_eq!(
        (&*url, &rules["prerender"][0]["urls"]),
        ("/_own/rules?page=%2Fstart", &json!(["/next"]))
    );
    assert_eq!(
        (
            proxy.get("/_own/x").status,
            proxy.get("/.foresail/x").status,
            origin.count("/_own/*")
        ),
        (404, 200, 0)
    );
}

#[test]
fn an_origins_own_rules_and_prefetches_are_kept() {
    let (origin, proxy) = site("");
    origin.serve(
        "/own",
        Reply::page("").header("speculation-rules", "\"/own.json\""),
    );
    assert_eq!(
        proxy.get("/own").header("speculation-rules"),
        r#""/own.json", "/.foresail/rules?page=%2Fown""#
    );
    for (target, tags) in [("/a", "null"), ("/b", "null, \"foresail\"")] {
        assert_eq!(
            (
                proxy.get_with(target, TAG.0, tags).status,
                origin.count(target)
            ),
            (200, 1)
        );
    }
}

#[test]
fn some_visitors_and_pages_get_no_hints() {
    let (origin, proxy) = site("rules: [{ path: /quiet, hints: { enabled: false } }]");
    origin.serve("/uncacheable", Reply::page(START).cache_control("no-store"));
    let url = rules_url(&proxy.get("/start"));
    for (name, value) in [
        ("cookie", "sid=A"),
        ("save-data", "on"),
        ("user-agent", "Googlebot"),
    ] {
        assert_eq!(
            proxy
                .get_with("/start", name, value)
                .header("speculation-rules"),
            ""
        );
        assert!(
            !proxy.get_with(&url, name, value).text().contains("/next"),
            "{name}"
        );
    }
    assert_eq!(
        ["/quiet", "/uncacheable"].map(|page| proxy.get(page).header("speculation-rules")),
        [""; 2]
    );
    for keys in ["hints: { enabled: false }", "prefetch: { enabled: false }"] {
        assert_eq!(site(keys).1.get("/start").header("speculation-rules"), "");
    }
}

#[test]
fn a_hinted_request_gets_a_public_copy_or_a_refusal_that_is_no_error() {
    let (origin, proxy) = site("prefetch: { predictor: dps }, hints: { max_size: 4KiB }");
    origin.serve("/links", Reply::page("<a href=/fr></a><a href=/moved></a><a href=/large></a><a href=/other></a><a href=/logout></a>"));
    origin.serve("/fr", Reply::page("").header("set-cookie", "lang=fr"));
    origin.serve(
        "/moved",
        Reply::status(301).header("location", "http://other.test/"),
    );
    origin.serve("/large", Reply::page(noise(5000)));
    proxy.get("/links");
    let page = by_hint(&proxy, "/other", 0);
    assert_eq!(
        (page.status, page.header("cache-control")),
        (200, "private, no-cache".into())
    );
    assert!(
        origin.last("/other").is_prefetch()
            && origin.last("/other").header("x-forwarded-for") == "192.0.2.1"
    );

    let personal = proxy
        .request("/other")
        .header(TAG.0, TAG.1)
        .header("cookie", "sid=A")
        .send();
    let others = ["/fr", "/moved", "/large", "/logout", "/unlinked"]
        .map(|target| by_hint(&proxy, target, 0));
    for refusal in others.iter().chain([&personal]) {
        assert_eq!(
            (
                refusal.status,
                refusal.header("cache-control"),
                refusal.header("set-cookie")
            ),
            (429, "no-store".into(), "".into())
        );
    }
    assert_eq!(
        ["/other", "/logout", "/unlinked"].map(|target| origin.count(target)),
        [1, 0, 0]
    );
    assert_eq!(
        [
            proxy.metric("requests_total{outcome=error}"),
            proxy.metric("hints_total{stage=declined}")
        ],
        [0.0, 6.0]
    );
}

#[test]
fn a_hinted_request_is_declined_without_budget_or_an_idle_worker() {
    let (origin, proxy) = site("prefetch: { max_origin_load: 1 }");
    proxy.get("/start");
    assert_eq!(
        (by_hint(&proxy, "/next", 0).status, origin.count("/next")),
        (429, 0)
    );

    let (origin, gate) = (Origin::start(), Gate::default());
    let proxy = Proxy::start(&format!(
        "sites: [{{ backends: {{ url: '{origin}', workers: 1 }}, prefetch: {{ predictor: dps }} }}]"
    ));
    origin.serve("/start", Reply::page(START));
    origin.serve("/slow", Reply::page("").held_by(&gate));
    proxy.get("/start");
    let _busy = proxy.request("/slow").open();
    origin.last("/slow");
    assert_eq!(
        proxy
            .request("/next")
            .header(TAG.0, TAG.1)
            .open()
            .finish()
            .status,
        429
    );
    gate.open();
}

#[test]
fn the_model_learns_the_same_from_hinted_visitors_as_from_others() {
    // Everyone's browser fetches both pages, but three in four open `/other`.
    let learned = |with_hints: bool| {
        let (_origin, proxy) =
            site("prefetch: { predictor: dps }, hints: { min_probability: 0.6 }");
        for visitor in 1..=16 {
            proxy.request("/start").visitor(visitor).send();
            let opened = if visitor % 4 == 0 { "/next" } else { "/other" };
            if with_hints {
                let fetched = ["/next", "/other"].map(|target| by_hint(&proxy, target, visitor));
                hinted(&proxy, &fetched[usize::from(opened == "/other")], visitor);
            } else {
                proxy
                    .request(opened)
                    .visitor(visitor)
                    .coming_from("/start")
                    .send();
            }
        }
        let counts = [
            "hints_total{stage=fetched}",
            "hints_total{stage=used}",
            "plain_waits_total",
        ]
        .map(|name| proxy.metric(name));
        (hinted(&proxy, &proxy.get("/start"), 0), counts)
    };
    let expected = [json!(["/other"]), json!(["/next"])];
    assert_eq!(learned(false), (expected.clone(), [0.0, 0.0, 3.0]));
    assert_eq!(learned(true), (expected, [32.0, 16.0, 3.0]));
}

#[test]
fn a_change_of_state_clears_what_was_prefetched() {
    let (origin, proxy) = site("");
    origin.serve("/fr", Reply::page("").header("set-cookie", "lang=fr"));
    let responses = [
        proxy.request("/comment").method("POST").send(),
        proxy.get("/fr"),
        proxy.get("/start"),
    ];
    assert_eq!(
        responses.map(|response| response.header("clear-site-data")),
        ["\"prefetchCache\"", "\"prefetchCache\"", ""]
    );
}

#[test]
fn link_headers_name_held_pages_and_the_styles_and_fonts_that_are_used() {
    let (origin, proxy) =
        site("hints: { link_prefetch: true, link_preload: true, min_probability: 0 }");
    let page = r#"<link rel=stylesheet href="/s.css?a,b"><a rel=next href='/q"<,>'></a><a rel=next href=/uncacheable></a>"#;
    origin.serve("/page", Reply::page(page));
    origin.serve("/uncacheable", Reply::page("").cache_control("no-store"));
    origin.serve(
        "/s.css",
        Reply::file("text/css", "@font-face { src: url(/f.woff2), url(/f.ttf) }"),
    );
    origin.serve("/f.*", Reply::file("font/woff2", ""));
    let link = |agent| proxy.get_with("/page", "user-agent", agent).header("link");
    ["/page", "/s.css?a,b", "/f.woff2"]
        .iter()
        .for_each(|target| drop(proxy.get(target)));
    let preload =
        "</s.css?a,b>; rel=preload; as=style, </f.woff2>; rel=preload; as=font; crossorigin";
    eventually("Firefox gets both", || {
        link("Firefox/140") == format!("</q%22%3C,%3E>; rel=prefetch, {preload}")
    });
    assert_eq!(link("Chrome/150"), preload);
    let (_origin, proxy) = site("");
    assert_eq!([0; 3].map(|_| proxy.get("/start").header("link")), [""; 3]);
}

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

fn chrome(version: u32) -> String {
    format!(
        "Mozilla/5.0 AppleWebKit/537.36 (KHTML, like Gecko) Chrome/{version}.0.0.0 Safari/537.36"
    )
}

#[test]
fn chromium_before_138_gets_no_rules_under_any_brand() {
    let (_origin, proxy) = site("");
    let url = rules_url(&proxy.get("/start"));
    for (name, value, expected) in [
        ("user-agent", chrome(138), true),
        ("user-agent", chrome(137), false),
        ("user-agent", chrome(121) + " Edg/140.0", false),
        (
            "user-agent",
            format!("SamsungBrowser/28.0 {}", chrome(130)),
            false,
        ),
        (
            "sec-ch-ua",
            r#""Not A;Brand";v="99", "Chromium";v="136""#.into(),
            false,
        ),
        ("user-agent", chrome(1000), true),
    ] {
        let page = proxy.get_with("/start", name, &value);
        let rules = proxy.get_with(&url, name, &value).text();
        let got = [!rules_url(&page).is_empty(), rules.contains("/next")];
        assert_eq!(got, [expected; 2], "{value}");
    }
}

#[test]
fn a_navigation_through_a_service_worker_is_a_page() {
    for (mode, mark, is_page) in [
        ("navigate", "x-none", true),
        ("same-origin", "upgrade-insecure-requests", true),
        ("same-origin", "x-none", false),
        ("cors", "x-none", false),
    ] {
        let (origin, proxy) = site("");
        let request = proxy.request("/start").header("sec-fetch-dest", "empty");
        let page = request
            .header("sec-fetch-mode", mode)
            .header(mark, "1")
            .send();
        let got = [!rules_url(&page).is_empty(), origin.count("/next") == 1];
        assert_eq!(got, [is_page; 2], "{mode} {mark}");
    }
}

#[test]
fn a_stylesheet_through_a_service_worker_is_an_asset() {
    let (origin, proxy) = site("");
    origin.serve("/s.css", Reply::file("text/css", "@import '/more.css';"));
    proxy.get_with("/s.css", "sec-fetch-dest", "empty");
    assert_eq!(origin.prefetched(), ["/more.css"]);
}

#[test]
fn a_short_lived_page_is_neither_named_nor_given() {
    for (keys, lifetime, age, is_hinted) in [
        ("", "max-age=3", "0", false),
        ("", "max-age=600, s-maxage=60", "0", false),
        ("", "max-age=600", "540", false),
        ("", "max-age=300", "1", true),
        ("hints: { min_ttl: 1m }", "max-age=60", "0", true),
    ] {
        let (origin, proxy) = site(keys);
        origin.serve(
            "/next",
            Reply::page("").cache_control(lifetime).header("age", age),
        );
        let rules = proxy.get(&rules_url(&proxy.get("/start"))).text();
        let got = [
            rules.contains("/next"),
            by_hint(&proxy, "/next", 0).status == 200,
        ];
        assert_eq!(got, [is_hinted; 2], "{lifetime}");
        assert!(rules.contains("/other"));
    }
}

#[test]
fn no_header_lets_a_cache_in_front_keep_a_hinted_page() {
    let (origin, proxy) = site("");
    let names = [
        "cdn-cache-control",
        "cloudflare-cdn-cache-control",
        "edge-control",
    ];
    let reply = names.iter().fold(Reply::page(""), |reply, name| {
        reply.header(name, "max-age=600")
    });
    origin.serve("/next", reply);
    proxy.get("/start");
    let page = by_hint(&proxy, "/next", 0);
    assert_eq!(
        (page.status, names.map(|name| page.header(name)).concat()),
        (200, "".into())
    );
}

#[test]
fn a_hinted_page_matches_links_that_differ_only_by_ignored_parameters() {
    let (origin, proxy) = site("cache: { ignore_params: [ref, 'from_*'] }");
    origin.serve(
        "/start",
        Reply::leading_to("/next?from_menu=1&utm_source=x#part"),
    );
    let rules = proxy.get(&rules_url(&proxy.get("/start")));
    let rules: Value = serde_json::from_slice(&rules.body).unwrap();
    let rule = &rules["prefetch"][0];
    assert_eq!(rule["urls"], json!(["/next?from_menu"]));
    let header = by_hint(&proxy, "/next?from_menu", 0).header("no-vary-search");
    assert_eq!(rule["expects_no_vary_search"], header);
    assert!(header.starts_with("params=(\"utm_source\" "), "{header}");
    assert!(header.ends_with(" \"ref\" \"from_menu\")"), "{header}");
    assert_eq!(proxy.get("/next").header("no-vary-search"), "");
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
