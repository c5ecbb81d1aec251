//! Nothing that a purge names survives it.

use serde_json::json;

use crate::harness::*;

const NO_PREFETCH: &str = "prefetch: { enabled: false }";

/// Which of `targets` are still hits after the first visit to each and then `purge`.
fn survivors<'a>(proxy: &Proxy, targets: &[&'a str], purge: impl FnOnce()) -> Vec<&'a str> {
    targets.iter().for_each(|target| drop(proxy.get(target)));
    purge();
    targets
        .iter()
        .copied()
        .filter(|target| proxy.get(target).is_hit())
        .collect()
}

#[test]
fn the_command_purges_by_url_prefix_tag_or_everything() {
    let (origin, proxy) = start_with(NO_PREFETCH);
    origin.serve("/*", Reply::page(""));
    origin.serve("/a/1", Reply::page("").header("cache-tag", "x, news"));
    origin.serve("/a/2", Reply::page("").header("surrogate-key", "news y"));
    origin.serve(
        "/b",
        Reply::page("").header("cache-groups", r#""z", "news""#),
    );
    origin.serve("/c", Reply::page("").header("cache-tag", "newsletter"));
    let all = ["/a/1", "/a/2", "/b", "/b?x", "/c"];
    for (flags, said, left) in [
        (
            &["https://SITE.test/b?utm_source=x"][..],
            "purged 1 copy",
            &["/a/1", "/a/2", "/b?x", "/c"][..],
        ),
        (&["/c"], "purged 1 copy", &["/a/1", "/a/2", "/b", "/b?x"]),
        (&["http://other.test/c"], "purged 0 copies", &all),
        (
            &["--prefix", "http://site.test/a/"],
            "purged 2 copies",
            &["/b", "/b?x", "/c"],
        ),
        (&["--tag", "news"], "purged 4 copies", &["/c"]),
        (&["--all"], "purged 5 copies", &[]),
    ] {
        let purge = || assert_eq!(proxy.command("purge", flags), Ok(format!("{said}\n")));
        assert_eq!(survivors(&proxy, &all, purge), left, "{flags:?}");
    }
}

#[test]
fn a_wrong_order_is_refused_with_its_cause() {
    let (_origin, proxy) = start();
    for (order, cause) in [
        (json!({}), "exactly one"),
        (json!({ "all": true, "tag": "a" }), "exactly one"),
        (json!({ "url": "page" }), "neither a URL"),
        (json!({ "all": true, "site": "shop" }), "no site is named"),
        (json!({ "everything": true }), "unknown field"),
    ] {
        let response = proxy.admin_post("/api/purge", &order.to_string());
        assert!(
            response.status == 400 && response.text().contains(cause),
            "{}",
            response.text()
        );
    }
    assert_eq!(
        proxy.admin_post("/api/purge?all=true", "").text(),
        r#"{"purged":0}"#
    );
    assert!(
        proxy
            .command("purge", &["page"])
            .is_err_and(|(code, _)| code == 2)
    );
}

#[test]
fn no_scheme_variant_stale_copy_or_fetch_in_flight_survives() {
    for order in [
        json!({ "url": "http://site.test/p" }),
        json!({ "prefix": "/" }),
        json!({ "tag": "t" }),
    ] {
        let origin = Origin::start();
        let proxy = Proxy::start(&format!(
            "trusted_proxies: 127.0.0.1\nsites: [{{ backends: '{origin}', {NO_PREFETCH} }}]"
        ));
        let page = |text| {
            Reply::page(text)
                .header("vary", "Accept-Language")
                .header("cache-tag", "t")
        };
        let ask = |(scheme, language)| {
            proxy
                .request("/p")
                .header("x-forwarded-proto", scheme)
                .header("accept-language", language)
        };
        let forms = [
            ("http", "en"),
            ("https", "en"),
            ("http", "de"),
            ("http", "fr"),
        ];
        origin.serve("/p", page("old"));
        forms[..2].iter().for_each(|form| drop(ask(*form).send()));
        origin.serve(
            "/p",
            page("old").cache_control("max-age=0, stale-while-revalidate=600"),
        );
        ask(forms[2]).send();
        let gate = Gate::default();
        origin.serve("/p", page("old").held_by(&gate));
        let mut in_flight = ask(forms[3]).open();
        eventually("the fetch has begun", || origin.count("/p") == 4);

        origin.serve("/p", page("new"));
        assert_eq!(
            proxy.admin_post("/api/purge", &order.to_string()).text(),
            r#"{"purged":3}"#
        );
        gate.open();
        assert_eq!(in_flight.finish().text(), "old");
        proxy.settle();
        assert_eq!(
            forms.map(|form| ask(form).send().text()),
            ["new"; 4],
            "{order}"
        );
    }
}

#[test]
fn a_soft_purge_leaves_a_copy_to_revalidate_or_to_stand_in() {
    let (mut origin, proxy) = start_with(NO_PREFETCH);
    origin.serve("/p", Reply::page("body").header("etag", "\"1\""));
    proxy.get("/p");
    origin.serve("/p", Reply::status(304));
    proxy
        .command("purge", &["--soft", "http://site.test/p"])
        .unwrap();
    let response = proxy.get("/p");
    assert_eq!(
        (response.text(), response.cache_status()),
        ("body".into(), "fwd=stale; fwd-status=304; stored".into())
    );
    assert!(proxy.get("/p").is_hit());
    proxy.command("purge", &["--soft", "--all"]).unwrap();
    origin.stop();
    assert_eq!(proxy.get("/p").cache_status(), "hit; detail=stale");
}

#[test]
fn the_purge_method_works_as_plugins_send_it() {
    let (origin, proxy) = start_with(&format!("purge_from: 127.0.0.0/8, {NO_PREFETCH}"));
    origin.serve("/*", Reply::page(""));
    let all = ["/a/", "/a/1", "/b"];
    let purge = |target, method| {
        proxy
            .request(target)
            .method("PURGE")
            .header("x-purge-method", method)
    };
    for (target, method, left) in [
        ("/a/", "default", &all[1..]),
        ("/a/.*", "regex", &all[2..]),
        ("/.*", "regex", &[]),
    ] {
        assert_eq!(
            survivors(&proxy, &all, || assert_eq!(
                purge(target, method).send().status,
                200
            )),
            left
        );
    }
    assert_eq!(purge("/(", "regex").send().status, 400);
    let elsewhere = || drop(purge("/.*", "regex").header("host", "other.test").send());
    assert_eq!(survivors(&proxy, &all, elsewhere), all);
    // An unlisted proxy on this machine passes on a stranger's request.
    assert_eq!(
        purge("/b", "default")
            .header("x-forwarded-for", "203.0.113.9")
            .send()
            .status,
        403
    );
    assert!(
        origin
            .requests("*")
            .iter()
            .all(|request| request.method == "GET")
    );
}

#[test]
fn the_purge_method_is_refused_from_unlisted_addresses() {
    for site in ["", "purge_from: 192.0.2.1"] {
        let (origin, proxy) = start_with(site);
        origin.serve("/p", Reply::page(""));
        let purge = || assert_eq!(proxy.request("/p").method("PURGE").send().status, 403);
        assert_eq!(survivors(&proxy, &["/p"], purge), ["/p"]);
    }
}

#[test]
fn a_plain_cache_would_have_lost_the_copy_too() {
    let (origin, proxy) = start_with(NO_PREFETCH);
    origin.serve("/p", Reply::page(""));
    survivors(&proxy, &["/p"], || drop(proxy.command("purge", &["--all"])));
    assert_eq!(
        [
            proxy.metric("waits_total"),
            proxy.metric("plain_waits_total")
        ],
        [2.0; 2]
    );
}

#[test]
fn what_was_popular_is_warmed_again_within_the_workers() {
    let origin = Origin::start();
    let proxy = Proxy::start(&format!(
        "sites: [{{ backends: {{ url: '{origin}', workers: 3 }}, prefetch: {{ max_origin_load: 100 }} }}]"
    ));
    origin.serve("/*", Reply::page("old"));
    for visitor in 0..5 {
        (0..6).for_each(|page| {
            drop(
                proxy
                    .request(&format!("/popular/{page}"))
                    .visitor(visitor * 10 + page)
                    .send(),
            )
        });
    }
    proxy.get("/rare");
    let gate = Gate::default();
    origin.serve("/popular/*", Reply::page("new").held_by(&gate));
    proxy.command("purge", &["--all"]).unwrap();
    eventually("warming has begun", || origin.prefetched().len() == 2);
    // The first of them has the worker that fetched `robots.txt`, which must stay taken.
    std::thread::sleep(std::time::Duration::from_millis(600));
    gate.open();
    eventually("all are warm", || origin.prefetched().len() == 6);
    proxy.settle();
    let response = proxy.get("/popular/3");
    assert_eq!(
        [response.text(), response.cache_status()],
        ["new", "hit; detail=prefetched"]
    );
    assert_eq!((origin.peak(), origin.count("/rare")), (2, 1));
}
