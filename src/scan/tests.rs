//! Documents in, links out, through the scanner's own interface.

mod bytes;
mod markup;

use super::*;

const HTML: (&str, &str) = ("content-type", "text/html");
const CSS: (&str, &str) = ("content-type", "text/css");

fn scanner(headers: &[(&'static str, &str)]) -> Option<Scanner> {
    let map = crate::fields::headers(headers);
    let url = Url::parse("http://example.com/docs/page").unwrap();
    Scanner::new(url, &map, Options::default())
}

fn scan(headers: &[(&'static str, &str)], body: impl AsRef<[u8]>) -> Links {
    let mut scanner = scanner(headers).unwrap();
    scanner.write(body.as_ref());
    scanner.finish()
}

fn page(html: &str) -> Links {
    scan(&[HTML], html)
}

/// The targets, each with a `!` if it is forbidden.
fn anchors(links: &Links) -> Vec<String> {
    let mark = |forbidden| if forbidden { "!" } else { "" };
    let anchors = links.anchors.iter();
    anchors
        .map(|a| format!("{}{}", a.target, mark(a.forbidden)))
        .collect()
}

/// The kinds and targets, each in brackets if it is optional.
fn assets(links: &Links) -> Vec<String> {
    let describe = |asset: &crate::links::Asset| match asset.optional {
        true => format!("{:?} [{}]", asset.kind, asset.target),
        false => format!("{:?} {}", asset.kind, asset.target),
    };
    links.assets.iter().map(describe).collect()
}

#[test]
fn a_scanner_can_live_in_a_request_context() {
    let scanner: Option<Box<dyn Send + Sync>> = scanner(&[HTML]).map(|s| Box::new(s) as _);
    assert!(scanner.is_some());
}

#[test]
fn only_pages_and_stylesheets_in_known_codings_are_scanned() {
    for content_type in [
        "TEXT/HTML;charset=",
        "application/xhtml+xml",
        "text/css ; x",
    ] {
        assert!(scanner(&[("content-type", content_type)]).is_some());
    }
    assert!(scanner(&[]).is_none());
    assert!(scanner(&[("content-type", "text/plain")]).is_none());
    assert!(scanner(&[HTML, ("content-encoding", "compress")]).is_none());
    assert!(scanner(&[HTML, ("content-encoding", "gzip, br")]).is_none());
}

#[test]
fn link_headers_count_and_ignore_the_base() {
    let link =
        r#"<a,b>; title="x, <y>; rel=up"; rel="next", </c>;REL=canonical, </s>; rel=preload"#;
    let links = scan(&[HTML, ("link", link)], "<base href=/other/>");
    assert_eq!(anchors(&links), ["/docs/a,b"]);
    assert_eq!(links.anchors[0].relation, crate::links::Relation::Next);
    assert_eq!(links.canonical, Some("/c".into()));
}

#[test]
fn a_robots_header_can_forbid_every_link() {
    for (directives, expected) in [
        ("noindex, NOFOLLOW", "/a!"),
        ("googlebot: none", "/a!"),
        ("noindex, max-image-preview: none", "/a"),
    ] {
        let links = scan(&[HTML, ("x-robots-tag", directives)], "<a href=/a>");
        assert_eq!(anchors(&links), [expected]);
    }
}

#[test]
fn a_stylesheet_gives_imports_fonts_and_images() {
    let css = r#"@import "a.css" screen; @IMPORT url(/b.css) supports(background: url(no));
        @namespace svg url(/no); /* url(/no) */
        @media print { @font-face { src: url("f.woff2") format("woff2"), local("no") } }
        a::after { content: "/no"; background: URL( 'i\2e png' ), url(data:x), url(#no) }
        b { background: image-set("1.png" 1x, url(2.png) 2x type("image/png")) }
        @supports (mask: url(no)) { c { mask: url(//example.org/no), url(m.svg#id) } }"#;
    let expected = [
        "Style /docs/a.css",
        "Style /b.css",
        "Font [/docs/f.woff2]",
        "Image [/docs/i.png]",
        "Image [/docs/1.png]",
        "Image [/docs/2.png]",
        "Image [/docs/m.svg]",
    ];
    assert_eq!(assets(&scan(&[CSS], css)), expected);
}

#[test]
fn endless_nesting_in_a_stylesheet_is_skipped() {
    let css = format!("a{{b:url(/a)}}{}url(/b)", "{f(".repeat(100_000));
    assert_eq!(assets(&scan(&[CSS], css)), ["Image [/a]"]);
}
