//! One fetch serves every coding.

use std::io::Read;

use crate::harness::*;

pub fn text() -> String {
    (0..2000).map(|n| format!("<p>Line {n}")).collect()
}

pub fn decoded(response: &Response) -> String {
    let body = &response.body[..];
    let mut reader: Box<dyn Read> = match &*response.header("content-encoding") {
        "" => Box::new(body),
        "gzip" => Box::new(flate2::read::GzDecoder::new(body)),
        "br" => Box::new(brotli::Decompressor::new(body, 4096)),
        _ => Box::new(zstd::Decoder::new(body).unwrap()),
    };
    std::io::read_to_string(&mut reader).unwrap()
}

fn zstd_page() -> Reply {
    Reply::page(zstd::encode_all(text().as_bytes(), 1).unwrap()).header("content-encoding", "zstd")
}

#[test]
fn one_fetch_serves_every_coding_whichever_the_origin_used() {
    for page in [
        Reply::page(text()),
        zstd_page().header("vary", "Accept-Encoding"),
    ] {
        let (origin, proxy) = start();
        origin.serve("/", page.header("etag", "\"1\""));
        proxy.get_with("/", "accept-encoding", "zstd");
        for (accepted, coding) in [
            ("gzip", "gzip"),
            ("gzip, br", "br"),
            ("zstd", "zstd"),
            ("br;q=0", ""),
            ("", ""),
        ] {
            let response = proxy.get_with("/", "accept-encoding", accepted);
            assert_eq!(
                [response.header("content-encoding"), response.header("vary")],
                [coding, "Accept-Encoding"]
            );
            assert!(
                response.is_hit() && decoded(&response) == text(),
                "{accepted}"
            );
            let again = proxy.request("/").header("accept-encoding", accepted);
            assert_eq!(
                again
                    .header("if-none-match", &response.header("etag"))
                    .send()
                    .status,
                304
            );
        }
        assert_eq!(origin.count("/"), 1);
    }
}

#[test]
fn each_coding_is_made_once_and_counts_towards_the_cache() {
    let (origin, proxy) = start();
    origin.serve("/", Reply::page(text()).header("etag", "\"1\""));
    proxy.get("/");
    let before = proxy.metric("cache_bytes");
    let [first, _] = [0, 1].map(|_| proxy.get_with("/", "accept-encoding", "br"));
    assert_eq!(
        proxy.metric("cache_bytes") - before,
        first.body.len() as f64
    );
    assert_eq!(first.header("etag"), "W/\"1\"");
}

#[test]
fn a_revalidated_copy_is_converted_too_and_the_origin_sees_its_own_tag() {
    let (origin, proxy) = start();
    origin.serve(
        "/",
        zstd_page()
            .header("etag", "\"1\"")
            .cache_control("no-cache"),
    );
    proxy.get_with("/", "accept-encoding", "zstd");
    origin.serve("/", Reply::status(304));
    for accepted in ["gzip", ""] {
        let response = proxy.get_with("/", "accept-encoding", accepted);
        assert_eq!(
            (response.header("content-encoding"), decoded(&response)),
            (accepted.into(), text())
        );
        assert_eq!(origin.last("/").header("if-none-match"), "\"1\"");
    }
}

#[test]
fn some_responses_stay_as_they_are() {
    for (site, reply, range) in [
        (
            "",
            Reply::page(text()).cache_control("max-age=600, no-transform"),
            "none",
        ),
        ("", Reply::file("image/png", text()), "none"),
        ("", Reply::page("short"), "none"),
        ("", Reply::page(text()), "bytes=0-9"),
        ("cache: { compress: false }", Reply::page(text()), "none"),
    ] {
        let (origin, proxy) = start_with(site);
        origin.serve("/", reply);
        proxy.get("/");
        let response = proxy
            .request("/")
            .header("accept-encoding", "gzip")
            .header("range", range)
            .send();
        assert!(
            response.is_hit() && response.header("content-encoding").is_empty(),
            "{site} {range}"
        );
    }
}

#[test]
fn a_copy_that_decodes_past_the_size_limit_is_fetched_for_those_who_cannot_take_it() {
    let origin = Origin::start();
    let proxy = Proxy::start(&format!(
        "cache: {{ max_object_size: 16KiB }}\nsites: [{{ backends: '{origin}' }}]"
    ));
    origin.route("/", |request| {
        if request.header("accept-encoding") == "zstd" {
            zstd_page()
        } else {
            Reply::page(text())
        }
    });
    assert!(
        proxy
            .get_with("/", "accept-encoding", "zstd")
            .cache_status()
            .ends_with("stored")
    );
    assert_eq!((proxy.get("/").text(), origin.count("/")), (text(), 2));
}

#[test]
fn a_large_copy_is_served_uncompressed_while_it_is_converted() {
    let large: String = noise(400 << 10)
        .iter()
        .map(|byte| format!("{byte:02x}"))
        .collect();
    let packed = zstd::encode_all(large.as_bytes(), 1).unwrap();
    for page in [
        Reply::page(&large),
        Reply::page(packed).header("content-encoding", "zstd"),
    ] {
        let (origin, proxy) = start();
        origin.serve("/", page);
        proxy.get_with("/", "accept-encoding", "zstd");
        let coding = || {
            let response = proxy.get_with("/", "accept-encoding", "br");
            assert!(response.is_hit() && decoded(&response) == large);
            response.header("content-encoding")
        };
        assert_eq!(coding(), "");
        eventually("it has been converted", || coding() == "br");
    }
}
