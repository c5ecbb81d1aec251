//! Bodies that are too large to store, or never end.

use super::*;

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
