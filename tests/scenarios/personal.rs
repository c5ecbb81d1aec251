//! No visitor gets another's response or cookie.

use crate::harness::*;

const SESSION: &str = "sid=A";

/// Greets whoever the header `name` names, and claims that anyone may have the greeting.
fn greet_by(origin: &Origin, name: &'static str) {
    origin.route("/*", move |request| {
        Reply::page(format!("Hi {}", request.header(name)))
    });
}

#[test]
fn a_page_that_sets_a_cookie_is_not_stored() {
    let (origin, proxy) = start();
    let page = Reply::page("").cache_control("public, max-age=60");
    origin.serve("/", page.clone().header("set-cookie", "s=A"));
    assert_eq!(proxy.get("/").header("set-cookie"), "s=A");
    origin.serve("/", page);
    let other = proxy.request("/").visitor(1).send();
    assert_eq!(
        (other.is_hit(), other.header("set-cookie")),
        (false, "".into())
    );
}

#[test]
fn an_asset_is_never_replayed_with_its_cookie() {
    let (origin, proxy) = start();
    let image = Reply::file("image/png", "png").cache_control("public, max-age=60");
    origin.serve("/i.png", image.clone().header("set-cookie", "s=A"));
    assert_eq!(proxy.get("/i.png").header("set-cookie"), "s=A");
    origin.serve("/i.png", image);
    let other = proxy.request("/i.png").visitor(1).send();
    assert_eq!(
        (other.text(), other.header("set-cookie")),
        ("png".into(), "".into())
    );
}

#[test]
fn visitors_who_wait_for_one_fetch_do_not_share_its_cookie() {
    for content_type in ["text/html", "image/png"] {
        let ((origin, proxy), gate) = (start(), Gate::default());
        let held = gate.clone();
        origin.route("/", move |request| {
            let cookie = format!("s={}", request.header("x-name"));
            Reply::file(content_type, "")
                .header("set-cookie", &cookie)
                .held_by(&held)
        });
        let names = ["A", "B", "C"];
        let waiting = names.map(|name| proxy.request("/").header("x-name", name).open());
        proxy.settle_at(3, 0);
        gate.open();
        for (name, mut exchange) in names.into_iter().zip(waiting) {
            let cookie = exchange.finish().header("set-cookie");
            assert!(
                cookie.is_empty() || cookie == format!("s={name}"),
                "{name} got {cookie}"
            );
        }
    }
}

#[test]
fn a_cookie_set_by_a_revalidation_is_not_replayed() {
    let (origin, proxy) = start();
    origin.serve(
        "/",
        Reply::page("")
            .cache_control("max-age=1")
            .header("etag", "\"1\""),
    );
    proxy.get("/");
    let renewed = Reply::status(304)
        .cache_control("max-age=600")
        .header("etag", "\"1\"");
    origin.serve("/", renewed.header("set-cookie", "s=A"));
    eventually("the copy is revalidated", || !proxy.get("/").is_hit());
    origin.serve("/", Reply::page(""));
    assert_eq!(
        proxy.request("/").visitor(1).send().header("set-cookie"),
        ""
    );
}

#[test]
fn a_cookie_or_credential_bypasses_the_cache_both_ways() {
    for (name, value) in [
        ("cookie", SESSION),
        ("cookie", "_ga=1; sid=A"),
        ("cookie", "nameless"),
        ("authorization", "Bearer A"),
        ("x-api-key", "A"),
        ("x-team-token", "A"),
    ] {
        let (origin, proxy) = start_with("cache: { credential_headers: [x-team-token] }");
        greet_by(&origin, name);
        for _ in 0..2 {
            assert_eq!(
                proxy.get_with("/", name, value).text(),
                format!("Hi {value}")
            );
            assert_eq!(proxy.get("/").text(), "Hi ");
        }
        assert_eq!(origin.count("/"), 3, "{name}: {value}");
    }
}

#[test]
fn a_members_page_or_api_call_is_not_stored_whatever_its_headers() {
    let (origin, proxy) = start_with("cache: { default_ttl: 5m }");
    for (path, reply) in [
        ("/unmarked", Reply::page("Hi A").without("cache-control")),
        (
            "/public",
            Reply::page("Hi A").cache_control("public, s-maxage=600"),
        ),
        (
            "/api",
            Reply::file("application/json", "1").cache_control("public, max-age=600"),
        ),
        (
            "/account/me.css",
            Reply::page("Hi A").cache_control("public, max-age=600"),
        ),
    ] {
        origin.serve(path, reply);
        assert!(
            proxy
                .get_with(path, "cookie", SESSION)
                .cache_status()
                .starts_with("fwd=")
        );
        assert!(!proxy.get(path).is_hit(), "{path}");
        assert!(!proxy.get_with(path, "cookie", SESSION).is_hit(), "{path}");
    }
}

#[test]
fn a_session_cookie_on_a_second_line_makes_the_request_personal() {
    let (origin, proxy) = start();
    greet_by(&origin, "cookie");
    proxy.get("/");
    let request = proxy.request("/").header("cookie", "_ga=1");
    assert!(
        request
            .another_header("cookie", SESSION)
            .send()
            .text()
            .contains(SESSION)
    );
    assert_eq!(origin.last("/").headers.all("cookie"), ["_ga=1; sid=A"]);
}

#[test]
fn a_member_does_not_join_an_anonymous_fetch() {
    let ((origin, proxy), gate) = (start(), Gate::default());
    origin.serve("/", Reply::page("Hi ").held_by(&gate));
    let mut anonymous = proxy.request("/").open();
    origin.last("/");
    proxy.settle_at(1, 0);
    greet_by(&origin, "cookie");
    let mut member = proxy.request("/").header("cookie", SESSION).open();
    proxy.settle_at(1, 0);
    gate.open();
    assert_eq!(member.finish().text(), "Hi sid=A");
    assert_eq!(anonymous.finish().text(), "Hi ");
}

#[test]
fn ignored_cookies_are_in_neither_the_key_nor_the_fetch() {
    let (origin, proxy) = start_with("cache: { ignore_cookies: [theme] }");
    greet_by(&origin, "cookie");
    for cookie in [
        "_ga=1; _ga_X1=2; theme=dark",
        "OptanonConsent=1",
        "AWSALB=1",
        "_fbp=1",
    ] {
        assert_eq!(
            proxy.get_with("/", "cookie", cookie).text(),
            "Hi ",
            "{cookie}"
        );
    }
    assert_eq!(origin.count("/"), 1);
}

#[test]
fn a_member_reads_cached_assets_judged_by_their_content_type() {
    let (origin, proxy) = start();
    for (path, content_type, shared) in [
        ("/a", "image/png", true),
        ("/b", "text/css; charset=utf-8", true),
        ("/c", "text/javascript", true),
        ("/d", "font/woff2", true),
        ("/e.png", "text/html", false),
        ("/f.js", "application/json", false),
    ] {
        origin.serve(path, Reply::file(content_type, ""));
        proxy.get(path);
        assert_eq!(
            proxy.get_with(path, "cookie", SESSION).is_hit(),
            shared,
            "{content_type}"
        );
    }
}

#[test]
fn a_member_stores_an_asset_only_if_it_is_marked_as_shared() {
    for (name, value) in [("cookie", SESSION), ("authorization", "Bearer A")] {
        // Otherwise the others would be fetched again, without the cookie.
        let (origin, proxy) = start_with("prefetch: { enabled: false }");
        for (path, directives, stored) in [
            ("/a", "max-age=600", false),
            ("/b", "public, max-age=600", true),
            ("/c", "s-maxage=600", true),
        ] {
            origin.serve(path, Reply::file("image/png", "").cache_control(directives));
            proxy.get_with(path, name, value);
            assert_eq!(proxy.get(path).is_hit(), stored, "{name}, {directives}");
        }
    }
}

#[test]
fn a_request_with_authorization_reads_only_what_is_marked_as_shared() {
    let (origin, proxy) = start();
    for (path, directives, shared) in [("/a", "max-age=600", false), ("/b", "s-maxage=600", true)] {
        origin.serve(path, Reply::file("image/png", "").cache_control(directives));
        proxy.get(path);
        assert_eq!(
            proxy.get_with(path, "authorization", "Bearer A").is_hit(),
            shared
        );
    }
}

fn expired(content_type: &str, directives: &str) -> Reply {
    let reply = Reply::file(content_type, "old").header("age", "61");
    reply.cache_control(&format!("max-age=60, {directives}"))
}

#[test]
pub fn a_member_gets_a_stale_asset_but_no_stale_page_when_the_origin_fails() {
    for failure in [
        Some(Reply::status(500).then("failed")),
        Some(Reply::dropped()),
        None,
    ] {
        let (mut origin, proxy) = start();
        for (path, kind, directives) in [
            ("/a.css", "text/css", "stale-if-error=600"),
            ("/strict.css", "text/css", "must-revalidate"),
            ("/page", "text/html", "stale-if-error=600"),
        ] {
            origin.serve(path, expired(kind, directives).header("etag", "\"1\""));
            proxy.get(path);
        }
        match failure {
            Some(failure) => origin.serve("/*", failure),
            None => origin.stop(),
        }
        let stale = proxy.get_with("/a.css", "cookie", SESSION);
        assert_eq!(
            [stale.text(), stale.cache_status()],
            ["old", "hit; detail=stale"]
        );
        for path in ["/strict.css", "/page"] {
            assert!(
                proxy.get_with(path, "cookie", SESSION).status >= 500,
                "{path}"
            );
        }
        assert_eq!(proxy.metric("requests_total{outcome=stale}"), 1.0);
    }
}

#[test]
fn a_stale_asset_hides_neither_a_refusal_nor_the_backends_health() {
    let (origin, proxy) = start();
    origin.serve("/a.css", expired("text/css", "stale-if-error=600"));
    proxy.get("/a.css");
    for (status, seen) in [(500, 200), (403, 403)] {
        origin.serve("/a.css", Reply::status(status));
        assert_eq!(proxy.get_with("/a.css", "cookie", SESSION).status, seen);
    }
    assert_eq!(proxy.metric("backend_errors_total"), 0.0);
    assert_eq!(origin.count("/a.css"), 3);
}

#[test]
fn a_stale_asset_that_a_member_found_gone_does_not_return_when_the_origin_fails() {
    let (origin, proxy) = start();
    for (status, later) in [(403, 500), (404, 500), (410, 500), (401, 200), (429, 200)] {
        let path = format!("/{status}.css");
        origin.serve(&path, expired("text/css", "stale-if-error=600"));
        proxy.get(&path);
        for (sent, seen) in [(status, status), (500, later)] {
            origin.serve(&path, Reply::status(sent));
            let response = proxy.get_with(&path, "cookie", SESSION);
            assert_eq!(response.status, seen, "{path}");
        }
    }
}

#[test]
fn a_member_who_is_refused_takes_no_fresh_asset_from_others() {
    let (origin, proxy) = start();
    origin.serve("/a.css", Reply::file("text/css", "public"));
    proxy.get("/a.css");
    origin.serve("/a.css", Reply::status(403));
    let reload = proxy.request("/a.css").header("cache-control", "no-cache");
    assert_eq!(reload.header("cookie", SESSION).send().status, 403);
    assert!(proxy.get("/a.css").is_hit());
}

#[test]
fn a_member_gets_a_stale_asset_while_it_is_renewed_anonymously() {
    for (name, value) in [("cookie", SESSION), ("x-api-key", "A")] {
        let (origin, proxy) = start();
        origin.serve("/a.css", expired("text/css", "stale-while-revalidate=600"));
        proxy.get("/a.css");
        origin.serve("/a.css", Reply::file("text/css", "new"));
        assert_eq!(
            proxy.get_with("/a.css", name, value).cache_status(),
            "hit; detail=stale"
        );
        eventually("it is renewed", || {
            proxy.get_with("/a.css", name, value).text() == "new"
        });
        assert_eq!(origin.last("/a.css").header(name), "");
        assert_eq!(origin.count("/a.css"), 2);
    }
}

#[test]
fn a_copy_that_depends_on_who_asks_is_not_renewed_anonymously() {
    for (name, value, vary) in [
        ("cookie", SESSION, "Cookie"),
        ("authorization", "Bearer A", "Accept"),
    ] {
        let (origin, proxy) = start();
        let image = expired("image/png", "public, stale-while-revalidate=600");
        origin.serve("/me.png", image.header("vary", vary));
        proxy.get_with("/me.png", name, value);
        assert!(!proxy.get_with("/me.png", name, value).is_hit());
        assert_eq!(origin.last("/me.png").header(name), value);
    }
}
