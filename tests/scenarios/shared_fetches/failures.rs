//! The origin fails, or its response cannot be shared.

use super::*;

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
