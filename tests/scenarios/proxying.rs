//! Requests reach the right origin, unchanged but for the headers that a proxy owes it.

use crate::harness::*;

#[test]
fn an_origin_flag_is_all_that_is_needed() {
    let origin = Origin::start();
    origin.serve("/", Reply::page("home"));
    let proxy = Proxy::with_flags(&["--origin", &origin.to_string()]);
    assert_eq!(proxy.get("/").text(), "home");
    assert!(proxy.get("/").is_hit());
}

#[test]
pub fn the_host_chooses_the_site() {
    let (docs, shop) = (Origin::start(), Origin::start());
    docs.serve("/", Reply::page("docs"));
    shop.serve("/", Reply::page("shop"));
    let proxy = Proxy::start(&format!(
        "sites:
          - {{ name: docs, hosts: [docs.test], backends: ['{docs}'] }}
          - {{ name: shop, hosts: ['*.shop.test'], backends: ['{shop}'] }}"
    ));
    assert_eq!(proxy.get_with("/", "host", "DOCS.test:8080").text(), "docs");
    assert_eq!(proxy.get_with("/", "host", "eu.shop.test").text(), "shop");
    assert!(matches!(
        proxy.get_with("/", "host", "other.test").status,
        404 | 421
    ));
    assert_eq!((docs.count("/"), shop.count("/")), (1, 1));
}

#[test]
pub fn any_method_and_body_goes_both_ways() {
    let (origin, proxy) = start();
    origin.route("/echo", |request| Reply::status(201).then(&request.body));
    let body = noise(300_000);
    for method in ["POST", "PUT", "PATCH", "DELETE", "OPTIONS", "PROPFIND"] {
        let response = proxy.request("/echo").method(method).body(&body).send();
        assert_eq!(origin.last("/echo").method, method);
        assert_eq!(
            (response.status, response.cache_status()),
            (201, "fwd=method".into())
        );
        assert!(response.body == body, "{method}");
    }
}

#[test]
pub fn the_target_reaches_the_origin_as_sent() {
    let (origin, proxy) = start();
    for target in ["/a%2Fb//c?z=%20&a=+&a", "/a/../b", "/p?"] {
        proxy.get(target);
        assert_eq!(origin.count(target), 1, "{target}");
    }
}

#[test]
pub fn the_origin_learns_who_asked_and_through_what() {
    let (origin, proxy) = start();
    let response = proxy
        .request("/")
        .method("POST")
        .header("via", "1.1 edge")
        .body("x")
        .send();
    let request = origin.last("/");
    assert_eq!(request.header("host"), HOST);
    assert_eq!(request.header("x-forwarded-for"), "127.0.0.1");
    assert_eq!(request.header("x-forwarded-proto"), "http");
    assert_eq!(request.header("x-forwarded-host"), HOST);
    let via = |protocol| match protocol {
        Protocol::Http1 => "1.1 Foresail",
        Protocol::Http2 => "2 Foresail",
    };
    let Protocols { visitor, backend } = Protocols::current();
    assert_eq!(request.header("via"), format!("1.1 edge, {}", via(visitor)));
    assert_eq!(response.header("via"), via(backend));
}

#[test]
pub fn a_trusted_proxy_is_believed() {
    let origin = Origin::start();
    let proxy = Proxy::start(&format!(
        "trusted_proxies: [127.0.0.0/8]\nsites: [{{ backends: ['{origin}'] }}]"
    ));
    let request = proxy.request("/").header("x-forwarded-for", "203.0.113.7");
    request.header("x-forwarded-proto", "https").send();
    assert!(
        origin
            .last("/")
            .header("x-forwarded-for")
            .starts_with("203.0.113.7")
    );
    assert_eq!(origin.last("/").header("x-forwarded-proto"), "https");
}

#[test]
fn hop_by_hop_headers_stop_at_the_proxy() {
    let (origin, proxy) = start();
    origin.serve(
        "/",
        Reply::page("")
            .header("connection", "x-hop")
            .header("x-hop", "origin"),
    );
    let miss = proxy
        .request("/")
        .header("connection", "x-hop")
        .header("x-hop", "visitor")
        .send();
    assert_eq!(origin.last("/").header("x-hop"), "");
    assert_eq!(miss.header("x-hop"), "");
    assert_eq!(proxy.get("/").header("x-hop"), "");
}

#[test]
pub fn a_connection_carries_one_request_after_another() {
    let (origin, proxy) = start();
    origin.route("/*", |request| Reply::page(&request.target));
    let mut exchange = proxy.request("/a").open();
    assert_eq!(exchange.finish().text(), "/a");
    for target in ["/a", "/b"] {
        exchange.write(format!("GET {target} HTTP/1.1\r\nhost: {HOST}\r\n\r\n"));
        assert_eq!(exchange.finish().text(), target);
    }
}

#[test]
fn a_malformed_request_is_refused() {
    let (origin, proxy) = start();
    for request in [
        "GET / HTTP/1.1\r\n\r\n",
        "GET / HTTP/1.1\r\nhost: a.test\r\nhost: b.test\r\n\r\n",
        "GET / HTTP/1.1\r\nhost: a.test/b\r\n\r\n",
        "not a request\r\n\r\n",
    ] {
        assert_eq!(
            Exchange::raw(proxy.address, request).finish().status,
            400,
            "{request:?}"
        );
    }
    assert_eq!(proxy.get(&"/long".repeat(2000)).status, 414);
    assert_eq!(origin.count("*"), 0);
}

#[test]
pub fn a_silent_origin_gives_504() {
    let (origin, proxy) = start_with("timeouts: { read: 200ms }");
    origin.serve("/", Reply::page("late").held_by(&Gate::default()));
    assert_eq!(proxy.get("/").status, 504);
    assert_eq!(origin.count("/"), 1);
}

#[test]
pub fn an_origin_that_does_not_speak_http_gives_502() {
    let (origin, proxy) = start();
    origin.serve("/", Reply::page("").preceded_by("220 mail ready\r\n\r\n"));
    assert_eq!(proxy.get("/").status, 502);
}

#[test]
pub fn a_post_that_the_origin_drops_is_not_sent_again() {
    let (origin, proxy) = start();
    origin.serve("/pay", Reply::dropped());
    // Leaves a used connection in the pool, which is when a retry tempts.
    proxy.get("/");
    assert_eq!(
        proxy.request("/pay").method("POST").body("1").send().status,
        502
    );
    assert_eq!(origin.count("/pay"), 1);
}

#[test]
pub fn the_final_response_after_interim_ones_is_served_and_stored() {
    let (origin, proxy) = start();
    let hints = "HTTP/1.1 103 Early Hints\r\nlink: </a.css>; rel=preload\r\n\r\n";
    origin.serve("/", Reply::page("final").preceded_by(&hints.repeat(2)));
    for response in [proxy.get("/"), proxy.get("/")] {
        assert_eq!((response.status, response.text()), (200, "final".into()));
    }
    assert_eq!(origin.count("/"), 1);
}
