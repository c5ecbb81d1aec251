//! The operator's pages stand in for Foresail's own errors, and for no others.

use std::fs;

use crate::harness::*;

#[test]
fn a_site_s_page_comes_before_the_general_one_and_a_reload_reads_them_again() {
    let (mut origin, folder) = (Origin::start(), tempfile::tempdir().unwrap());
    let file = |name: &str, text: &str| {
        fs::write(folder.path().join(name), text).unwrap();
        folder.path().join(name).display().to_string()
    };
    let (client, server, own) = (
        file("4xx.html", "<h1>No</h1>"),
        file("5xx.html", "<h1>Sorry</h1>"),
        file("502.json", "{}"),
    );
    let proxy = Proxy::start(&format!(
        "error_pages: {{ 4xx: '{client}', 5xx: '{server}' }}\nsites: [{{ hosts: site.test, backends: '{origin}' }}, \
         {{ hosts: api.test, backends: '{origin}', error_pages: {{ 502: '{own}' }} }}]"
    ));
    let seen = |response: Response| {
        (
            response.status,
            response.header("content-type"),
            response.text(),
        )
    };
    let html = |status, text: &str| {
        (
            status,
            "text/html; charset=utf-8".to_owned(),
            text.to_owned(),
        )
    };
    origin.serve("/broken", Reply::status(500).then("the origin's"));
    assert_eq!(proxy.get("/broken").text(), "the origin's");
    assert_eq!(
        seen(proxy.get_with("/", "host", "unknown.test")),
        html(421, "<h1>No</h1>")
    );
    assert_eq!(
        seen(Exchange::raw(proxy.address, "nonsense\0\r\n\r\n").finish()),
        html(400, "<h1>No</h1>")
    );
    origin.stop();
    assert_eq!(seen(proxy.get("/")), html(502, "<h1>Sorry</h1>"));
    assert_eq!(proxy.get("/").header("cache-control"), "no-store");
    assert_eq!(
        seen(proxy.get_with("/", "host", "api.test")),
        (502, "application/json".into(), "{}".into())
    );
    file("5xx.html", "<h1>Back soon</h1>");
    proxy.process.signal(rustix::process::Signal::HUP);
    eventually("the new page is sent", || {
        proxy.get("/").text() == "<h1>Back soon</h1>"
    });
}
