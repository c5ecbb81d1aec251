//! Bodies flow as they come, and one that is cut short is never taken for whole.

use crate::harness::*;

#[test]
pub fn a_page_reaches_the_visitor_before_the_origin_has_finished_it() {
    let (origin, proxy) = start();
    for (path, cache_control) in [("/stored", "max-age=600"), ("/passed", "no-store")] {
        let gate = Gate::default();
        let page = Reply::page("<a hr")
            .then_wait(&gate)
            .then("ef=#>")
            .chunked();
        origin.serve(path, page.cache_control(cache_control));
        let mut exchange = proxy.request(path).open();
        exchange.read_until("<a hr");
        gate.open();
        assert_eq!(exchange.finish().text(), "<a href=#>");
    }
}

#[test]
pub fn an_upload_reaches_the_origin_before_the_visitor_has_finished_it() {
    let (origin, proxy) = start();
    origin.route("/upload", |request| Reply::status(200).then(&request.body));
    let request = proxy.request("/upload").method("POST");
    let mut exchange = request.header("transfer-encoding", "chunked").open();
    exchange.write_chunk("first");
    eventually("the first part arrives", || {
        origin.last("/upload").body == b"first"
    });
    exchange.write_chunk(" second");
    exchange.write_chunk("");
    assert_eq!(exchange.finish().text(), "first second");
}

#[test]
pub fn each_server_sent_event_arrives_at_once() {
    let (origin, proxy) = start();
    let gates = [Gate::default(), Gate::default()];
    let events = Reply::file("text/event-stream", "data: 0\n\n").then_wait(&gates[0]);
    let events = events.then("data: 1\n\n").then_wait(&gates[1]);
    origin.serve("/events", events.cache_control("no-cache").chunked());
    let mut exchange = proxy
        .request("/events")
        .header("accept-encoding", "gzip, br")
        .open();
    for (number, gate) in gates.iter().enumerate() {
        exchange.read_until(&format!("data: {number}\n\n"));
        gate.open();
    }
    assert_eq!(exchange.finish().text(), "data: 0\n\ndata: 1\n\n");
}

#[test]
fn a_websocket_carries_bytes_both_ways_even_at_a_cached_url() {
    let (origin, proxy) = start();
    origin.serve("/chat", Reply::page("chat"));
    proxy.get("/chat");
    let upgrade = Reply::status(101).header("connection", "Upgrade");
    origin.serve(
        "/chat",
        upgrade
            .header("upgrade", "websocket")
            .then("hello")
            .then_echo(),
    );
    let request = proxy
        .request("/chat")
        .header("connection", "keep-alive, Upgrade");
    let mut socket = request.header("upgrade", "websocket").open();
    assert_eq!(socket.read_until("hello").status, 101);
    assert_eq!(origin.last("/chat").header("upgrade"), "websocket");
    for frame in ["one", "two"] {
        socket.write(frame);
        socket.read_until(frame);
    }
}

#[test]
pub fn a_body_that_the_origin_cuts_short_is_neither_passed_as_whole_nor_stored() {
    let (origin, proxy) = start();
    let cut = Reply::page("half").then_hang_up().then(" and half");
    for (path, cut) in [("/sized", cut.clone()), ("/chunked", cut.chunked())] {
        origin.serve(path, cut);
        let first = proxy.request(path).open().try_finish();
        assert!(
            !first.is_ok_and(|response| response.status == 200),
            "{path}"
        );
        origin.serve(path, Reply::page("half and half"));
        proxy.settle();
        assert_eq!(proxy.get(path).text(), "half and half");
    }
}

#[test]
pub fn a_visitor_who_hangs_up_leaves_no_partial_copy() {
    let (origin, proxy) = start();
    let (gate, rest) = (Gate::default(), noise(1 << 20));
    origin.serve("/", Reply::page("half").then_wait(&gate).then(&rest));
    proxy.request("/").open().read_until("half");
    gate.open();
    proxy.settle();
    assert!(proxy.get("/").body == [b"half", &rest[..]].concat());
}

#[test]
pub fn a_visitor_who_hangs_up_does_not_cut_off_those_who_joined() {
    let (origin, proxy) = start();
    let (gate, rest) = (Gate::default(), noise(1 << 20));
    origin.serve("/", Reply::page("half").then_wait(&gate).then(&rest));
    let mut first = proxy.request("/").open();
    first.read_until("half");
    let mut second = proxy.request("/").visitor(1).open();
    proxy.settle_at(2, 0);
    drop(first);
    gate.open();
    assert!(second.finish().body == [b"half", &rest[..]].concat());
}

#[test]
pub fn an_object_over_the_size_limit_arrives_whole_and_is_not_stored() {
    let origin = Origin::start();
    let proxy = Proxy::start(&format!(
        "cache: {{ max_object_size: 64KiB }}\nsites: [{{ backends: ['{origin}'] }}]"
    ));
    let piece = noise(50_000);
    let large = Reply::file("video/mp4", "").then_repeat(&piece, 20);
    for (path, large) in [("/sized", large.clone()), ("/chunked", large.chunked())] {
        origin.serve(path, large);
        for response in [proxy.get(path), proxy.get(path)] {
            assert!(
                response.body == piece.repeat(20) && !response.is_hit(),
                "{path}"
            );
        }
    }
}

#[test]
pub fn a_head_goes_out_while_its_body_is_awaited() {
    let (origin, proxy) = start();
    for method in ["GET", "POST"] {
        let gate = Gate::default();
        origin.serve("/", Reply::page("").then_wait(&gate).then("late"));
        let mut exchange = proxy.request("/").method(method).open();
        assert_eq!(exchange.read_until("").header("content-length"), "4");
        gate.open();
        assert_eq!(exchange.finish().text(), "late");
    }
}

#[test]
pub fn paused_downloads_hold_up_nobody_else() {
    let (origin, proxy) = start();
    let large = Reply::file("video/mp4", "").then_repeat(noise(1 << 16), 1024);
    origin.serve("/large/*", large.cache_control("no-store"));
    origin.serve(
        "/other",
        Reply::file("video/mp4", noise(1 << 20)).cache_control("no-store"),
    );
    let _paused = [
        ("/large/1", "GET"),
        ("/large/2", "GET"),
        ("/large/3", "POST"),
    ]
    .map(|(target, method)| {
        let mut exchange = proxy.request(target).method(method).open();
        exchange.read_until("");
        exchange
    });
    // Meanwhile the paused downloads have had the time to fill every buffer on their way.
    for _ in 0..40 {
        assert_eq!(proxy.request("/other").open().finish().body.len(), 1 << 20);
    }
    // None of them had to be cut off for that.
    proxy.settle_at(3, 0);
}

#[test]
pub fn a_slow_steady_reader_outlasts_the_idle_timeout() {
    let (origin, body) = (Origin::start(), noise(24 << 20));
    origin.serve("/", Reply::file("video/mp4", &body));
    let proxy = Proxy::start(&format!(
        "limits: {{ idle_timeout: 2s }}\ncache: {{ size: 1GiB, max_object_size: 32MiB }}\n\
         sites: [{{ backends: ['{origin}'] }}]"
    ));
    proxy.get("/");
    let requests = [
        (proxy.request("/"), true),
        (proxy.request("/").header("range", "bytes=0-"), true),
        (proxy.request("/").header("if-match", "*"), false),
    ];
    let readers = requests.map(|(request, is_hit)| {
        let mut exchange = request.open();
        (std::thread::spawn(move || exchange.finish_at(5e6)), is_hit)
    });
    for (reader, is_hit) in readers {
        let response = reader.join().unwrap();
        assert!(response.body == body);
        assert_eq!(response.is_hit(), is_hit);
    }
}

#[test]
pub fn a_quiet_stream_ends_when_its_only_reader_leaves() {
    let (origin, proxy) = start();
    let stream = Reply::file("application/x-ndjson", "{}").cache_control("no-store");
    origin.serve("/", stream.chunked().then_wait(&Gate::default()));
    proxy.request("/").open().read_until("{}");
    proxy.settle();
    eventually("the fetch ends", || {
        proxy.metric("backend_in_flight") == 0.0
    });
}
