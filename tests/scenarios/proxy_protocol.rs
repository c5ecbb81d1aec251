//! The PROXY protocol is believed from trusted proxies, and from nobody else.

use std::fs;
use std::net::{SocketAddr, TcpStream};
use std::process::Command;

use crate::harness::*;

const REQUEST: &str = "GET / HTTP/1.1\r\nHost: site.test\r\nX-Forwarded-For: 203.0.113.66\r\n\r\n";

/// The origin answers with what it is told of the visitor.
fn behind(trusted: &str, more_listeners: &str) -> (Origin, Proxy) {
    let origin = Origin::start();
    origin.route("/", |request| {
        Reply::page(format!(
            "{} {}",
            request.header("x-forwarded-for"),
            request.header("x-forwarded-proto")
        ))
        .cache_control("no-store")
    });
    let listen = format!("[{{ address: '127.0.0.1:0', proxy_protocol: true }}, {more_listeners}]");
    let proxy = Proxy::start(&format!(
        "listen: {listen}\ntrusted_proxies: {trusted}\nsites: [{{ backends: '{origin}' }}]"
    ));
    (origin, proxy)
}

#[test]
fn a_trusted_proxy_must_send_a_header_which_may_come_a_byte_at_a_time() {
    let (_origin, proxy) = behind("127.0.0.1", "");
    let second = b"\r\n\r\n\0\r\nQUIT\n\x21\x11\0\x0c\xc0\0\x02\x07\x7f\0\0\x01\0\x01\0\x50";
    for (header, address) in [
        (&b"PROXY TCP6 2001:db8::7 ::1 1 80\r\n"[..], "2001:db8::7"),
        (second, "192.0.2.7"),
    ] {
        let mut whole = Exchange::raw(proxy.address, [header, REQUEST.as_bytes()].concat());
        let mut dripping = Exchange::raw(proxy.address, "");
        header
            .chunks(1)
            .chain([REQUEST.as_bytes()])
            .for_each(|part| dripping.write(part));
        assert_eq!(
            [whole.finish().text(), dripping.finish().text()],
            [0; 2].map(|_| format!("{address} http"))
        );
    }
    for start in ["", "PROXY TCP4 nonsense 1 2 3\r\n"] {
        assert!(
            Exchange::raw(proxy.address, format!("{start}{REQUEST}"))
                .try_finish()
                .is_err()
        );
    }
    assert_eq!(
        proxy
            .process
            .log()
            .matches("sent no valid PROXY header")
            .count(),
        1
    );
}

#[test]
fn anybody_else_is_served_as_themselves_and_may_send_none() {
    let (_origin, proxy) = behind("192.0.2.1", "");
    assert_eq!(
        Exchange::raw(proxy.address, REQUEST).finish().text(),
        "127.0.0.1 http"
    );
    let forged = format!("PROXY TCP4 192.0.2.1 127.0.0.1 1 80\r\n{REQUEST}");
    assert_eq!(Exchange::raw(proxy.address, forged).finish().status, 400);
}

#[test]
#[ignore = "needs haproxy"]
fn haproxy_passes_visitors_on_in_both_versions_with_and_without_tls() {
    let (authority, folder) = (Authority::generate(), tempfile::tempdir().unwrap());
    let Identity { cert, key, .. } = &authority.issue(&["site.test"]);
    let tls = format!(
        "{{ address: '127.0.0.1:0', proxy_protocol: true, tls: {{ cert: '{}', key: '{}' }} }}",
        cert.display(),
        key.display()
    );
    // Visitors come from 127.0.0.1, and HAProxy from 127.0.0.2.
    let (_origin, proxy) = behind("127.0.0.2", &tls);
    let (plain, secure) = (
        proxy.address,
        proxy.process.announced("listening on https://").unwrap(),
    );
    fs::write(
        folder.path().join("both.pem"),
        [cert, key].map(|file| fs::read(file).unwrap()).concat(),
    )
    .unwrap();
    let routes = [
        ("", plain, "send-proxy"),
        ("", plain, "send-proxy-v2"),
        ("", secure, "send-proxy"),
        ("", secure, "send-proxy-v2"),
        ("ssl crt both.pem alpn h2", plain, "send-proxy-v2-ssl"),
    ];
    let fronts: [SocketAddr; 5] = routes.map(|_| free_address());
    let mut config =
        "defaults\n mode tcp\n timeout connect 20s\n timeout client 20s\n timeout server 20s\n"
            .to_owned();
    for (front, (options, back, version)) in fronts.iter().zip(routes) {
        config += &format!(
            "listen l{}\n bind {front} {options}\n server s {back} source 127.0.0.2 {version}\n",
            front.port()
        );
    }
    fs::write(folder.path().join("haproxy.cfg"), config).unwrap();
    let _haproxy = Program::start(
        Command::new("/usr/sbin/haproxy")
            .args(["-db", "-f", "haproxy.cfg"])
            .current_dir(&folder),
        fronts[4],
    );
    assert!(fronts.iter().all(|front| TcpStream::connect(front).is_ok()));
    for front in &fronts[..2] {
        assert_eq!(
            Exchange::raw(*front, REQUEST).finish().text(),
            "127.0.0.1 http"
        );
    }
    for front in &fronts[2..] {
        assert_eq!(
            get_securely(*front, &authority.file, "https://site.test/", &[])
                .unwrap()
                .1,
            "127.0.0.1 https"
        );
    }
}
