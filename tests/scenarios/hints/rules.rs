//! Which visitors and pages get hints, and what the hints name.

use super::*;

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
