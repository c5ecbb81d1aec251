//! Several applications on one host, and a backend that knows itself by another name.

use crate::harness::*;

/// A main site and a blog, whose pages name their origin and link to each other's.
fn two_sites(keys: &str) -> ([Origin; 2], Proxy) {
    let origins = [Origin::start(), Origin::start()];
    for (origin, name) in origins.iter().zip(["main", "blog"]) {
        origin.serve(
            "/*",
            Reply::page(format!(
                "{name} <a rel=next href=/next>1</a><a rel=next href=/blog/next>2</a>"
            )),
        );
    }
    origins[0].serve(
        "/robots.txt",
        Reply::file("text/plain", "User-agent: *\nDisallow: /blog/private"),
    );
    let [main, blog] = &origins;
    let yaml = format!(
        "sites: [{{ hosts: {HOST}, backends: '{main}', {keys} }}, {{ hosts: {HOST}, paths: ['/blog/*', /blog], backends: '{blog}', {keys} }},
          {{ hosts: {HOST}, paths: '/blog/old/*', backends: '{main}' }}, {{ hosts: api.test, paths: '/v1/*', backends: '{blog}' }}]"
    );
    (origins, Proxy::start(&yaml))
}

#[test]
fn the_longest_pattern_wins_however_the_path_is_spelled() {
    let (_origins, proxy) = two_sites("");
    for (target, name) in [
        ("/", "main"),
        ("/blog", "blog"),
        ("/blog/a?x=1", "blog"),
        ("/blogs", "main"),
        ("/?to=/blog/a", "main"),
        ("/%62log/a", "blog"),
        ("/blog/../a", "main"),
        ("/blog/old/a", "main"),
    ] {
        assert!(proxy.get(target).text().starts_with(name), "{target}");
    }
    let statuses = [
        ("api.test", "/v1/a"),
        ("api.test", "/"),
        ("other.test", "/v1/a"),
    ];
    assert_eq!(
        statuses.map(|(host, target)| proxy.get_with(target, "host", host).status),
        [200, 404, 421]
    );
}

#[test]
fn each_site_fetches_ahead_only_its_own_paths_under_the_hosts_robots_txt() {
    let ([main, blog], proxy) = two_sites("warm: { enabled: true, workers: 1, max_rate: 100 }");
    blog.serve(
        "/blog/",
        Reply::page("<a href=/blog/a>1</a><a href=/blog/private>2</a><a href=/a>3</a>"),
    );
    proxy.command("purge", &["--all"]).unwrap();
    proxy.command("warm", &["--wait"]).unwrap();
    assert!(proxy.get("/blog/a").is_hit() && proxy.get("/next").is_hit());
    assert!(
        blog.requests("*")
            .iter()
            .all(|request| request.target.starts_with("/blog/"))
    );
    assert_eq!((main.count("/blog*"), blog.count("/blog/private")), (0, 0));
}

#[test]
fn purges_explanations_and_hints_find_the_site_of_their_path() {
    let ([main, _blog], proxy) = two_sites("purge_from: 127.0.0.1");
    main.serve("/save", Reply::status(303).header("location", "/blog/a"));
    let page = proxy.get("/blog/a");
    let rules = proxy
        .get(page.header("speculation-rules").trim_matches('"'))
        .text();
    assert!(
        rules.contains("\"/blog/next\"") && !rules.contains("\"/next\""),
        "{rules}"
    );
    let told = proxy
        .command("explain", &["http://site.test/blog/a", "--json"])
        .unwrap();
    assert!(told.contains("site.test/blog\""), "{told}");
    let purges: [&dyn Fn(); 3] = [
        &|| {
            drop(
                proxy
                    .command("purge", &["http://site.test/blog/a"])
                    .unwrap(),
            )
        },
        &|| drop(proxy.request("/.*").method("PURGE").send()),
        &|| drop(proxy.request("/save").method("POST").send()),
    ];
    for purge in purges {
        assert!(proxy.get("/blog/a").is_hit());
        purge();
        assert!(!proxy.get("/blog/a").is_hit());
    }
}

#[test]
fn the_backends_own_name_is_replaced_in_redirects_and_cookies() {
    let (origin, proxy) = start_with("origin_host: app.internal");
    let own_address = format!("{origin}/a");
    for (location, expected) in [
        ("http://app.internal/a?b=1#c", "http://site.test/a?b=1#c"),
        ("//APP.internal:80/a", "http://site.test/a"),
        ("https://app.internal/a", "https://site.test/a"),
        (&own_address, "http://site.test/a"),
        ("/a", "/a"),
        ("http://app.internal:81/a", "http://app.internal:81/a"),
        (
            "http://app.internal.example/a",
            "http://app.internal.example/a",
        ),
        (
            "https://sso.test/?next=http://app.internal/",
            "https://sso.test/?next=http://app.internal/",
        ),
    ] {
        origin.serve("/old", Reply::status(302).header("location", location));
        for method in ["GET", "POST"] {
            assert_eq!(
                proxy
                    .request("/old")
                    .method(method)
                    .send()
                    .header("location"),
                expected
            );
        }
    }
    for (cookie, expected) in [
        (
            "a=1; domain=.App.internal; HttpOnly",
            "a=1; Domain=site.test; HttpOnly",
        ),
        ("domain=app.internal; Path=/", "domain=app.internal; Path=/"),
        ("a=1; Domain=other.test", "a=1; Domain=other.test"),
    ] {
        origin.serve("/in", Reply::status(204).setting(cookie));
        assert_eq!(proxy.get("/in").header("set-cookie"), expected);
    }
}
