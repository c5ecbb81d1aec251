//! `session_cookies`, and assets that only visitors with cookies ask for.

use super::*;

const SESSIONS: &str = "session_cookies: [sessionid, 'auth_*', '*UserID']";

#[test]
fn only_session_cookies_and_credentials_make_a_request_personal() {
    let (origin, proxy) = site(SESSIONS);
    echo(&origin, "/a", "cookie");
    assert_eq!(
        proxy
            .get_with("/a", "cookie", "csrftoken=1; theme=dark")
            .text(),
        ""
    );
    assert!(proxy.get_with("/a", "cookie", "other=2").is_hit());
    for cookie in ["sessionid=1", "theme=dark; auth_7=1", "wikiUserID=3"] {
        let page = proxy.get_with("/a", "cookie", cookie);
        assert_eq!(
            [page.text(), page.cache_status()],
            [cookie, "fwd=bypass; detail=personal"]
        );
    }
    assert!(!proxy.get_with("/a", "x-api-key", "k").is_hit());
    assert_eq!(proxy.metric("bypasses_total{reason=\"personal\"}"), 4.0);
}

#[test]
fn a_rule_has_its_own_session_cookies_and_a_key_without_a_value_changes_nothing() {
    let rules = "rules: [{ path: /a, cache: { session_cookies: cart } }, { path: /form, cache: { session_cookies: [] } }]";
    let (origin, proxy) = site_with("session_cookies: null", rules);
    let hits = |target| {
        origin.serve(target, Reply::page(""));
        proxy.get(target);
        ["cart=1", "theme=1"].map(|cookie| proxy.get_with(target, "cookie", cookie).is_hit())
    };
    assert_eq!(
        ["/a", "/b", "/form"].map(hits),
        [[false, true], [false, false], [true, true]]
    );
}

#[test]
fn a_form_gets_the_token_that_its_visitor_has_already() {
    let (origin, proxy) = site(SESSIONS);
    origin.route("/form", |request| {
        let cookie = Some(request.header("cookie")).filter(|cookie| !cookie.is_empty());
        let cookie = cookie.unwrap_or("csrftoken=new".into());
        Reply::page(&cookie).setting(&cookie)
    });
    for fetches in [2, 3] {
        let form = proxy.get_with("/form", "cookie", "csrftoken=old");
        assert_eq!(
            [form.text(), form.header("set-cookie")],
            ["csrftoken=old"; 2]
        );
        assert_eq!(origin.count("/form"), fetches);
    }
    assert_eq!(proxy.get("/form").header("set-cookie"), "csrftoken=new");
}

#[test]
fn a_url_that_may_be_a_callback_goes_once_with_its_cookies_and_is_not_stored() {
    let (origin, proxy) = site(SESSIONS);
    origin.serve(
        "/robots.txt",
        Reply::file("text/plain", "User-agent: *\nDisallow: /b"),
    );
    for target in ["/a?code=1", "/unlinked", "/logout", "/b"] {
        let path = target.split('?').next().unwrap();
        echo(&origin, path, "cookie");
        let page = proxy.get_with(target, "cookie", "state=7");
        assert_eq!(
            [page.text(), page.cache_status()],
            ["state=7", "fwd=bypass; detail=cookies"]
        );
        assert_eq!(origin.count(target), 1);
        assert_eq!(proxy.get(target).text(), "");
    }
}

#[test]
fn an_image_that_only_visitors_with_cookies_ask_for_is_fetched_once_without_them() {
    for (keys, cookie) in [
        ("", "sid=alice"),
        ("cache: { session_cookies: sid }", "theme=alice"),
    ] {
        let (origin, proxy) = start_with(keys);
        origin.route("/*", |request| {
            Reply::file("image/png", "image").header("x-for", &request.header("cookie"))
        });
        assert_eq!(
            proxy.get_with("/a.png", "cookie", cookie).header("x-for"),
            cookie
        );
        eventually("it is cached", || {
            proxy
                .command("explain", &["/a.png"])
                .unwrap()
                .contains("fresh for")
        });
        let image = proxy.get_with("/a.png", "cookie", cookie);
        assert!(image.is_hit() && image.header("x-for").is_empty());
        assert_eq!(origin.last("/a.png").header("x-forwarded-for"), "192.0.2.1");

        // What may be a one-time link or an action is left alone.
        for target in ["/b.png?token=1", "/delete/c.png", "/d.png"] {
            proxy.get_with(target, "cookie", cookie);
        }
        eventually("the last is fetched", || origin.count("/d.png") == 2);
        assert_eq!(
            [
                origin.count("/b.png?token=1"),
                origin.count("/delete/c.png")
            ],
            [1, 1]
        );
    }
}

#[test]
fn a_placeholder_that_the_fetch_without_cookies_gets_does_not_replace_a_members_image() {
    let missing = Reply::status(404)
        .header("content-type", "image/png")
        .cache_control("max-age=60");
    for placeholder in [Reply::file("image/png", "placeholder"), missing] {
        let (origin, proxy) = start();
        origin.route("/a.png", move |request| {
            match request.header("cookie").as_str() {
                "" => placeholder.clone(),
                _ => Reply::file("image/png", "members"),
            }
        });
        proxy.get_with("/a.png", "cookie", "sid=1");
        eventually("it is cached", || {
            proxy
                .command("explain", &["/a.png"])
                .unwrap()
                .contains("fresh for")
        });
        assert_eq!(
            proxy.get_with("/a.png", "cookie", "sid=1").text(),
            "members"
        );
        assert!(proxy.get("/a.png").is_hit());
    }
}

#[test]
fn the_fetch_without_cookies_keeps_the_visitors_keyed_ones() {
    let (origin, proxy) = start_with("cache: { session_cookies: sid, key_cookies: cur }");
    origin.serve("/a.png", Reply::file("image/png", "image"));
    proxy.get_with("/a.png", "cookie", "sid=1; cur=E");
    eventually("it is fetched again", || origin.count("/a.png") == 2);
    assert_eq!(origin.last("/a.png").header("cookie"), "cur=E");
}

#[test]
fn a_visitor_with_other_cookies_fills_the_home_page() {
    let (origin, proxy) = start_with("cache: { session_cookies: sid }");
    origin.serve("/", Reply::page("home"));
    proxy.get_with("/", "cookie", "csrftoken=1");
    assert!(proxy.get("/").is_hit());
}

#[test]
fn an_image_that_is_only_for_members_is_tried_once() {
    let (origin, proxy) = start();
    origin.route("/a.png", |request| {
        match request.header("cookie").as_str() {
            "" => Reply::status(403),
            _ => Reply::file("image/png", "members"),
        }
    });
    proxy.get_with("/a.png", "cookie", "sid=1");
    eventually("it is given up", || {
        proxy
            .command("explain", &["/a.png"])
            .unwrap()
            .contains("status")
    });
    for _ in 0..3 {
        assert_eq!(
            proxy.get_with("/a.png", "cookie", "sid=1").text(),
            "members"
        );
    }
    assert_eq!(
        (origin.count("/a.png"), proxy.get("/a.png").status),
        (5, 403)
    );
}
