//! TLS and HTTP/2 towards visitors.

use std::fs;
use std::net::SocketAddr;

use crate::harness::*;

fn secure_proxy(origin: &Origin, identities: &[&Identity], site: &str) -> (Proxy, SocketAddr) {
    let files = |id: &&Identity| {
        format!(
            "{{ cert: '{}', key: '{}' }}",
            id.cert.display(),
            id.key.display()
        )
    };
    let tls: Vec<String> = identities.iter().map(files).collect();
    let listen = format!(
        "['127.0.0.1:0', {{ address: '127.0.0.1:0', tls: [{}] }}]",
        tls.join(", ")
    );
    let proxy = Proxy::start(&format!(
        "listen: {listen}\nsites: [{{ backends: '{origin}', {site} }}]"
    ));
    let address = proxy.process.announced("listening on https://").unwrap();
    (proxy, address)
}

/// The status and body of one HTTP/2 request, with `url`'s host checked against `authority`.
fn get(
    address: SocketAddr,
    authority: &Authority,
    url: &str,
    fields: &[(&str, &str)],
) -> anyhow::Result<(u16, String)> {
    get_securely(address, &authority.file, url, fields).map(|(status, text, _)| (status, text))
}

#[test]
fn each_name_gets_its_certificate_its_copy_and_its_prefetches() {
    let (origin, authority) = (Origin::start(), Authority::generate());
    origin.route("/1", |request| {
        Reply::page(format!("{} <a rel=next href=/2>", request.header("host"))).chunked()
    });
    let (proxy, address) = secure_proxy(
        &origin,
        &[
            &authority.issue(&["a.test"]),
            &authority.issue(&["*.b.test"]),
        ],
        "",
    );
    for host in ["a.test", "www.b.test"] {
        for _miss_then_hit in 0..2 {
            assert!(
                get(address, &authority, &format!("https://{host}/1"), &[])
                    .unwrap()
                    .1
                    .starts_with(host)
            );
            proxy.settle();
        }
        let prefetch = origin.last("/2");
        assert_eq!(
            [
                prefetch.header("host"),
                prefetch.header("x-forwarded-proto")
            ],
            [host, "https"]
        );
    }
    assert_eq!(origin.count("/1"), 2);
    assert!(get(address, &authority, "https://c.test/1", &[]).is_err());
    assert!(
        !get(
            address,
            &authority,
            "https://a.test/1",
            &[("host", "www.b.test")]
        )
        .is_ok_and(|(status, _)| status == 200)
    );
}

#[test]
fn split_cookies_reach_the_origin_as_one_line_and_make_the_request_personal() {
    let (origin, authority) = (Origin::start(), Authority::generate());
    origin.route("/", |request| Reply::page(request.header("cookie")));
    let (_proxy, address) = secure_proxy(&origin, &[&authority.issue(&["a.test"])], "");
    let body = |fields| {
        get(address, &authority, "https://a.test/", fields)
            .unwrap()
            .1
    };
    assert_eq!(
        [
            body(&[]),
            body(&[("cookie", "_ga=1"), ("cookie", "sid=A")]),
            body(&[])
        ],
        ["", "_ga=1; sid=A", ""]
    );
}

#[test]
fn a_renewed_certificate_is_used_and_a_broken_one_is_not() {
    let (origin, old, new) = (
        Origin::start(),
        Authority::generate(),
        Authority::generate(),
    );
    let (files, renewed) = (old.issue(&["a.test"]), new.issue(&["a.test"]));
    let (proxy, address) = secure_proxy(&origin, &[&files], "");
    fs::copy(&renewed.cert, &files.cert).unwrap();
    let refusal = proxy.admin_post("/api/reload", "").text();
    assert!(
        refusal.contains("listen[1].tls.key") && refusal.contains("does not go with"),
        "{refusal}"
    );
    assert!(get(address, &old, "https://a.test/", &[]).is_ok());
    fs::copy(&renewed.key, &files.key).unwrap();
    eventually("the new one is served", || {
        get(address, &new, "https://a.test/", &[]).is_ok()
    });
}

#[test]
fn plain_requests_are_sent_to_https_except_for_certificate_challenges() {
    let (origin, authority) = (Origin::start(), Authority::generate());
    origin.serve("/*", Reply::page("page"));
    let site = "redirect_to_https: true, rules: [{ path: /plain, redirect_to_https: false }]";
    let (proxy, address) = secure_proxy(&origin, &[&authority.issue(&[HOST])], site);
    let response = proxy.get("/a?utm_source=x");
    assert_eq!(
        (response.status, response.header("location")),
        (301, "https://site.test/a?utm_source=x".into())
    );
    let response = proxy
        .request("/a")
        .method("POST")
        .header("host", "site.test:8080")
        .body("x")
        .send();
    assert_eq!(
        (response.status, response.header("location")),
        (308, format!("https://site.test:{}/a", address.port()))
    );
    assert_eq!(
        [
            proxy.get("/plain").status,
            proxy.get("/.well-known/acme-challenge/t").status
        ],
        [200; 2]
    );
    assert_eq!(
        get(address, &authority, "https://site.test/a", &[]).unwrap(),
        (200, "page".into())
    );
}

#[test]
fn a_client_with_any_one_key_exchange_is_served_in_one_round_trip() {
    let (origin, authority) = (Origin::start(), Authority::generate());
    origin.serve("/", Reply::page("page"));
    let (_proxy, address) = secure_proxy(&origin, &[&authority.issue(&["a.test"])], "");
    for group in tokio_rustls::rustls::crypto::ring::ALL_KX_GROUPS {
        let answer = get_with_groups(
            address,
            &authority.file,
            "https://a.test/",
            &[],
            vec![*group],
        );
        assert_eq!(answer.unwrap().0, 200, "{group:?}");
    }
}
