//! Odd requests and responses that must not become a wrong answer, or hold the site up.

use std::io::{Read, Write};
use std::net::TcpStream;

use crate::harness::*;

#[test]
fn a_header_spelled_with_underscores_shapes_no_shared_copy() {
    let (origin, proxy) = start();
    origin.route("/", |request| Reply::page(request.header("x_api_key")));
    assert_eq!(
        [
            proxy.get_with("/", "X_Api_Key", "a").text(),
            proxy.get("/").text()
        ],
        ["a", ""]
    );
}

#[test]
fn what_the_origin_makes_for_prefetches_alone_is_not_shown() {
    let (origin, proxy) = start();
    origin.serve("/1", Reply::leading_to("/2"));
    origin.route("/2", |request| {
        Reply::page(request.header("sec-purpose")).header("vary", "Sec-Purpose")
    });
    proxy.get("/1");
    assert_eq!(
        (proxy.get("/2").text(), origin.count("/2")),
        (String::new(), 2)
    );
}

#[test]
fn an_early_range_of_an_unstored_response_costs_one_request_and_a_late_one_is_left_to_the_origin() {
    let (origin, proxy) = start();
    let file = Reply::file("video/mp4", noise(3 << 20)).header("accept-ranges", "bytes");
    origin.serve("/*", file.cache_control("no-store"));
    assert_eq!(
        (
            proxy.get_with("/once", "range", "bytes=0-1").body,
            origin.count("/once")
        ),
        (noise(2), 1)
    );
    proxy.get_with("/seek", "range", "bytes=-5");
    assert_eq!(origin.last("/seek").header("range"), "bytes=-5");
}

#[test]
fn a_range_of_nothing_gets_the_whole() {
    let (origin, proxy) = start();
    for (target, body, range) in [
        ("/empty", "", "bytes=-5"),
        ("/ten", "0123456789", "bytes=-0"),
    ] {
        origin.serve(target, Reply::page(body));
        for _miss_then_hit in 0..2 {
            let response = proxy.get_with(target, "range", range);
            assert_eq!((response.status, response.text()), (200, body.into()));
        }
    }
}

#[test]
fn a_purge_finds_any_spelling_port_and_forwarded_host() {
    let origin = Origin::start();
    let proxy = Proxy::start(&format!(
        "trusted_proxies: 127.0.0.1\nsites: [{{ backends: '{origin}' }}]"
    ));
    origin.route("/*", |request| Reply::page(&request.target));
    for (target, (name, host), url) in [
        ("/p?n=%c3%a9", ("host", HOST), "http://site.test/p?n=é"),
        ("/p?q=o'b", ("host", HOST), "http://site.test/p?q=o'b"),
        ("/p", ("host", "site.test:8080"), "https://site.test:8443/p"),
        (
            "/p",
            ("x-forwarded-host", "Public.test"),
            "http://public.test/p",
        ),
    ] {
        proxy.get_with(target, name, host);
        assert_eq!(
            proxy.command("purge", &[url]),
            Ok("purged 1 copy\n".into()),
            "{url}"
        );
    }
    let spellings = ["/a/b", "/a%2Fb", "/a%2fb"];
    assert_eq!(spellings.map(|target| proxy.get(target).text()), spellings);
}

#[test]
fn a_body_cut_short_shows_even_where_closing_is_how_bodies_end() {
    let (origin, proxy) = start();
    origin.serve("/chunked", Reply::page("half").then_hang_up().chunked());
    let mut old = TcpStream::connect(proxy.address).unwrap();
    old.write_all(b"GET /chunked HTTP/1.0\r\n\r\n").unwrap();
    let mut text = String::new();
    assert!(
        old.read_to_string(&mut text).is_err() || text.contains(" 502 "),
        "{text}"
    );

    let head = "HTTP/1.1 200 OK\r\nCache-Control: max-age=600\r\nContent-Encoding: zstd\r\nConnection: close\r\n\r\n(";
    origin.serve("/closed", Reply::raw(head));
    assert!(
        ![0; 2].map(|_| proxy
            .get_with("/closed", "accept-encoding", "zstd")
            .is_hit())[1]
    );
}

#[test]
fn a_response_that_cannot_be_passed_on_truly_is_a_502() {
    let (origin, proxy) = start();
    for head in [
        "101 Switching Protocols\r\nUpgrade: x",
        "200 OK\r\nTransfer-Encoding: gzip, chunked",
    ] {
        origin.serve(
            "/",
            Reply::raw(&format!("HTTP/1.1 {head}\r\n\r\n0\r\n\r\n")),
        );
        assert_eq!(proxy.get("/").status, 502, "{head}");
    }
}

#[test]
fn stalled_uploads_do_not_keep_the_workers() {
    let origin = Origin::start();
    let proxy = Proxy::start(&format!(
        "sites: [{{ backends: {{ url: '{origin}', workers: 1 }} }}]"
    ));
    let _stalled = proxy
        .request("/upload")
        .method("POST")
        .header("content-length", "9000000")
        .open();
    origin.last("/upload");
    assert_eq!(proxy.request("/page").open().finish().status, 404);
}

#[test]
fn a_websocket_carries_both_ways_at_once_and_does_not_delay_the_exit() {
    let (origin, mut proxy) = start();
    origin.serve(
        "/",
        Reply::status(101)
            .header("connection", "Upgrade")
            .header("upgrade", "websocket")
            .then_echo(),
    );
    let mut socket = TcpStream::connect(proxy.address).unwrap();
    socket
        .set_read_timeout(Some(std::time::Duration::from_secs(20)))
        .unwrap();
    socket
        .write_all(
            b"GET / HTTP/1.1\r\nHost: a\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n",
        )
        .unwrap();
    let mut head = Vec::new();
    while !head.ends_with(b"\r\n\r\n") {
        (&socket).take(1).read_to_end(&mut head).unwrap();
    }
    let (sent, mut echoed) = (noise(32 << 20), vec![0; 32 << 20]);
    std::thread::scope(|scope| {
        scope.spawn(|| (&socket).write_all(&sent));
        (&socket).read_exact(&mut echoed).unwrap();
    });
    assert!(echoed == sent);
    proxy.process.signal(rustix::process::Signal::TERM);
    assert!(proxy.process.exit_status().success());
}
