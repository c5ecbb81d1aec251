//! Reloads, rules and the access log.

use std::fs;

use rustix::process::Signal;
use serde_json::Value;

use crate::harness::*;

#[test]
fn a_reload_keeps_requests_connections_the_cache_and_the_model() {
    let ((old, proxy), new, gate) = (start(), Origin::start(), Gate::default());
    old.serve("/1", Reply::leading_to("/2"));
    old.serve("/2", Reply::page("two"));
    old.serve("/slow", Reply::page("old").held_by(&gate));
    new.serve("/*", Reply::page("new"));
    proxy.get("/1");
    let known = proxy.metric("model_links");
    let mut in_flight = proxy.request("/slow").open();
    old.last("/slow");

    proxy.configure(&format!(
        "sites: [{{ backends: '{new}', prefetch: {{ deny: '/x' }} }}]"
    ));
    proxy.process.signal(Signal::HUP);
    eventually("it has reloaded", || {
        proxy.process.log().contains("configuration reloaded")
    });
    gate.open();
    assert_eq!(in_flight.finish().text(), "old");
    in_flight.write("GET /other HTTP/1.1\r\nHost: site.test\r\n\r\n");
    assert_eq!(in_flight.finish().text(), "new");
    assert_eq!(proxy.get("/2").text(), "two");
    assert!(known > 0.0 && proxy.metric("model_links") == known);
    assert!(
        !proxy
            .metrics()
            .0
            .contains(&format!("backend_up{{backend=\"{old}\""))
    );
}

#[test]
fn a_bad_file_changes_nothing_and_says_why() {
    let (origin, proxy) = start();
    origin.serve("/", Reply::page("page"));
    proxy.configure("sites: [{ backend: 'http://127.0.0.1:1' }]");
    let response = proxy.admin_post("/api/reload", "");
    assert!(
        response.status == 400
            && response
                .text()
                .contains("foresail.yaml:1: sites[0].backend"),
        "{}",
        response.text()
    );
    assert!(proxy.process.log().contains("did you mean `backends`"));
    assert_eq!(
        (proxy.get("/").text(), proxy.metric("last_reload_ok")),
        ("page".into(), 0.0)
    );
}

#[test]
fn a_doubtful_setting_is_named_at_the_start_and_at_a_reload() {
    let (_origin, proxy) = start_with("rules: [{ path: '/cart.*', cache: { enabled: false } }]");
    assert!(proxy.process.log().contains(r#"write ["/cart*"]"#));
    proxy.configure("sites: [{ backends: 'http://127.0.0.1:1', origin_host: $host }]");
    assert_eq!(proxy.admin_post("/api/reload", "").status, 200);
    assert!(proxy.process.log().contains("another server's variable"));
}

#[test]
fn an_access_log_that_is_off_makes_no_file() {
    let origin = Origin::start();
    let proxy = Proxy::start(&format!(
        "access_log: off\nsites: [{{ backends: '{origin}' }}]"
    ));
    assert_eq!(proxy.get("/").status, 404);
    assert!(!proxy.process.path("off").exists());
}

#[test]
fn settings_that_need_a_restart_are_named_and_the_rest_applied() {
    let (origin, proxy) = start();
    let site = format!("backends: '{origin}', headers: {{ response: {{ set: {{ x-new: 1 }} }} }}");
    proxy.configure(&format!(
        "threads: 3\ncache: {{ size: 1GiB }}\nsites: [{{ {site} }}]"
    ));
    let answer: Value = serde_json::from_slice(&proxy.admin_post("/api/reload", "").body).unwrap();
    assert_eq!(
        answer["needs_restart"],
        serde_json::json!(["threads", "cache.size"])
    );
    assert_eq!(proxy.get("/").header("x-new"), "1");
}

#[test]
fn sighup_does_not_end_a_proxy_that_has_no_file() {
    let origin = Origin::start();
    let proxy = Proxy::with_flags(&["--origin", &origin.to_string()]);
    proxy.process.signal(Signal::HUP);
    eventually("it says so", || proxy.process.log().contains("has no file"));
    assert_eq!(proxy.get("/").status, 404);
}

#[test]
fn header_rules_and_the_host_override_apply_to_misses_hits_and_prefetches() {
    let (origin, proxy) = start_with(
        "origin_host: app.internal, \
         headers: { request: { set: { x-edge: a }, remove: dnt }, response: { set: { x-frame-options: DENY }, remove: server } }, \
         rules: [{ path: /2, headers: { response: { set: { x-frame-options: SAMEORIGIN } } } }]",
    );
    origin.serve("/1", Reply::leading_to("/2").header("server", "old/1.0"));
    origin.serve("/2", Reply::page(""));
    for (target, framing) in [("/1", "DENY"), ("/1", "DENY"), ("/2", "SAMEORIGIN")] {
        let (response, sent) = (proxy.get_with(target, "dnt", "1"), origin.last(target));
        assert_eq!(
            [
                response.header("x-frame-options"),
                response.header("server")
            ],
            [framing, ""]
        );
        assert_eq!(
            ["host", "x-forwarded-host", "x-edge", "dnt"].map(|name| sent.header(name)),
            ["app.internal", HOST, "a", ""]
        );
    }
    assert_eq!(origin.prefetched(), ["/2"]);
}

#[test]
fn the_access_log_is_reopened_on_a_signal_and_read_back_by_simulate() {
    for format in ["combined", "json"] {
        let origin = Origin::start();
        origin.serve("/*", Reply::leading_to("/next"));
        let proxy = Proxy::start(&format!(
            "access_log: {{ path: access.log, format: {format} }}\nsites: [{{ backends: '{origin}' }}]"
        ));
        let [log, rotated] = ["access.log", "access.log.1"].map(|name| proxy.process.path(name));
        let lines = |path| fs::read_to_string(path).unwrap_or_default().lines().count();
        proxy.get("/1");
        proxy
            .request("/2")
            .coming_from("/1")
            .header("user-agent", "a\" 500 \"\u{9b}b")
            .send();
        eventually("both are logged", || lines(&log) == 2);
        fs::rename(&log, &rotated).unwrap();
        proxy.process.signal(Signal::USR1);
        eventually("there is a new file", || log.exists());
        eventually("it is in use", || {
            proxy.get("/1").is_hit() && lines(&log) > 0
        });

        let text = fs::read_to_string(&rotated).unwrap();
        if format == "combined" {
            let first = text.lines().next().unwrap();
            let sent = proxy.get("/1").body.len();
            assert!(
                first.starts_with("127.0.0.1 - - [")
                    && first.contains(&format!("\"GET /1 HTTP/1.1\" 200 {sent} \"-\"")),
                "{first}"
            );
            assert!(
                text.contains(r#""http://site.test/1" "a\x22 500 \x22\xC2\x9Bb""#),
                "{text}"
            );
        }
        let mut simulate = std::process::Command::new(env!("CARGO_BIN_EXE_foresail"));
        let output = simulate
            .arg("simulate")
            .arg(&rotated)
            .arg("--json")
            .output()
            .unwrap();
        let report: Value = serde_json::from_slice(&output.stdout).unwrap();
        assert_eq!(report["requests"], lines(&rotated), "{text}");
    }
}
