//! Purges as the Varnish integrations of applications send them.

use crate::harness::*;

const PAGES: [&str; 4] = ["/a", "/a?page=2", "/b", "/dir/c"];

/// `/a` and `/b` have these values in the header `name`.
fn site(name: &str, values: [&str; 2]) -> (Origin, Proxy) {
    let (origin, proxy) =
        start_with("hosts: site.test, purge_from: 127.0.0.1, prefetch: { enabled: false }");
    origin.serve("/*", Reply::page(""));
    let tagged = Reply::page("").header(name, values[0]);
    origin.route("/a", move |request| {
        if request.target == "/a" {
            tagged.clone()
        } else {
            Reply::page("")
        }
    });
    origin.serve("/b", Reply::page("").header(name, values[1]));
    (origin, proxy)
}

/// `request` is `METHOD TARGET`, and then headers, each after ` ¶ `.
fn send(proxy: &Proxy, request: &str) -> Response {
    let mut lines = request.split(" ¶ ");
    let (method, target) = lines.next().unwrap().split_once(' ').unwrap();
    let headers = lines.map(|line| line.split_once(": ").unwrap());
    let request = proxy.request(target).method(method);
    headers
        .fold(request, |request, (name, value)| {
            request.header(name, value)
        })
        .send()
}

/// The pages that a request purges.
#[track_caller]
fn purged(proxy: &Proxy, request: &str, status: u16) -> String {
    PAGES.iter().for_each(|page| drop(proxy.get(page)));
    assert_eq!(send(proxy, request).status, status, "{request}");
    let missing: Vec<_> = PAGES
        .into_iter()
        .filter(|page| !proxy.get(page).is_hit())
        .collect();
    missing.join(" ")
}

#[test]
fn each_applications_tags_purge_the_page_that_has_them_and_no_other() {
    let cases: [(&str, [&str; 2], &[&str]); 9] = [
        (
            "xkey",
            ["all p1", "all p12"],
            &[
                "PURGE / ¶ xkey: p1 p9",
                "PURGEKEYS / ¶ xkey-purge: p1",
                "PURGEKEYS / ¶ xkey-softpurge: p1",
                "PURGE / ¶ key: p1",
                "PURGE /site/@@purgebyxkey/p1",
            ],
        ),
        (
            "cache-tags",
            ["node:1 config:a.b", "node:12"],
            &[
                "BAN / ¶ Cache-Tags: node:9|node:1",
                "BAN / ¶ Purge-Cache-Tags: config:a.b x",
                r"BAN / ¶ Cache-Tags: (^|\s)node:1(\s|$) ¶ Host: 127.0.0.1",
            ],
        ),
        (
            "cache-tags",
            ["/books/1,/books", "/books/12"],
            &[r"BAN / ¶ ApiPlatform-Ban-Regex: (\/books\/1)($|\,)"],
        ),
        (
            "x-magento-tags",
            ["store,cat_p_1", "store,cat_p_12"],
            &["PURGE / ¶ X-Magento-Tags-Pattern: ((^|,)cat_p_1(,|$))|((^|,)x(,|$))"],
        ),
        (
            "x-cache-tags",
            ["p-1,home", "p-12"],
            &[
                "BAN / ¶ X-Cache-Tags: (p-1|q)(,.+)?$ ¶ X-Host: .* ¶ X-Url: .* ¶ X-Content-Type: .*",
                "PURGE / ¶ X-Purge-Method: tags ¶ X-Cache-Tags-Pattern: p-1|p-3",
            ],
        ),
        (
            "x-shopware-cache-id",
            [";a1;c3;", ";a12;"],
            &["BAN / ¶ X-Shopware-Invalidates: a1"],
        ),
        (
            "typo3-pid",
            ["1", "12"],
            &["BAN / ¶ Varnish-Ban-TYPO3-Pid: 1"],
        ),
        (
            "surrogate-key",
            ["a b", "ab"],
            &["PURGE / ¶ Surrogate-Key: a"],
        ),
        (
            "x-ids-involved",
            ["#1#2#", "#12#"],
            &["PURGE /@@purgebyid/1"],
        ),
    ];
    for (name, values, requests) in cases {
        let (origin, proxy) = site(name, values);
        for request in requests {
            assert_eq!(purged(&proxy, request, 200), "/a", "{request}");
        }
        assert!(
            origin
                .requests("*")
                .iter()
                .all(|request| request.method == "GET")
        );
    }
}

#[test]
fn urls_are_purged_exactly_with_any_query_by_prefix_or_by_pattern() {
    let (_origin, proxy) = site("etag", ["\"1\""; 2]);
    let all = PAGES.join(" ");
    for (request, expected) in [
        (
            "PURGE /a ¶ X-Purge-Method: default ¶ X-Purge-Key: k ¶ X-Custom: 1",
            "/a",
        ),
        ("URIBAN /a?page=2", "/a?page=2"),
        ("PURGE /a ¶ X-Purge-Method: page", "/a /a?page=2"),
        (
            "PURGE /a ¶ X-VC-Purge-Method: default ¶ X-VC-Purge-Host: site.test",
            "/a /a?page=2",
        ),
        ("PURGE /dir/*", "/dir/c"),
        ("PURGE /dir/.* ¶ X-VC-Purge-Method: regex", "/dir/c"),
        ("BAN /a?page=2", "/a?page=2"),
        ("BAN / ¶ X-Url: ^/(b|dir)", "/b /dir/c"),
        ("BAN / ¶ X-Url: http://site.test/a?page=2", "/a?page=2"),
        ("BAN / ¶ X-Url: .* ¶ X-Content-Type: ^image/", ""),
        (r"BAN / ¶ X-Url: ^https?://site\.test/d.*", "/dir/c"),
        (
            "PURGE /d.* ¶ X-Purge-Method: regex ¶ Host: 127.0.0.1",
            "/dir/c",
        ),
        ("BAN /", &all),
        ("PURGE /.*", &all),
        ("FULLBAN /", &all),
        ("BAN / ¶ Varnish-Ban-All: 1", &all),
        ("PURGE / ¶ X-Magento-Tags-Pattern: .*", &all),
    ] {
        assert_eq!(purged(&proxy, request, 200), expected, "{request}");
    }
    assert_eq!(
        proxy.command("purge", &["/a", "--any-query"]).unwrap(),
        "purged 2 copies\n"
    );
}

#[test]
fn a_purge_that_is_not_understood_is_refused_and_logged() {
    let (_origin, proxy) = site("xkey", ["a", "b"]);
    for (request, cause) in [
        ("PURGE / ¶ X-Article: 7", "`x-article`"),
        ("PURGE / ¶ X-Purge-Author: 7", "`x-purge-author`"),
        ("PURGE /a ¶ X-Acme-Tags: a", "`x-acme-tags`"),
        (
            "BAN / ¶ X-Ban-Expression: obj.status == 200",
            "`x-ban-expression`",
        ),
        ("PURGE /a ¶ X-Purge-Method: tree", "`tree`"),
        ("BAN / ¶ Cache-Tags: (?<!x)a", "regular expression"),
        ("PURGE / ¶ xkey: ,", "names nothing"),
        ("PURGEKEYS /a", "xkey-purge"),
    ] {
        assert_eq!(purged(&proxy, request, 400), "");
        let log = proxy.process.log();
        assert!(log.lines().last().unwrap().contains(cause), "{log}");
    }
    assert_eq!(
        proxy.request("/").method("PURGE").body("{}").send().status,
        400
    );
    assert_eq!(purged(&proxy, "PURGE /a ¶ Host: other.test", 421), "");
}

#[test]
fn a_purge_may_name_the_origins_own_host_and_spell_escapes_in_either_case() {
    let (origin, proxy) = start_with("purge_from: 127.0.0.1, origin_host: app.internal");
    origin.serve("/*", Reply::page(""));
    for request in [
        "PURGE /caf%C3%A9/x ¶ Host: app.internal",
        "PURGE /caf%c3%a9/.* ¶ X-Purge-Method: regex",
    ] {
        proxy.get("/caf%C3%A9/x");
        assert_eq!(
            send(&proxy, request).text().trim(),
            "200 OK\nPurged 1 copy."
        );
    }
}

#[test]
fn only_listed_addresses_may_ban_and_strangers_do_not_fill_the_log() {
    let (origin, proxy) = start();
    for _ in 0..3 {
        assert_eq!(send(&proxy, "BAN / ¶ Cache-Tags: a").status, 403);
    }
    assert_eq!(origin.count("*"), 0);
    assert_eq!(proxy.process.log().matches("purge_from").count(), 1);
}

#[test]
fn a_purge_of_a_page_covers_the_fragments_that_next_js_asks_for() {
    let (origin, proxy) = start_with("purge_from: 127.0.0.1");
    origin.route("/*", |request| Reply::page(&request.target));
    let fragments = ["/a?_rsc=1x", "/a?_rsc=2y", "/a?q=1&_rsc=1x", "/a"];
    let hits = || {
        fragments.map(|target| {
            let fragment = proxy.get_with(target, "rsc", "1");
            assert_eq!(fragment.text(), target);
            fragment.is_hit()
        })
    };
    hits();
    for request in ["PURGE /a", "POST /a"] {
        send(&proxy, request);
        assert_eq!(hits(), [false, false, true, false], "{request}");
    }
}
