//! The origin is slow to begin its response, which may be a long poll.

use rustix::process::Signal;

use super::*;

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
