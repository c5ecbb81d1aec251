//! What browsers are told, and what they get when they act on it.

mod chromium;
mod requests;
mod rules;

use serde_json::{Value, json};

use crate::harness::*;

const TAG: (&str, &str) = ("sec-speculation-tags", "\"foresail\"");

const START: &str = r#"<a id=next rel=next href=/next>Next</a> <p><a id=other href=/other>Other</a>
    <p><a id=out href=/logout>Sign out</a> <p><a id=cart href="/shop?add-to-cart=7">Buy</a>
    <p><a rel=nofollow href=/vote>Vote</a> <a href=/private/a>Robots</a> <a href="http://site.test//evil.test/">Odd</a>
    <form method=post action=/login><button id=in>Sign in</button></form>"#;

/// `/start` and what it links to, under a strict Content Security Policy. Pages greet members.
fn site(keys: &str) -> (Origin, Proxy) {
    let (origin, proxy) = start_with(keys);
    let policy = "default-src 'none'; base-uri 'none'; require-trusted-types-for 'script'";
    origin.route("/*", move |request| {
        let body = if request.target == "/start" {
            START
        } else {
            "<a rel=next href=/start>Back</a>"
        };
        Reply::page(format!("<title>{}</title>{body}", request.header("cookie")))
            .header("content-security-policy", policy)
    });
    origin.serve(
        "/robots.txt",
        Reply::file("text/plain", "User-agent: *\nDisallow: /private/"),
    );
    origin.serve(
        "/login",
        Reply::status(303)
            .header("location", "/start")
            .header("set-cookie", "sid=A"),
    );
    (origin, proxy)
}

fn rules_url(page: &Response) -> String {
    page.header("speculation-rules")
        .rsplit(", ")
        .next()
        .unwrap()
        .trim_matches('"')
        .into()
}

/// The URLs that the rules of `page` name, to be fetched at once and on hover.
fn hinted(proxy: &Proxy, page: &Response, visitor: usize) -> [Value; 2] {
    let response = proxy.request(&rules_url(page)).visitor(visitor).send();
    assert_eq!(
        [
            response.header("content-type"),
            response.header("cache-control")
        ],
        ["application/speculationrules+json", "no-store"]
    );
    let rules: Value = serde_json::from_slice(&response.body).unwrap();
    assert_eq!(rules["tag"], "foresail");
    ["immediate", "moderate"].map(|eagerness| {
        let rule = rules["prefetch"]
            .as_array()
            .unwrap()
            .iter()
            .find(|rule| rule["eagerness"] == eagerness);
        rule.map_or(json!([]), |rule| rule["urls"].clone())
    })
}

fn by_hint(proxy: &Proxy, target: &str, visitor: usize) -> Response {
    let request = proxy.request(target).visitor(visitor).coming_from("/start");
    request
        .header("sec-purpose", "prefetch")
        .header(TAG.0, TAG.1)
        .send()
}
