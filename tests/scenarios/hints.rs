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
            (503, "no-store".into(), "".into())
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
        (503, 0)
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
        503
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
