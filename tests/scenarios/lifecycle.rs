//! Starting, stopping, and living with an origin that does the same.

use std::net::{TcpListener, TcpStream};

use rustix::process::Signal;

use crate::harness::*;

/// A proxy that would outlast the scenario if it sat out its grace period.
fn patient_proxy(origin: &Origin) -> Proxy {
    Proxy::start(&format!(
        "shutdown_timeout: 10m\nsites: [{{ backends: ['{origin}'] }}]"
    ))
}

#[test]
fn a_busy_port_gets_a_plain_message() {
    let origin = Origin::start();
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let busy = taken.local_addr().unwrap().to_string();
    for [listen, admin] in [[&busy, "127.0.0.1:0"], ["127.0.0.1:0", &busy]] {
        let url = origin.to_string();
        let mut process = Process::run(&["--origin", &url, "--listen", listen, "--admin", admin]);
        assert_eq!(process.exit_status().code(), Some(1));
        let log = process.log();
        assert!(log.contains(&busy) && log.contains("in use"), "{log}");
    }
}

#[test]
fn an_origin_that_is_down_at_the_start_is_named_and_used_once_it_is_up() {
    let mut origin = Origin::start();
    origin.serve("/", Reply::page("up"));
    origin.stop();
    let proxy = Proxy::with_flags(&["--origin", &origin.to_string()]);
    assert_eq!(proxy.get("/").status, 502);
    eventually("the log names the origin and the cause", || {
        let (log, address) = (proxy.process.log(), origin.address.to_string());
        log.lines()
            .any(|line| line.contains(&address) && line.contains("refused"))
    });
    origin.restart();
    eventually("the proxy recovers", || proxy.get("/").text() == "up");
}

#[test]
fn cached_pages_outlive_the_origin_and_the_rest_return_with_it() {
    let (mut origin, proxy) = start();
    origin.serve("/*", Reply::page("up"));
    proxy.get("/cached");
    origin.stop();
    assert_eq!(proxy.get("/cached").text(), "up");
    assert_eq!(proxy.get("/other").status, 502);
    origin.restart();
    eventually("the proxy recovers", || proxy.get("/other").text() == "up");
}

#[test]
fn a_signal_ends_an_idle_proxy_at_once() {
    let origin = Origin::start();
    for signal in [Signal::TERM, Signal::INT] {
        let mut proxy = patient_proxy(&origin);
        let mut kept_alive = proxy.request("/").open();
        kept_alive.finish();
        proxy.process.signal(signal);
        assert!(proxy.process.exit_status().success(), "{signal:?}");
    }
}

#[test]
fn a_signal_lets_requests_in_flight_finish() {
    for signal in [Signal::TERM, Signal::INT] {
        let (origin, gate) = (Origin::start(), Gate::default());
        origin.serve("/", Reply::page("half").then_wait(&gate).then(" and half"));
        let mut proxy = patient_proxy(&origin);
        let mut exchange = proxy.request("/").open();
        exchange.read_until("half");
        proxy.process.signal(signal);
        eventually("new connections are refused", || {
            TcpStream::connect(proxy.address).is_err()
        });
        gate.open();
        assert_eq!(exchange.finish().text(), "half and half");
        assert!(proxy.process.exit_status().success(), "{signal:?}");
    }
}

#[test]
fn a_prefetch_in_flight_does_not_delay_the_exit() {
    let origin = Origin::start();
    origin.serve("/1", Reply::leading_to("/2"));
    origin.serve("/2", Reply::page("").held_by(&Gate::default()));
    let mut proxy = patient_proxy(&origin);
    proxy.request("/1").open().finish();
    assert!(origin.last("/2").is_prefetch());
    proxy.process.signal(Signal::TERM);
    assert!(proxy.process.exit_status().success());
}

#[test]
fn a_request_that_never_ends_is_given_up_after_the_shutdown_timeout() {
    let origin = Origin::start();
    origin.serve(
        "/",
        Reply::page("half")
            .then_wait(&Gate::default())
            .then(" and half"),
    );
    let mut proxy = Proxy::start(&format!(
        "shutdown_timeout: 200ms\nsites: [{{ backends: ['{origin}'] }}]"
    ));
    let mut exchange = proxy.request("/").open();
    exchange.read_until("half");
    proxy.process.signal(Signal::TERM);
    assert!(proxy.process.exit_status().success());
    assert!(exchange.try_finish().is_err());
}
