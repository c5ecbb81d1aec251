//! What a browser gets when it acts on a hint, and how long it may keep that.

use super::*;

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
fn hints_that_nobody_opens_die_down() {
    let (_origin, proxy) = site("");
    let page = proxy.get("/start");
    let mut view = 0;
    let mut is_hinted = || {
        view += 1;
        let is_hinted = hinted(&proxy, &page, view) != [json!([]), json!([])];
        is_hinted.then(|| by_hint(&proxy, "/next", view)).is_some()
    };
    assert_eq!((0..30).filter(|_| is_hinted()).count(), 12);
}

#[test]
fn a_page_that_was_compressed_for_a_hint_is_a_used_prefetch_once_it_is_opened() {
    let (origin, proxy) = site("");
    origin.serve("/next", Reply::page("Some text. ".repeat(500)));
    proxy.get("/start");
    let request = proxy
        .request("/next")
        .coming_from("/start")
        .header(TAG.0, TAG.1);
    let page = request
        .header("sec-purpose", "prefetch")
        .header("accept-encoding", "gzip")
        .send();
    assert_eq!(page.header("content-encoding"), "gzip");
    for used in [0.0, 1.0, 1.0] {
        assert_eq!(proxy.metric("prefetches_used_total"), used);
        hinted(&proxy, &page, 0);
    }
}
