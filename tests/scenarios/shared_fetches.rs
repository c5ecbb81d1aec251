//! Many visitors at once want one copy. The origin is held by gates, so each scenario shows who
//! waits for whom without measuring any time.

use std::io::Write;
use std::sync::atomic::{AtomicUsize, Ordering};

use rustix::process::Signal;

use crate::harness::*;

/// Longer than any scenario, so that nobody is released by the clock.
const NO_RELEASE: &str = "cache: { lock_timeout: 1h }";

/// Has `count` visitors ask for `/`, and waits until the proxy has them all.
fn crowd(
    proxy: &Proxy,
    count: u32,
    header: impl Fn(u32) -> (&'static str, String),
) -> Vec<Exchange> {
    let open = |visitor| {
        let (name, value) = header(visitor);
        proxy.request("/").header(name, &value).open()
    };
    let crowd = (0..count).map(open).collect();
    proxy.settle_at(count, 0);
    crowd
}

fn plain(_: u32) -> (&'static str, String) {
    ("accept", "*/*".into())
}

/// Answers the first request with `first`, and each later one with `later`.
fn first_then(origin: &Origin, first: Reply, later: Reply) {
    let count = AtomicUsize::new(0);
    origin.route("/", move |_| match count.fetch_add(1, Ordering::Relaxed) {
        0 => first.clone(),
        _ => later.clone(),
    });
}

#[track_caller]
fn await_requests(origin: &Origin, count: usize) {
    eventually(&format!("the origin has {count} requests"), || {
        origin.count("/") == count
    });
}

#[test]
fn everyone_gets_the_stale_copy_after_one_failed_attempt() {
    let never = Gate::default();
    for (site, failure) in [
        ("", Reply::status(500)),
        ("", Reply::status(503).cache_control("max-age=600")),
        ("", Reply::dropped()),
        (
            "timeouts: { read: 3s }, cache: { lock_timeout: 1ms }",
            Reply::status(200).held_by(&never),
        ),
    ] {
        let ((origin, proxy), gate) = (start_with(site), Gate::default());
        let old = Reply::page("old")
            .header("age", "61")
            .header("connection", "close");
        origin.serve("/", old.cache_control("max-age=60, stale-if-error=600"));
        proxy.get("/");
        let held = gate.clone();
        origin.route("/", move |_| {
            held.wait().ok();
            failure.clone()
        });
        let visitors = crowd(&proxy, 20, plain);
        gate.open();
        for mut visitor in visitors {
            let response = visitor.finish();
            assert_eq!(
                [response.text(), response.cache_status()],
                ["old", "hit; detail=stale"]
            );
        }
        assert_eq!(origin.count("/"), 2, "{site}");
    }
    never.open();
}

#[test]
fn those_without_a_stale_copy_are_released_together_when_the_fetch_is_of_no_use() {
    for useless in [
        Reply::status(500),
        Reply::page("mine").cache_control("private"),
        Reply::page("mine")
            .cache_control("no-cache")
            .header("etag", "\"1\""),
        Reply::page("mine").header("set-cookie", "session=1"),
    ] {
        let ((origin, proxy), [first, later]) =
            (start_with(NO_RELEASE), [(); 2].map(|()| Gate::default()));
        first_then(
            &origin,
            useless.held_by(&first),
            Reply::page("yours")
                .cache_control("private")
                .held_by(&later),
        );
        let visitors = crowd(&proxy, 10, plain);
        first.open();
        await_requests(&origin, 10);
        later.open();
        let texts = visitors
            .into_iter()
            .map(|mut visitor| visitor.finish().text());
        assert_eq!(texts.filter(|text| text == "yours").count(), 9);
    }
}

#[test]
fn reloads_do_not_take_turns_and_none_gets_a_response_asked_for_before_it() {
    for directive in ["no-cache", "max-age=0"] {
        let ((origin, proxy), gate) = (start_with(NO_RELEASE), Gate::default());
        first_then(
            &origin,
            Reply::page("old"),
            Reply::page("new").held_by(&gate),
        );
        proxy.get("/");
        let reload = |count| {
            let exchange = proxy.request("/").header("cache-control", directive).open();
            await_requests(&origin, count);
            exchange
        };
        let visitors: Vec<_> = (2..12).map(reload).collect();
        gate.open();
        assert!(
            visitors
                .into_iter()
                .all(|mut visitor| visitor.finish().text() == "new")
        );
    }
}

#[test]
fn reloads_that_queue_for_a_worker_share_one_fetch() {
    let (origin, gate) = (Origin::start(), Gate::default());
    let proxy = Proxy::start(&format!(
        "sites: [{{ backends: [{{ url: '{origin}', workers: 1 }}] }}]"
    ));
    first_then(
        &origin,
        Reply::page("old").held_by(&gate),
        Reply::page("new"),
    );
    let reload = || {
        proxy
            .request("/")
            .header("cache-control", "no-cache")
            .open()
    };
    let mut first = reload();
    await_requests(&origin, 1);
    let later: Vec<_> = (0..9).map(|_| reload()).collect();
    proxy.settle_at(10, 0);
    gate.open();
    assert_eq!(first.finish().text(), "old");
    assert!(
        later
            .into_iter()
            .all(|mut visitor| visitor.finish().text() == "new")
    );
    assert_eq!(origin.count("/"), 2);
}

#[test]
fn a_slow_fetch_does_not_replace_the_copy_of_a_later_one() {
    let ((origin, proxy), gate) = (start(), Gate::default());
    first_then(
        &origin,
        Reply::page("old").held_by(&gate),
        Reply::page("new"),
    );
    let mut slow = proxy.request("/").open();
    await_requests(&origin, 1);
    proxy
        .request("/")
        .header("cache-control", "no-cache")
        .open()
        .finish();
    gate.open();
    assert_eq!(slow.finish().text(), "old");
    assert_eq!(proxy.get("/").text(), "new");
}

#[test]
fn the_variants_of_a_cold_url_are_fetched_side_by_side_and_once_each() {
    let ((origin, proxy), [heads, bodies]) =
        (start_with(NO_RELEASE), [(); 2].map(|()| Gate::default()));
    let gates = (heads.clone(), bodies.clone());
    origin.route("/", move |request| {
        let page = Reply::page("for ")
            .header("vary", "x-variant")
            .held_by(&gates.0);
        page.then_wait(&gates.1).then(request.header("x-variant"))
    });
    let visitors = crowd(&proxy, 20, |visitor| {
        ("x-variant", (visitor % 10).to_string())
    });
    heads.open();
    await_requests(&origin, 10);
    bodies.open();
    for (index, mut visitor) in visitors.into_iter().enumerate() {
        assert_eq!(visitor.finish().text(), format!("for {}", index % 10));
    }
    assert_eq!(origin.count("/"), 10);
}

#[test]
fn a_page_that_expires_while_it_streams_answers_those_who_joined_it_fresh() {
    let ((origin, proxy), [head, body]) =
        (start_with(NO_RELEASE), [(); 2].map(|()| Gate::default()));
    let page = Reply::page("half").cache_control("max-age=2");
    first_then(
        &origin,
        page.held_by(&head).then_wait(&body).then(" and half"),
        Reply::page("newer"),
    );
    let mut visitors = crowd(&proxy, 10, plain);
    head.open();
    visitors
        .iter_mut()
        .for_each(|visitor| drop(visitor.read_until("half")));
    eventually(
        "the page has expired, and a newcomer fetches it again",
        || proxy.request("/").open().read_until("").cache_status() == "fwd=uri-miss; stored",
    );
    body.open();
    assert!(
        visitors
            .iter_mut()
            .all(|visitor| visitor.finish().text() == "half and half")
    );
    assert_eq!(origin.count("/"), 2);
}

#[test]
fn a_joiner_streams_without_the_cookie_that_the_first_visitor_was_set() {
    let ((origin, proxy), gate) = (start(), Gate::default());
    let script = Reply::file("text/javascript", "half").header("set-cookie", "seen=1");
    origin.serve("/", script.chunked().then_wait(&gate).then(" and half"));
    let [(mut first, own), (mut second, shared)] = [0, 1].map(|visitor| {
        let mut exchange = proxy.request("/").visitor(visitor).open();
        let start = exchange.read_until("half");
        (exchange, start)
    });
    assert_eq!(
        [own.header("set-cookie"), shared.header("set-cookie")],
        ["seen=1", ""]
    );
    assert_eq!(shared.cache_status(), "fwd=uri-miss; collapsed");
    gate.open();
    assert_eq!(
        [first.finish().text(), second.finish().text()],
        ["half and half"; 2]
    );
    assert_eq!(origin.count("/"), 1);
}

#[test]
fn a_broken_fetch_is_visibly_broken_for_every_reader_and_is_not_stored() {
    for is_chunked in [false, true] {
        let ((origin, proxy), gate) = (start(), Gate::default());
        let cut = Reply::page("half")
            .then_wait(&gate)
            .then_hang_up()
            .then(" and half");
        first_then(
            &origin,
            if is_chunked { cut.chunked() } else { cut },
            Reply::page("whole"),
        );
        let mut visitors = crowd(&proxy, 3, plain);
        visitors
            .iter_mut()
            .for_each(|visitor| drop(visitor.read_until("half")));
        gate.open();
        assert!(
            visitors
                .iter_mut()
                .all(|visitor| visitor.try_finish().is_err())
        );
        assert_eq!(proxy.get("/").text(), "whole");
    }
}

#[test]
fn a_body_that_outgrows_the_limit_reaches_every_reader_whole() {
    let (origin, gate, rest) = (Origin::start(), Gate::default(), noise(24 << 20));
    let proxy = Proxy::start(&format!(
        "cache: {{ max_object_size: 64KiB }}\nsites: [{{ backends: ['{origin}'] }}]"
    ));
    origin.serve(
        "/",
        Reply::page("start").chunked().then_wait(&gate).then(&rest),
    );
    let mut visitors = crowd(&proxy, 3, plain);
    visitors
        .iter_mut()
        .for_each(|visitor| drop(visitor.read_until("start")));
    gate.open();
    // Each is read only after the one before, so none may wait for another.
    let whole = [b"start", &rest[..]].concat();
    assert!(
        visitors
            .iter_mut()
            .all(|visitor| visitor.finish().body == whole)
    );
    assert_eq!(origin.count("/"), 1);
}

#[test]
fn a_joiner_who_does_not_accept_the_coding_gets_the_converted_copy() {
    let ((origin, proxy), gate) = (start_with(NO_RELEASE), Gate::default());
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::default());
    encoder.write_all(b"plain").unwrap();
    let page = Reply::page("").header("content-encoding", "gzip");
    origin.serve("/", page.then_wait(&gate).then(encoder.finish().unwrap()));
    let ask = |coding| proxy.request("/").header("accept-encoding", coding).open();
    let _first = ask("gzip");
    await_requests(&origin, 1);
    let mut second = ask("identity");
    proxy.settle_at(2, 0);
    gate.open();
    assert_eq!(
        (second.finish().text(), origin.count("/")),
        ("plain".into(), 1)
    );
}

#[test]
fn a_visitor_who_comes_after_a_purge_does_not_join_an_earlier_fetch() {
    for purge in [
        &["/"][..],
        &["--soft", "/"],
        &["--prefix", "/"],
        &["--tag", "home"],
    ] {
        let ((origin, proxy), gate) = (start_with(NO_RELEASE), Gate::default());
        let old = Reply::page("old").header("cache-tag", "home");
        first_then(&origin, old.then_wait(&gate).then("er"), Reply::page("new"));
        let mut first = proxy.request("/").open();
        first.read_until("old");
        proxy.command("purge", purge).unwrap();
        assert_eq!(
            proxy.request("/").open().finish().text(),
            "new",
            "{purge:?}"
        );
        gate.open();
        assert_eq!(first.finish().text(), "older");
    }
}

#[test]
fn long_polls_are_released_after_the_lock_timeout_and_at_once_when_the_url_is_known() {
    let (origin, proxy) = start_with("cache: { lock_timeout: 100ms }");
    for round in 1..=2 {
        let gate = Gate::default();
        origin.serve(
            "/",
            Reply::page("event")
                .cache_control("no-store")
                .held_by(&gate),
        );
        let polls = crowd(&proxy, 5, plain);
        await_requests(&origin, 5 * round);
        gate.open();
        assert!(
            polls
                .into_iter()
                .all(|mut poll| poll.finish().text() == "event")
        );
        proxy.settle();
        if round == 1 {
            proxy.configure(&format!(
                "sites: [{{ backends: ['{origin}'], {NO_RELEASE} }}]"
            ));
            proxy.process.signal(Signal::HUP);
            eventually("it has reloaded", || {
                proxy.process.log().contains("configuration reloaded")
            });
        }
    }
}

#[test]
fn a_slow_page_on_a_busy_origin_is_still_fetched_once() {
    let (origin, gate) = (Origin::start(), Gate::default());
    let proxy = Proxy::start(&format!(
        "sites: [{{ backends: [{{ url: '{origin}', workers: 1 }}], cache: {{ lock_timeout: 1ms }} }}]"
    ));
    let rest = Gate::default();
    origin.serve(
        "/",
        Reply::page("slow")
            .held_by(&gate)
            .then_wait(&rest)
            .then(" page"),
    );
    let mut visitors = crowd(&proxy, 10, plain);
    eventually("the joiners queue", || {
        proxy.metric("visitors_queued") == 9.0
    });
    gate.open();
    visitors
        .iter_mut()
        .for_each(|visitor| drop(visitor.read_until("slow")));
    assert_eq!(proxy.metric("visitors_queued"), 0.0);
    rest.open();
    assert!(
        visitors
            .iter_mut()
            .all(|visitor| visitor.finish().text() == "slow page")
    );
    assert_eq!(origin.count("/"), 1);
}

#[test]
fn joiners_of_a_quiet_stream_get_its_start_at_once() {
    for control in ["max-age=600", "no-store"] {
        let ((origin, proxy), gate) = (start_with(NO_RELEASE), Gate::default());
        let stream = Reply::file("application/x-ndjson", "hello").cache_control(control);
        origin.serve("/", stream.chunked().then_wait(&gate));
        for visitor in &mut crowd(&proxy, 5, plain) {
            assert_eq!(visitor.read_until("hello").status, 200);
        }
        gate.open();
    }
}

#[test]
fn a_stalled_reader_of_an_endless_body_is_cut_off_once_it_is_far_behind() {
    let ((origin, proxy), gate) = (start(), Gate::default());
    let page = Reply::file("application/zip", "start")
        .chunked()
        .then_wait(&gate);
    origin.serve("/", page.then_repeat(noise(1 << 20), 64));
    let mut visitors = crowd(&proxy, 2, plain);
    visitors
        .iter_mut()
        .for_each(|visitor| drop(visitor.read_until("start")));
    gate.open();
    assert_eq!(visitors[0].finish().body.len(), 5 + (64 << 20));
    assert!(visitors[1].try_finish().is_err());
}

#[test]
fn a_body_that_finds_no_room_says_so_and_takes_none_from_the_others() {
    let ((origin, proxy), gate, body) = (start(), Gate::default(), noise(15 << 20));
    origin.serve(
        "/*",
        Reply::file("video/mp4", "start")
            .then_wait(&gate)
            .then(&body),
    );
    let mut stalled = ["/1", "/2", "/3"].map(|path| {
        let mut exchange = proxy.request(path).open();
        (exchange.read_until("start").cache_status(), exchange)
    });
    assert_eq!(stalled[2].0, "fwd=uri-miss; detail=no_room");
    gate.open();
    for path in ["/1", "/2", "/4", "/4"] {
        proxy.request(path).open().finish();
        assert_eq!(origin.count(path), 1, "{path}");
    }
    assert!(stalled[2].1.finish().body.ends_with(&body));
}

#[test]
fn few_views_of_a_slow_page_are_released_and_they_take_whichever_response_comes_first() {
    let ((origin, proxy), [first, later]) = (
        start_with("cache: { lock_timeout: 3s }"),
        [(); 2].map(|()| Gate::default()),
    );
    first_then(
        &origin,
        Reply::page("first").held_by(&first),
        Reply::page("later").held_by(&later),
    );
    let mut visitors = crowd(&proxy, 20, |_| ("accept", "text/html,*/*".into()));
    eventually("some are released", || origin.count("/") >= 5);
    first.open();
    assert!(
        visitors
            .iter_mut()
            .all(|visitor| visitor.finish().text() == "first")
    );
    assert!(origin.count("/") < 20);
    later.open();
}

#[test]
fn a_joiner_who_has_hung_up_causes_no_fetch() {
    let ((origin, proxy), gate) = (start_with(NO_RELEASE), Gate::default());
    origin.serve(
        "/",
        Reply::page("mine").cache_control("private").held_by(&gate),
    );
    let mut first = proxy.request("/").open();
    await_requests(&origin, 1);
    let others: Vec<_> = (0..5).map(|_| proxy.request("/").open()).collect();
    proxy.settle_at(6, 0);
    drop(others);
    proxy.settle_at(6, 0);
    gate.open();
    first.finish();
    proxy.settle();
    assert_eq!(origin.count("/"), 1);
}

#[test]
fn those_who_queue_for_a_failing_origin_get_a_copy_that_was_never_fresh() {
    let (origin, gate) = (Origin::start(), Gate::default());
    let proxy = Proxy::start(&format!(
        "sites: [{{ backends: [{{ url: '{origin}', workers: 1 }}] }}]"
    ));
    let failure = Reply::status(500)
        .held_by(&gate)
        .chunked()
        .then_wait(&Gate::default());
    first_then(
        &origin,
        Reply::page("old").cache_control("max-age=0, stale-if-error=600"),
        failure,
    );
    proxy.get("/");
    let mut visitors = crowd(&proxy, 10, plain);
    gate.open();
    assert!(
        visitors
            .iter_mut()
            .all(|visitor| visitor.finish().text() == "old")
    );
    assert!(origin.count("/") < 10);
}
