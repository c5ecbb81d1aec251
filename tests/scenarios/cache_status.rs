//! What `Cache-Status`, the access log, the metrics and `explain` say of storing is true.

use crate::harness::*;

fn start_logging() -> (Origin, Proxy) {
    let origin = Origin::start();
    let proxy = Proxy::start(&format!(
        "access_log: {{ path: access.log, format: json }}\ncache: {{ max_object_size: 64KiB }}\n\
         sites: [{{ backends: ['{origin}'] }}]"
    ));
    (origin, proxy)
}

#[track_caller]
fn assert_logged(proxy: &Proxy, index: usize, status: &str) {
    let line = || {
        let log = std::fs::read_to_string(proxy.process.path("access.log")).ok()?;
        let line = log.split_inclusive('\n').nth(index)?;
        line.ends_with('\n').then(|| line.to_owned())
    };
    eventually("the request is logged", || line().is_some());
    let line = line().unwrap();
    assert!(line.contains(&format!("{status}\"")), "{line}");
}

#[test]
pub fn a_body_without_a_length_is_not_called_stored_before_it_is() {
    let (origin, proxy) = start_logging();
    // The first response that is too large makes the later ones pass.
    for (index, (path, length, ending)) in [
        ("/fits", 10, "stored"),
        ("/large", 100_000, "detail=too_large"),
        ("/large", 100_000, "detail=too_large"),
        ("/large", 10, "stored"),
    ]
    .into_iter()
    .enumerate()
    {
        let gate = Gate::default();
        let page = Reply::page("start").chunked().then_wait(&gate);
        origin.serve(path, page.then(vec![b'x'; length]));
        let mut exchange = proxy.request(path).open();
        let said = exchange.read_until("start").cache_status();
        assert_eq!(said, "fwd=uri-miss; detail=storing");
        gate.open();
        exchange.finish();
        assert_logged(&proxy, index, &format!("fwd=uri-miss; {ending}"));
        proxy.settle();
        let explained = proxy.admin(&format!("/api/explain?url={path}")).text();
        assert_eq!(explained.contains("too_large"), ending != "stored");
    }
    assert_eq!(proxy.metric("requests_total{outcome=uncacheable}"), 2.0);
}

#[test]
fn a_body_that_comes_right_behind_its_head_is_reported_in_it() {
    let (origin, proxy) = start_logging();
    for (length, ending) in [(10, "stored"), (70_000, "detail=too_large")] {
        origin.serve("/*", Reply::file("video/mp4", noise(length)).chunked());
        let mut paths = (0..).map(|number| format!("/{length}/{number}"));
        // On a busy machine, some bodies come too late.
        eventually("a head tells the outcome", || {
            let said = proxy.get(&paths.next().unwrap()).cache_status();
            assert!(
                said.ends_with(ending) || said.ends_with("storing"),
                "{said}"
            );
            said.ends_with(ending)
        });
    }
}

#[test]
pub fn a_body_that_breaks_off_or_is_purged_is_not_logged_as_stored() {
    for (is_passed, is_purged) in [(false, false), (false, true), (true, false), (true, true)] {
        let ((origin, proxy), gate) = (start_logging(), Gate::default());
        if is_passed {
            origin.serve("/", Reply::page("").cache_control("no-store"));
            proxy.get("/");
        }
        let half = Reply::page("half").then_wait(&gate);
        let half = if is_purged { half } else { half.then_hang_up() };
        origin.serve("/", half.then(" and half"));
        let mut exchange = proxy.request("/").open();
        exchange.read_until("half");
        if is_purged {
            proxy.command("purge", &["/"]).unwrap();
        }
        gate.open();
        assert_eq!(exchange.try_finish().is_ok(), is_purged);
        let reason = if is_purged {
            "superseded"
        } else {
            "incomplete"
        };
        assert_logged(
            &proxy,
            is_passed.into(),
            &format!("fwd=uri-miss; detail={reason}"),
        );
        proxy.settle();
        let explained = proxy.admin("/api/explain?url=/").text();
        assert!(explained.contains(r#""copies":[]"#), "{explained}");
    }
}
