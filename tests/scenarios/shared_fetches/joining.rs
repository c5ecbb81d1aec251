//! Who may share a fetch: reloads, variants, codings and purges.

use std::io::Write;

use super::*;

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
