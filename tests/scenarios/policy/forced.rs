//! `force_ttl`, `max_ttl` and `meta_nofollow`, which overrule the origin.

use std::io::Write;

use super::*;

const FORCED: &str = "session_cookies: ['DW*'], force_ttl: 5m";
const DELETED: &str = "DW1=deleted; expires=Thu, 01 Jan 1970 00:00:01 GMT; Max-Age=0";

/// A page as PHP sends it once it has a session.
fn with_session(body: impl AsRef<[u8]>) -> Reply {
    let page = Reply::page(body).cache_control("no-store, no-cache, must-revalidate");
    page.header("pragma", "no-cache")
        .setting("wiki=s3cr3t%2Bvalue; HttpOnly")
}

#[test]
fn a_forced_page_is_shared_without_its_cookies_and_replaces_none() {
    let (origin, proxy) = site(FORCED);
    for target in ["/a", "/b"] {
        origin.serve(target, with_session("text").setting(DELETED));
    }
    assert!(proxy.get("/a").header("set-cookie").contains("wiki="));
    let page = proxy.get("/a");
    assert!(page.is_hit() && page.header("set-cookie").is_empty());
    assert!(page.header("cache-control").starts_with("no-store"));

    assert_eq!(
        proxy
            .get_with("/b", "cookie", "wiki=mine")
            .header("set-cookie"),
        DELETED
    );
    assert!(proxy.get_with("/b", "cookie", "wiki=mine").is_hit());
    assert!(
        !proxy
            .get_with("/b", "cookie", "wiki=mine; DW1=alice")
            .is_hit()
    );
}

#[test]
fn what_may_be_one_visitors_is_never_forced() {
    let rule = "rules: [{ path: /ruled, cache: { force_ttl: 0s } }]";
    let (origin, proxy) = site_with(&format!("{FORCED}, key_cookies: currency"), rule);
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    gzip.write_all(b"token: s3cr3t%2Bvalue").unwrap();
    let masked = with_session("")
        .setting("csrftoken=abcdefgh")
        .header("vary", "Cookie");
    for (target, reply) in [
        ("/token", with_session("<input value=s3cr3t%2Bvalue>")),
        (
            "/decoded",
            with_session("<input value=s3cr3t")
                .then("+value>")
                .chunked(),
        ),
        (
            "/packed",
            with_session(gzip.finish().unwrap()).header("content-encoding", "gzip"),
        ),
        (
            "/huge",
            with_session("").then_repeat("x".repeat(1 << 20), 5),
        ),
        ("/masked", masked),
        ("/in", with_session("").setting("DW1=alice")),
        ("/switch", with_session("").setting("currency=EUR")),
        ("/cart", with_session("")),
        ("/ruled", with_session("")),
        (
            "/data",
            with_session("{}").header("content-type", "application/json"),
        ),
        (
            "/gone",
            Reply::status(404)
                .header("content-type", "text/html")
                .cache_control("no-store"),
        ),
    ] {
        origin.serve(target, reply);
        for _ in 0..3 {
            let status = proxy.get(target).cache_status();
            assert!(
                !status.contains("stored") && !status.starts_with("hit"),
                "{target}: {status}"
            );
        }
    }
}

#[test]
fn no_joiner_sees_the_start_of_a_page_that_turns_out_to_hold_a_token() {
    let (origin, proxy) = site(FORCED);
    let gate = Gate::default();
    origin.serve(
        "/a",
        with_session("first's ")
            .then_wait(&gate)
            .then("s3cr3t+value"),
    );
    let mut first = proxy.request("/a").open();
    origin.last("/a");
    origin.serve("/a", with_session("second's"));
    let mut second = proxy.request("/a").visitor(1).open();
    proxy.settle_at(2, 0);
    gate.open();
    assert_eq!(
        [first.finish().text(), second.finish().text()],
        ["first's s3cr3t+value", "second's"]
    );
}

#[test]
fn a_cookies_value_is_found_in_a_header_and_however_it_is_escaped() {
    let (origin, proxy) = site(FORCED);
    let cookie = "tok=0123456789%2Fa%2Bb%3D";
    for (target, body, header) in [
        ("/header", "", "0123456789/a+b="),
        ("/json", r"0123456789\/a+b=", "none"),
        ("/entity", "0123456789&#47;a+b=", "none"),
    ] {
        let reply = Reply::page(body).cache_control("no-store");
        origin.serve(
            target,
            reply.header("set-cookie", cookie).header("x-token", header),
        );
        proxy.get(target);
        assert!(!proxy.get(target).is_hit(), "{target}");
    }
}

#[test]
fn a_forced_private_image_is_not_given_to_those_who_are_signed_in() {
    let (origin, proxy) = site(FORCED);
    origin.route("/me.png", |request| {
        Reply::file("image/png", request.header("cookie")).cache_control("private")
    });
    proxy.get("/me.png");
    assert!(proxy.get("/me.png").is_hit());
    assert_eq!(proxy.get_with("/me.png", "cookie", "DW1=a").text(), "DW1=a");
}

#[test]
fn a_forced_page_does_not_count_towards_three_visitors() {
    let (origin, proxy) = start_with(&format!("cache: {{ {FORCED} }}"));
    origin.serve("/*", with_session(""));
    proxy.click("/", "/once?token=1", 0..5);
    let told = proxy
        .command("explain", &["/once?token=1", "--json"])
        .unwrap();
    assert!(told.contains("too_few_visitors"), "{told}");
}

#[test]
fn max_ttl_shortens_a_lifetime_and_lengthens_none() {
    let (origin, proxy) = site_with(
        "max_ttl: 1h",
        "rules: [{ path: /b, cache: { max_ttl: 1d } }]",
    );
    for (target, control, age, most) in [
        ("/a", "s-maxage=31536000", "0", 3600),
        ("/b", "s-maxage=31536000", "0", 86_400),
        ("/old", "s-maxage=31536000", "9000", 3600),
        ("/short", "max-age=60", "0", 60),
    ] {
        origin.serve(
            target,
            Reply::page("").cache_control(control).header("age", age),
        );
        proxy.get(target);
        let told = proxy.command("explain", &[target, "--json"]).unwrap();
        let told: serde_json::Value = serde_json::from_str(&told).unwrap();
        let left = told["copies"][0]["fresh_seconds"].as_u64().unwrap();
        assert!((most - 30..=most).contains(&left), "{target}: {left}");
    }
}

#[test]
fn a_reload_that_stops_forcing_drops_what_was_forced() {
    let (origin, proxy) = site(FORCED);
    origin.serve("/a", with_session(""));
    proxy.get("/a");
    for (cache, is_hit) in [(&*format!("{FORCED}, compress: false"), true), ("", false)] {
        proxy.configure(&format!(
            "sites: [{{ backends: '{origin}', cache: {{ {cache} }} }}]"
        ));
        assert_eq!(proxy.admin_post("/api/reload", "").status, 200);
        assert_eq!(proxy.get("/a").is_hit(), is_hit);
    }
}

#[test]
fn a_whole_pages_nofollow_can_be_overruled_and_a_links_cannot() {
    for (keys, expected) in [
        ("", &[][..]),
        ("prefetch: { meta_nofollow: false }", &["/a"]),
    ] {
        let (origin, proxy) = start_with(keys);
        let page = Reply::leading_to("/a")
            .then("<meta name=robots content=nofollow><a rel='next nofollow' href=/b>B</a>");
        origin.serve("/", page.header("x-robots-tag", "nofollow"));
        proxy.get("/");
        assert_eq!(origin.prefetched(), expected);
    }
}
