//! Requests for a range of what is not in the cache, or not fresh there.

use std::ops::Range;

use crate::harness::*;

/// The bytes that a `Range` header names of a body of `length`.
fn asked(range: &str, length: usize) -> Option<Range<usize>> {
    Some(match range.strip_prefix("bytes=")?.split_once('-')? {
        ("", suffix) => length - suffix.parse::<usize>().unwrap()..length,
        (first, "") => first.parse().unwrap()..length,
        (first, last) => first.parse().unwrap()..last.parse::<usize>().unwrap() + 1,
    })
}

fn part(status: u16, body: &[u8], range: Range<usize>) -> Reply {
    let place = format!("bytes {}-{}/{}", range.start, range.end - 1, body.len());
    let reply = Reply::status(status).header("content-range", &place);
    reply.cache_control("max-age=600").then(&body[range])
}

/// Has the origin cut ranges from `body`, and answer any other request with `without_range`.
fn serve_ranges(origin: &Origin, body: &[u8], without_range: Reply) {
    let body = body.to_vec();
    origin.route("/video", move |request| {
        match asked(&request.header("range"), body.len()) {
            Some(range) => part(206, &body, range),
            None => without_range.clone(),
        }
    });
}

#[track_caller]
fn assert_gets(proxy: &Proxy, range: &str, body: &[u8]) -> Response {
    let response = proxy
        .request("/video")
        .header("range", range)
        .open()
        .finish();
    assert_eq!(response.status, 206, "{range}");
    assert!(
        response.body == body[asked(range, body.len()).unwrap()],
        "{range}"
    );
    response
}

#[test]
fn an_origin_that_serves_only_ranges_is_asked_for_the_range() {
    let body = noise(2 << 20);
    for without_range in [
        Reply::status(400),
        Reply::status(416),
        part(206, &body, 0..1000),
        part(200, &body, 0..1000),
    ] {
        for first in ["bytes=5000-5999", "bytes=-10"] {
            let (origin, proxy) = start();
            serve_ranges(&origin, &body, without_range.clone());
            for range in [first, "bytes=0-9", "bytes=2000000-", "bytes=10-19"] {
                assert_gets(&proxy, range, &body);
                proxy.settle();
            }
            // It is asked for the whole body once, and then the URL is known.
            assert_eq!(origin.count("/video"), 5);
        }
    }
}

#[test]
fn the_end_of_a_cold_video_does_not_wait_for_the_rest_which_is_stored_meanwhile() {
    let ((origin, proxy), gate, body) = (start(), Gate::default(), noise(12 << 20));
    let whole = Reply::file("video/mp4", &body[..100])
        .then_wait(&gate)
        .then(&body[100..]);
    serve_ranges(&origin, &body, whole);
    assert_gets(&proxy, "bytes=-1024", &body);
    eventually("the whole is being fetched", || origin.count("/video") == 2);
    assert_gets(&proxy, "bytes=12000000-12000999", &body);
    assert_gets(&proxy, "bytes=0-99", &body);
    gate.open();
    proxy.settle();
    assert!(assert_gets(&proxy, "bytes=-5", &body).is_hit());
    assert_eq!(origin.count("/video"), 3);
}

#[test]
fn a_late_range_of_an_expired_copy_is_revalidated_or_served_stale() {
    let ((mut origin, proxy), body) = (start(), noise(3 << 20));
    let expired = |reply: Reply| reply.header("etag", "\"1\"").header("age", "601");
    origin.serve("/video", expired(Reply::file("video/mp4", &body)));
    proxy.get("/video");
    origin.serve("/video", expired(Reply::status(304)));
    let confirmed = assert_gets(&proxy, "bytes=3000000-", &body);
    assert_eq!(
        confirmed.cache_status(),
        "fwd=stale; fwd-status=304; stored"
    );
    origin.stop();
    assert_eq!(
        assert_gets(&proxy, "bytes=3000000-", &body).cache_status(),
        "hit; detail=stale"
    );
}

#[test]
fn a_one_time_link_of_an_origin_without_ranges_is_fetched_once() {
    let body = noise(3 << 20);
    for range in ["bytes=10-19", "bytes=3000000-", "bytes=-5"] {
        let (origin, proxy) = start();
        let download = Reply::file("application/zip", &body).cache_control("no-store");
        origin.serve("/video", download.header("accept-ranges", "none"));
        assert_gets(&proxy, range, &body);
        proxy.settle();
        assert_eq!(origin.count("/video"), 1, "{range}");
    }
}

#[test]
fn several_ranges_of_a_copy_come_as_a_multipart_body() {
    let (origin, proxy) = start();
    origin.serve("/", Reply::file("text/plain", "0123456789"));
    proxy.get("/");
    let response = proxy.get_with("/", "range", "bytes=0-1,7-");
    let kind = response.header("content-type");
    let boundary = kind
        .strip_prefix("multipart/byteranges; boundary=")
        .unwrap();
    let part = |range, text| {
        format!(
            "\r\n--{boundary}\r\nContent-Type: text/plain\r\nContent-Range: bytes {range}/10\r\n\r\n{text}"
        )
    };
    assert_eq!(
        response.text(),
        format!(
            "{}{}\r\n--{boundary}--\r\n",
            part("0-1", "01"),
            part("7-9", "789")
        )
    );
}

#[test]
fn late_ranges_share_the_fetch_of_an_origin_that_ignores_them() {
    let ((origin, proxy), gate, body) = (
        start_with("cache: { lock_timeout: 1h }"),
        Gate::default(),
        noise(2 << 20),
    );
    origin.serve("/video", Reply::file("video/mp4", &body).held_by(&gate));
    let visitors = [0; 5].map(|_| proxy.request("/video").header("range", "bytes=-100").open());
    proxy.settle_at(5, 0);
    gate.open();
    assert!(
        visitors
            .into_iter()
            .all(|mut visitor| visitor.finish().body == body[body.len() - 100..])
    );
    assert_eq!(origin.count("/video"), 1);
}

#[test]
fn a_whole_body_that_fails_is_not_tried_again_for_each_range() {
    let body = noise(2 << 20);
    for whole in [
        Reply::status(503),
        Reply::file("video/mp4", "half").then_hang_up().then("half"),
    ] {
        let (origin, proxy) = start();
        serve_ranges(&origin, &body, whole);
        for _ in 0..3 {
            assert_gets(&proxy, "bytes=-100", &body);
            proxy.settle();
        }
        assert_eq!(origin.count("/video"), 4);
    }
}

#[test]
fn one_refused_range_does_not_mark_the_url_uncacheable() {
    let (origin, proxy) = start();
    origin.serve("/video", Reply::status(403));
    assert_eq!(proxy.get_with("/video", "range", "bytes=0-1").status, 403);
    let explained = proxy.admin("/api/explain?url=/video").text();
    assert!(explained.contains(r#""code":"absent""#), "{explained}");
}

#[test]
fn a_late_range_keeps_its_conditions() {
    let (origin, proxy) = start();
    origin.serve("/video", Reply::status(304));
    let request = proxy.request("/video").header("range", "bytes=-5");
    assert_eq!(request.header("if-none-match", "\"1\"").send().status, 304);
    assert_eq!(origin.last("/video").header("if-none-match"), "\"1\"");
}

#[test]
fn a_range_without_if_range_is_cut_from_the_coding_that_its_head_names() {
    let plain: String = (0..2000).map(|number| format!("{number},")).collect();
    let packed = zstd::bulk::compress(plain.as_bytes(), 1).unwrap();
    let (origin, proxy) = start();
    origin.serve("/plain", Reply::file("text/csv", &plain));
    origin.serve(
        "/packed",
        Reply::file("text/csv", &packed).header("content-encoding", "zstd"),
    );
    for (path, accepted, coding, whole) in [
        ("/plain", "gzip", "", plain.as_bytes()),
        ("/packed", "br", "", plain.as_bytes()),
        ("/packed", "zstd", "zstd", &packed),
    ] {
        proxy.get(path);
        let request = || proxy.request(path).header("accept-encoding", accepted);
        assert_eq!(request().send().header("content-encoding"), accepted);
        let part = request().header("range", "bytes=10-").send();
        assert_eq!(part.header("content-encoding"), coding);
        let length = whole.len();
        assert_eq!(
            part.header("content-range"),
            format!("bytes 10-{}/{length}", length - 1)
        );
        assert!(part.body == whole[10..], "{path} {accepted}");
    }
}
