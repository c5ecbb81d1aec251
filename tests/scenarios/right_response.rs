//! Origins that do not say all that a cache needs to know, and visitors who must still get their own response.

use crate::harness::*;

const BROWSER: &str = "text/html,application/xhtml+xml,application/xml;q=0.9,image/webp,*/*;q=0.8";
const TTL: &str = "cache: { default_ttl: 10m }";

#[test]
fn each_gets_their_own_format_from_an_origin_that_sends_no_vary() {
    for (other, kind) in [
        ("application/json", "application/json"),
        (
            "application/activity+json, text/html;q=0.1",
            "application/activity+json",
        ),
        (
            "text/html;q=0.5, application/rss+xml",
            "application/rss+xml",
        ),
        ("text/markdown, text/html", "text/markdown"),
        ("application/pdf", "application/pdf"),
        ("*/*", "application/json"),
        ("*/*", "application/pdf"),
        ("text/javascript, */*;q=0.01", "text/javascript"),
        (
            "text/html, image/gif, image/jpeg, */*; q=.2",
            "application/json",
        ),
        ("image/webp,image/*,*/*;q=0.8", "image/jpeg"),
    ] {
        for order in [[other, BROWSER], [BROWSER, other]] {
            // A client that accepts pages or anything may be given the page that a browser fetched.
            if order[1] == other && other.contains("*/*") && !other.starts_with("image") {
                continue;
            }
            let (origin, proxy) = start();
            origin.route("/post", move |request| {
                let accept = request.header("accept");
                Reply::file(if accept == BROWSER { "text/html" } else { kind }, accept)
            });
            for accept in order.repeat(2) {
                assert_eq!(proxy.get_with("/post", "accept", accept).text(), accept);
            }
            assert_eq!(origin.count("/post"), 2, "{order:?}");
        }
    }
}

#[test]
fn a_browser_does_not_join_a_fetch_that_brings_data() {
    let ((origin, proxy), gate) = (start(), Gate::default());
    origin.serve(
        "/",
        Reply::file("application/json", "{")
            .then_wait(&gate)
            .then("}"),
    );
    let mut script = proxy.request("/").header("accept", "*/*").open();
    script.read_until("{");
    origin.serve("/", Reply::page("page"));
    assert_eq!(
        proxy
            .request("/")
            .header("accept", BROWSER)
            .open()
            .finish()
            .text(),
        "page"
    );
    gate.open();
}

#[test]
fn a_new_image_format_goes_only_to_those_who_name_it_and_other_files_are_shared() {
    let (origin, proxy) = start();
    origin.route("/a.jpg", |request| {
        match request.header("accept").contains("webp") {
            true => Reply::file("image/webp", "webp"),
            false => Reply::file("image/jpeg", "jpeg"),
        }
    });
    for (accept, body) in [
        (BROWSER, "webp"),
        ("image/png,image/*;q=0.8", "jpeg"),
        ("image/webp,*/*", "webp"),
    ] {
        assert_eq!(proxy.get_with("/a.jpg", "accept", accept).text(), body);
    }
    assert_eq!(origin.count("/a.jpg"), 2);
    for (path, kind, accept) in [
        ("/b.webp", "image/webp", "*/*"),
        ("/c.css", "text/css", "text/css,*/*;q=0.1"),
        ("/d", "text/html", "*/*"),
    ] {
        origin.serve(path, Reply::file(kind, ""));
        proxy.get_with(path, "accept", BROWSER);
        assert!(proxy.get_with(path, "accept", accept).is_hit(), "{path}");
    }
}

#[test]
fn a_page_behind_a_password_is_not_shared_even_if_it_is_marked_public() {
    let (origin, proxy) = start();
    origin.route("/", |request| match &*request.header("authorization") {
        "" => Reply::status(401),
        _ => Reply::page("secret").cache_control("public, max-age=600"),
    });
    assert_eq!(
        proxy.get_with("/", "authorization", "Basic YTpi").text(),
        "secret"
    );
    assert_eq!(proxy.get("/").status, 401);
}

#[test]
fn a_redirect_keeps_each_visitors_own_tracking_parameters() {
    for (status, control) in [
        (301, "max-age=600"),
        (302, "no-store"),
        (308, "max-age=600"),
    ] {
        for (location, expected) in [
            ("/sale/", "/sale/?gclid=X&utm_source=mail"),
            (
                "/sale/?page=2#top",
                "/sale/?page=2&gclid=X&utm_source=mail#top",
            ),
            (
                "https://www.site.test/new?utm_source=own",
                "https://www.site.test/new?utm_source=own&gclid=X",
            ),
            ("/café/", "/café/?gclid=X&utm_source=mail"),
            ("/a.zip?Signature=1", "/a.zip?Signature=1"),
            ("https://partner.test/offer", "https://partner.test/offer"),
        ] {
            let (origin, proxy) = start();
            origin.serve(
                "/sale",
                Reply::status(status)
                    .header("location", location)
                    .cache_control(control),
            );
            // After an uncacheable redirect, requests reach the origin with their parameters.
            for id in ["A", "B"]
                .into_iter()
                .take(if status == 302 { 1 } else { 2 })
            {
                let response = proxy.get(&format!("/sale?gclid={id}&utm_source=mail"));
                assert_eq!(response.header("location"), expected.replace('X', id));
            }
            assert_eq!(proxy.get("/sale").header("location"), location);
        }
    }
}

#[test]
fn a_prefetch_stores_no_error() {
    for missing in [
        Reply::status(404),
        Reply::status(410).cache_control("max-age=600"),
    ] {
        let (origin, proxy) = start_with(TTL);
        origin.serve("/", Reply::page("<script src=/new.js></script>"));
        origin.serve("/new.js", missing);
        proxy.get("/");
        assert_eq!(origin.prefetched(), ["/new.js"]);
        origin.serve("/new.js", Reply::file("text/javascript", "deployed"));
        assert_eq!(proxy.get("/new.js").text(), "deployed");
    }
}

#[test]
fn each_origin_gets_its_own_cors_headers_and_the_site_itself_needs_none() {
    for vary in ["Origin", "Accept-Encoding"] {
        let (origin, proxy) = start();
        origin.route("/a.woff2", move |request| {
            match &*request.header("origin") {
                "" => Reply::file("font/woff2", ""),
                asker => Reply::file("font/woff2", "")
                    .header("access-control-allow-origin", asker)
                    .header("vary", vary),
            }
        });
        proxy.get("/a.woff2");
        for asker in ["https://a.test", "https://b.test"].repeat(2) {
            assert_eq!(
                proxy
                    .get_with("/a.woff2", "origin", asker)
                    .header("access-control-allow-origin"),
                asker
            );
        }
        assert!(
            proxy
                .get_with("/a.woff2", "origin", "http://site.test")
                .is_hit()
        );
        assert_eq!(origin.count("/a.woff2"), 3);
    }
}

#[test]
fn a_withdrawn_page_is_no_longer_served_stale() {
    for (status, is_withdrawn) in [
        (401, true),
        (403, true),
        (404, true),
        (451, true),
        (429, false),
        (500, false),
    ] {
        let (origin, proxy) = start();
        origin.serve(
            "/",
            Reply::page("old").cache_control("max-age=0, stale-while-revalidate=600"),
        );
        proxy.get("/");
        origin.serve("/", Reply::status(status));
        assert_eq!(proxy.get("/").status, 200);
        assert_eq!(
            proxy.get("/").status,
            if is_withdrawn { status } else { 200 }
        );
    }
}

#[test]
fn surrogate_control_gives_the_lifetime_only_where_the_site_says_so() {
    for (site, is_hit) in [("", false), ("cache: { surrogate_control: true }", true)] {
        let (origin, proxy) = start_with(site);
        origin.serve(
            "/",
            Reply::page("")
                .cache_control("max-age=0")
                .header("surrogate-control", "max-age=300"),
        );
        proxy.get("/");
        assert_eq!(proxy.get("/").is_hit(), is_hit);
    }
}

#[test]
fn a_resumed_download_gets_bytes_that_fit_or_the_whole_body() {
    const DATE: &str = "Mon, 01 Jan 2024 12:00:00 GMT";
    let (origin, proxy) = start();
    origin.serve(
        "/",
        Reply::file("text/csv", "a,b\n".repeat(500))
            .header("last-modified", DATE)
            .header("etag", "\"1\""),
    );
    proxy.get("/");
    for (coding, validator, status) in [
        ("gzip", DATE, 200),
        ("gzip", "W/\"1\"", 200),
        ("gzip", "\"1\"", 206),
        ("identity", DATE, 206),
    ] {
        let request = proxy
            .request("/")
            .header("accept-encoding", coding)
            .header("range", "bytes=10-");
        assert_eq!(
            request.header("if-range", validator).send().status,
            status,
            "{coding} {validator}"
        );
    }
}

#[test]
fn a_stale_copy_stands_in_for_an_application_that_is_down_behind_its_web_server() {
    let hints = "HTTP/1.1 103 Early Hints\r\nLink: </a.css>; rel=preload\r\n\r\n";
    for (directives, failure) in [
        ("public", Reply::status(502)),
        ("public", Reply::status(503).cache_control("max-age=600")),
        ("public", Reply::status(504).preceded_by(hints)),
        ("public", Reply::page("").then_hang_up().then("never sent")),
        ("stale-if-error=600", Reply::status(500).preceded_by(hints)),
    ] {
        let (origin, proxy) = start();
        let old = Reply::page("old")
            .header("etag", "\"1\"")
            .header("age", "61");
        origin.serve("/", old.cache_control(&format!("max-age=60, {directives}")));
        proxy.get("/");
        origin.serve("/", failure);
        assert_eq!([proxy.get("/").text(), proxy.get("/").text()], ["old"; 2]);
    }
}

#[test]
fn writes_to_other_urls_do_not_keep_a_fetch_from_being_stored() {
    let ((origin, proxy), gate) = (start(), Gate::default());
    origin.serve("/", Reply::page("slow").held_by(&gate));
    origin.serve("/form/*", Reply::status(204));
    let mut slow = proxy.request("/").open();
    origin.last("/");
    let mut writer = Exchange::raw(proxy.address, "");
    for number in 0..1100 {
        writer.write(format!(
            "POST /form/{number} HTTP/1.1\r\nHost: {HOST}\r\nContent-Length: 0\r\n\r\n"
        ));
        assert_eq!(writer.finish().status, 204);
    }
    gate.open();
    assert_eq!(slow.finish().cache_status(), "fwd=uri-miss; stored");
    assert!(proxy.get("/").is_hit());
}

#[test]
fn a_response_that_was_purged_while_it_was_awaited_does_not_say_stored() {
    let ((origin, proxy), gate) = (start(), Gate::default());
    origin.serve("/", Reply::page("old").held_by(&gate));
    let mut slow = proxy.request("/").open();
    origin.last("/");
    proxy.command("purge", &["/"]).unwrap();
    gate.open();
    assert_eq!(
        slow.finish().cache_status(),
        "fwd=uri-miss; detail=superseded"
    );
}

#[test]
fn stalled_readers_of_evicted_copies_keep_only_so_many_in_memory() {
    let origin = Origin::start();
    let proxy = Proxy::start(&format!(
        "cache: {{ size: 16MiB, max_object_size: 8MiB }}\nsites: [{{ backends: ['{origin}'] }}]"
    ));
    origin.serve("/*", Reply::file("video/mp4", noise(8 << 20)));
    let mut stalled = Vec::new();
    for number in 0..12 {
        let path = format!("/{number}");
        proxy.request(&path).open().finish();
        let mut reader = proxy.request(&path).open();
        if reader.read_until("").is_hit() {
            stalled.push(reader);
        }
    }
    // The bound is the cache's size and four of the largest objects.
    assert!((2..=6).contains(&stalled.len()), "{}", stalled.len());
    assert!(
        stalled
            .into_iter()
            .all(|mut reader| reader.finish().body.len() == 8 << 20)
    );
    eventually("large bodies are stored again", || {
        proxy.get("/later").is_hit()
    });
}

#[test]
fn data_requests_that_differ_anywhere_in_accept_get_separate_copies() {
    let (origin, proxy) = start();
    origin.route("/", |request| {
        Reply::file("application/json", request.header("accept"))
    });
    for accept in ["application/json; version=1", "application/json; version=2"] {
        assert_eq!(proxy.get_with("/", "accept", accept).text(), accept);
    }
}

#[test]
fn a_revalidated_copy_keeps_its_format_whatever_type_the_304_names() {
    let (origin, proxy) = start();
    origin.serve(
        "/",
        Reply::file("application/json", "{}")
            .header("etag", "\"1\"")
            .header("age", "601"),
    );
    proxy.get("/");
    origin.serve("/", Reply::status(304).header("content-type", "text/html"));
    proxy.get("/");
    assert_eq!(proxy.get("/").cache_status(), "hit");
    origin.serve("/", Reply::page("page"));
    assert_eq!(proxy.get_with("/", "accept", BROWSER).text(), "page");
}

#[test]
fn a_file_that_is_open_to_all_origins_is_fetched_once_even_by_a_member() {
    let (origin, proxy) = start();
    let font = Reply::file("font/woff2", "").cache_control("public, max-age=600");
    origin.serve("/*", font.header("access-control-allow-origin", "*"));
    proxy.get_with("/a.woff2", "origin", "https://first.test");
    proxy
        .request("/b.woff2")
        .header("origin", "http://site.test")
        .header("cookie", "session=1")
        .send();
    for path in ["/a.woff2", "/b.woff2"] {
        assert!(
            proxy
                .get_with(path, "origin", "https://second.test")
                .is_hit()
                && proxy.get(path).is_hit()
        );
    }
}

#[test]
fn a_head_request_gets_a_stale_copy_too() {
    let (origin, proxy) = start();
    origin.serve(
        "/",
        Reply::page("old")
            .header("etag", "\"1\"")
            .header("age", "601"),
    );
    proxy.get("/");
    origin.serve("/", Reply::status(502));
    assert_eq!(proxy.request("/").method("HEAD").send().status, 200);
}

#[test]
fn a_page_that_turbo_asked_for_has_its_links_prefetched_for_ordinary_requests() {
    let (origin, proxy) = start();
    origin.serve("/", Reply::leading_to("/next"));
    origin.serve("/next", Reply::page("next"));
    proxy.get_with(
        "/",
        "accept",
        "text/vnd.turbo-stream.html, text/html, application/xhtml+xml",
    );
    assert_eq!(
        proxy.get_with("/next", "accept", BROWSER).cache_status(),
        "hit; detail=prefetched"
    );
}
