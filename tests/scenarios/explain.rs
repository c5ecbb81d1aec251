//! `explain` says what is cached and predicted, and why.

use serde_json::Value;

use crate::harness::*;

fn explain(proxy: &Proxy, url: &str) -> Value {
    serde_json::from_str(&proxy.command("explain", &[url, "--json"]).unwrap()).unwrap()
}

fn candidate<'a>(told: &'a Value, url: &str) -> &'a Value {
    let mut candidates = told["candidates"].as_array().unwrap().iter();
    candidates.find(|next| next["url"] == url).unwrap()
}

#[test]
fn each_candidate_has_its_evidence_and_its_verdict() {
    let (origin, proxy) = start();
    origin.serve(
        "/1",
        Reply::leading_to("/2").then("<a href=/logout>Leave</a>"),
    );
    origin.serve("/2", Reply::page("12345"));
    proxy.get("/1");
    let told = explain(&proxy, "http://site.test/1?utm_source=x");
    assert_eq!(
        (&told["url"], &told["cached"]),
        (&"http://site.test/1".into(), &true.into())
    );
    assert!(told["copies"][0]["fresh_seconds"].as_u64() > Some(0));
    let next = candidate(&told, "/2");
    assert_eq!(next["verdict"]["code"], "prefetched");
    assert_eq!((&next["count"], &next["size"]), (&0.into(), &5.into()));
    assert_eq!(candidate(&told, "/logout")["verdict"]["code"], "denied");

    proxy.click("/1", "/2", 1..=3);
    let told = explain(&proxy, "/1");
    let next = candidate(&told, "/2");
    assert_eq!((&next["count"], &next["order"]), (&3.into(), &1.into()));
    assert_eq!(next["verdict"]["code"], "cached");
    origin.serve("/secret", Reply::page(""));
    proxy.request("/secret").coming_from("/1").send();
    let text = proxy.command("explain", &["/1"]).unwrap();
    assert!(!text.contains("secret"), "{text}");
    assert!(
        text.contains("fresh for")
            && text.contains("linked, followed 3 of 4 views; already cached"),
        "{text}"
    );
    assert_eq!((origin.count("/1"), origin.count("/2")), (1, 1));
}

#[test]
fn a_url_without_a_fresh_copy_has_a_reason() {
    let (origin, proxy) = start_with("rules: [{ path: /off, cache: { enabled: false } }]");
    origin.serve("/*", Reply::page(""));
    origin.serve("/private", Reply::page("").cache_control("private"));
    for target in ["/private", "/off", "/purged"] {
        proxy.get(target);
    }
    proxy.command("purge", &["/purged", "--soft"]).unwrap();
    for (path, code) in [
        ("/private", "private"),
        ("/off", "disabled"),
        ("/purged", "stale"),
        ("/never", "absent"),
    ] {
        let told = explain(&proxy, &format!("http://{HOST}{path}"));
        assert_eq!(told["why_not_cached"]["code"], code, "{told}");
        assert_eq!(told["cached"], false);
    }
    assert_eq!(origin.count("/never"), 0);
}

#[test]
fn a_question_that_cannot_be_answered_gets_the_cause() {
    let origin = Origin::start();
    let proxy = Proxy::start(&format!(
        "sites: [{{ hosts: a.test, backends: '{origin}' }}, {{ hosts: b.test, backends: '{origin}' }}]"
    ));
    for (query, cause) in [
        ("", "give the `url`"),
        ("url=page", "neither a URL"),
        ("url=/page", "several sites"),
        ("url=http://c.test/", "no site has the host"),
        ("uri=/page", "unknown field"),
    ] {
        let response = proxy.admin(&format!("/api/explain?{query}"));
        assert!(
            response.status == 400 && response.text().contains(cause),
            "{}",
            response.text()
        );
    }
    let text = proxy
        .command("explain", &["/page", "--site", "b.test"])
        .unwrap();
    assert!(text.starts_with("/page (site b.test)"), "{text}");
}

#[test]
fn a_bare_path_gets_the_reason_that_its_url_does() {
    for agent in ["curl/8.5.0", "Firefox/140.0"] {
        let (origin, proxy) = start();
        origin.serve("/*", Reply::page("").cache_control("no-store"));
        proxy.get_with("/a", "user-agent", agent);
        proxy.get_with("/b", "host", "other.test");
        for url in ["/a", "http://site.test/a"] {
            assert_eq!(
                explain(&proxy, url)["why_not_cached"]["code"],
                "no_store",
                "{url}"
            );
        }
    }
}
