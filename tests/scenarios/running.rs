//! What an operator meets: addresses, signals, the service's unit, and figures that must be true.

use std::fs;
use std::io::Write;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener};
use std::process::Command;

use rustix::fs::{CWD, FileType, Mode, mknodat};
use rustix::process::Signal;

use crate::harness::*;

const RELOADED: &str = "configuration reloaded";

fn free_port() -> u16 {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    listener.local_addr().unwrap().port()
}

#[test]
fn both_address_families_share_a_port() {
    if TcpListener::bind("[::1]:0").is_err() {
        return eprintln!("skipped, since this machine has no IPv6");
    }
    let origin = Origin::start();
    origin.serve("/", Reply::page("up"));
    for hosts in [
        &["0.0.0.0", "[::]"][..],
        &["[::]", "0.0.0.0"],
        &["[::]", "127.0.0.1"],
        &["[::]", "[::ffff:127.0.0.1]"],
        &["0.0.0.0", "[::1]"],
        &["[::]"],
    ] {
        let port = free_port();
        let listen: Vec<_> = hosts.iter().map(|host| format!("{host}:{port}")).collect();
        let _proxy = Proxy::start(&format!(
            "listen: {listen:?}\nsites: [{{ backends: '{origin}' }}]"
        ));
        for ip in [
            IpAddr::from(Ipv4Addr::LOCALHOST),
            Ipv6Addr::LOCALHOST.into(),
        ] {
            let mut exchange = Exchange::raw(
                SocketAddr::new(ip, port),
                "GET / HTTP/1.1\r\nhost: a\r\n\r\n",
            );
            assert_eq!(exchange.finish().text(), "up", "{hosts:?} at {ip}");
        }
    }
}

#[test]
fn a_signal_that_comes_while_the_configuration_is_read_takes_effect_later() {
    let (origin, folder) = (Origin::start(), tempfile::tempdir().unwrap());
    let [file, next] = ["foresail.yaml", "next"].map(|name| folder.path().join(name));
    let yaml = format!("listen: 0\nadmin: {{ listen: 0 }}\nsites: [{{ backends: '{origin}' }}]");
    mknodat(CWD, &file, FileType::Fifo, Mode::RWXU, 0).unwrap();
    let process = Process::run(&["--config", file.to_str().unwrap()]);
    // Opening a pipe waits for its reader, who then waits for the text.
    let mut pipe = fs::File::options().write(true).open(&file).unwrap();
    process.signal(Signal::HUP);
    process.signal(Signal::USR1);
    fs::write(&next, &yaml).unwrap();
    fs::rename(next, file).unwrap();
    pipe.write_all(yaml.as_bytes()).unwrap();
    drop(pipe);
    eventually("it reloads", || process.log().contains(RELOADED));
}

#[test]
fn the_unit_reloads_with_nothing_but_a_shell() {
    let (_origin, proxy) = start();
    let unit = include_str!("../../packaging/foresail.service");
    let commands = unit
        .lines()
        .filter_map(|line| line.strip_prefix("ExecReload="));
    for command in commands.filter(|command| !command.starts_with("/usr/bin/foresail ")) {
        let script = command
            .strip_prefix("/bin/sh -c ")
            .expect(command)
            .trim_matches('\'');
        let mut shell = Command::new("/bin/sh");
        shell.args(["-c", script]).env("PATH", "/nonexistent");
        assert!(
            shell
                .env("MAINPID", proxy.process.id().to_string())
                .status()
                .unwrap()
                .success()
        );
    }
    eventually("it reloads", || proxy.process.log().contains(RELOADED));
}

#[test]
fn a_visitor_who_hangs_up_is_no_error() {
    let (origin, proxy) = start();
    origin.serve("/*", Reply::page("").held_by(&Gate::default()));
    let personal = proxy.request("/personal").header("cookie", "sid=A").open();
    origin.last("/personal");
    let uploads = [
        "content-length: 9\r\n\r\nhalf",
        "transfer-encoding: chunked\r\n\r\n9\r\nhalf",
    ]
    .map(|rest| {
        Exchange::raw(
            proxy.address,
            format!("POST / HTTP/1.1\r\nhost: a\r\n{rest}"),
        )
    });
    eventually("all have arrived", || {
        proxy.metric("requests_in_flight") == 3.0
    });
    drop((personal, uploads));
    eventually("all are counted", || proxy.metric("requests_total") == 3.0);
    assert_eq!(proxy.metric("requests_total{outcome=abandoned}"), 3.0);
    assert_eq!(proxy.metric("backend_errors_total"), 0.0);
}

#[test]
fn a_backends_5xx_is_counted_apart_from_the_proxys_errors() {
    let (origin, proxy) = start();
    for status in [200, 404, 500, 503] {
        origin.serve("/*", Reply::status(status));
        proxy.get(&format!("/{status}"));
    }
    let counts = [
        "backend_5xx_total",
        "backend_errors_total",
        "requests_total{outcome=error}",
    ];
    assert_eq!(counts.map(|name| proxy.metric(name)), [2.0, 0.0, 0.0]);
}
