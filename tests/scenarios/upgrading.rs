//! Handing over to a new process, draining, and living under systemd.

use std::net::TcpListener;
use std::os::unix::net::UnixDatagram;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use rustix::process::Signal;

use crate::disk::{await_written, config};
use crate::harness::*;

#[test]
fn no_request_fails_across_upgrades_and_the_cache_stays_warm() {
    let origin = Origin::start();
    origin.serve("/*", Reply::page("page"));
    let mut proxy = Proxy::start(&config(&origin, "", ""));
    proxy.get("/");
    let (address, is_over) = (proxy.address, AtomicBool::new(false));
    std::thread::scope(|scope| {
        let _stop = scopeguard::guard((), |()| is_over.store(true, Relaxed));
        for _ in 0..2 {
            scope.spawn(|| {
                while !is_over.load(Relaxed) {
                    let request = format!("GET / HTTP/1.1\r\nhost: {HOST}\r\n\r\n");
                    assert_eq!(Exchange::raw(address, request).finish().text(), "page");
                    std::thread::sleep(std::time::Duration::from_millis(5));
                }
            });
        }
        (0..3).for_each(|_| proxy.process.upgrade());
    });
    assert!(proxy.process.exit_status().success());
    assert_eq!(
        (origin.count("/"), proxy.admin("/healthz").status),
        (1, 200)
    );
}

#[test]
fn a_new_process_that_cannot_start_leaves_the_old_one_as_it_was() {
    let origin = Origin::start();
    origin.serve("/*", Reply::page("page"));
    let mut proxy = Proxy::start(&config(&origin, "", ""));
    proxy.configure("sites: nonsense");
    proxy.process.signal(Signal::USR2);
    eventually("it is given up", || {
        proxy.process.log().contains("not upgraded")
    });
    proxy.get("/");
    await_written(&proxy, 1);
    proxy.configure(&config(&origin, "", ""));
    proxy.process.upgrade();
    assert!(proxy.get("/").is_hit());
}

#[test]
fn a_change_that_the_old_process_finishes_purges_the_new_ones_copy() {
    let (origin, gate) = (Origin::start(), Gate::default());
    let held = Reply::status(204).held_by(&gate);
    origin.route("/a", move |request| match &*request.method {
        "POST" => held.clone(),
        _ => Reply::page("page"),
    });
    let mut proxy = Proxy::start(&config(&origin, "", ""));
    proxy.get("/a");
    let mut post = proxy.request("/a").method("POST").body("edit").open();
    eventually("it has arrived", || origin.count("/a") == 2);
    proxy.process.upgrade();
    assert!(proxy.get("/a").is_hit());
    gate.open();
    assert_eq!(post.finish().status, 204);
    assert!(!proxy.get("/a").is_hit());
}

#[test]
fn draining_fails_the_health_check_and_ends_event_streams() {
    let (origin, gate) = (Origin::start(), Gate::default());
    let events = Reply::file("text/event-stream", "data: 1\n\n").chunked();
    origin.serve(
        "/events",
        events.then_wait(&Gate::default()).then("data: 2\n\n"),
    );
    origin.serve(
        "/slow",
        Reply::page("half").then_wait(&gate).then(" and half"),
    );
    let mut proxy = Proxy::start(&format!(
        "shutdown_timeout: 10m\nsites: [{{ backends: ['{origin}'] }}]"
    ));
    let streams = ["text/event-stream", "*/*"].map(|accept| {
        let mut stream = proxy.request("/events").header("accept", accept).open();
        stream.read_until("data: 1\n\n");
        stream
    });
    let mut slow = proxy.request("/slow").open();
    slow.read_until("half");
    proxy.process.signal(Signal::TERM);
    eventually("it is unhealthy", || proxy.admin("/healthz").status == 503);
    gate.open();
    assert_eq!(slow.finish().text(), "half and half");
    assert!(proxy.process.exit_status().success());
    drop(streams);
}

#[test]
#[ignore = "needs systemd-socket-activate"]
fn systemd_opens_the_socket_and_is_told_of_readiness_and_of_a_successor() {
    let (origin, home) = (Origin::start(), tempfile::tempdir().unwrap());
    origin.serve("/", Reply::page("page"));
    let notices = UnixDatagram::bind(home.path().join("notify")).unwrap();
    notices
        .set_read_timeout(Some(std::time::Duration::from_secs(20)))
        .unwrap();
    let notice = || {
        let mut text = [0; 100];
        let length = notices.recv(&mut text).unwrap();
        String::from_utf8_lossy(&text[..length]).trim().to_owned()
    };
    let address = TcpListener::bind("127.0.0.1:0")
        .unwrap()
        .local_addr()
        .unwrap();
    let mut command = Command::new("systemd-socket-activate");
    command.args(["--listen", &address.to_string(), "--setenv=XDG_STATE_HOME"]);
    command.arg(format!(
        "--setenv=NOTIFY_SOCKET={}/notify",
        home.path().display()
    ));
    command.args([
        env!("CARGO_BIN_EXE_foresail"),
        "run",
        "--origin",
        &origin.to_string(),
    ]);
    command.args(["--listen", "127.0.0.1:0", "--admin", "127.0.0.1:0"]);
    let mut process = Process::of(command);
    eventually("the socket is open", || {
        std::net::TcpStream::connect(address).is_ok()
    });
    let get = || {
        Exchange::raw(address, "GET / HTTP/1.1\r\nhost: a\r\n\r\n")
            .finish()
            .text()
    };
    assert_eq!((get(), notice()), ("page".into(), "READY=1".into()));
    process.upgrade();
    assert!([notice(), notice()].contains(&format!("MAINPID={}", process.id())));
    assert!(process.exit_status().success());
    assert_eq!(get(), "page");
}
