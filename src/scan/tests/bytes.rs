//! Charsets, content codings, chunks and damage.

use std::io::{Read, Write};

use encoding_rs::{SHIFT_JIS, WINDOWS_1251, WINDOWS_1252};
use flate2::Compression;
use flate2::read::{DeflateEncoder, GzEncoder, ZlibEncoder};

use super::*;
use crate::scan::charset::SNIFF_BYTES;
use crate::scan::document::MAX_PAGE_BYTES;

/// `body` in every content coding, with the coding's name.
fn encodings(body: &[u8]) -> [(&'static str, Vec<u8>); 6] {
    fn read(mut encoder: impl Read) -> Vec<u8> {
        let mut encoded = Vec::new();
        encoder.read_to_end(&mut encoded).unwrap();
        encoded
    }
    let fast = Compression::fast();
    [
        ("identity", body.to_vec()),
        ("gzip", read(GzEncoder::new(body, fast))),
        ("deflate", read(ZlibEncoder::new(body, fast))),
        ("deflate", read(DeflateEncoder::new(body, fast))),
        ("br", read(brotli::CompressorReader::new(body, 4096, 1, 22))),
        ("zstd", zstd::encode_all(body, 1).unwrap()),
    ]
}

fn scan_encoded(coding: &str, body: &[u8]) -> Links {
    scan(&[HTML, ("content-encoding", coding)], body)
}

fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    format!("\u{feff}{text}")
        .encode_utf16()
        .flat_map(bytes)
        .collect()
}

fn random_page(random: &mut fastrand::Rng) -> String {
    #[rustfmt::skip]
    const PIECES: &[&str] = &[
        "<a href=/N>", "<a href='é/N?a&amp;b' class=k rel=next>", "<a href=/N download>", "</a>",
        "日本語 &eacute; N", " \r\n ", "<nav>", "</nav>", "<div id=footer>", "</div>", "<", "<p>",
        "<img srcset='/N,a 1x, /N.png 2x'>", "<!-- <a href=/no> -->", "<base href=/N/>",
        "<style>a { b: url(/é/N) }</style>", "<script>1 < 2</script>", "<svg><use href=/N /></svg>",
        "<template><a href=/no></template>", "<b title='>' STYLE = 'b:url(/N)'>", "<i title=\"<i>\">",
    ];
    let pieces = (0..random.usize(..600))
        .map(|_| PIECES[random.usize(..PIECES.len())].replace('N', &random.u8(..).to_string()));
    pieces.collect::<String>() + "<a href=/last>"
}

#[test]
fn any_chunking_of_any_encoding_gives_the_same_links() {
    for seed in 0..30 {
        let mut random = fastrand::Rng::with_seed(seed);
        let html = random_page(&mut random);
        let expected = page(&html);
        assert!(anchors(&expected).contains(&"/last".into()), "seed {seed}");
        let body = match seed % 3 {
            0 => utf16(&html, u16::to_le_bytes),
            _ => html.into_bytes(),
        };
        for (coding, encoded) in encodings(&body) {
            let mut scanner = scanner(&[HTML, ("content-encoding", coding)]).unwrap();
            let longest = [1, 7, 3000][random.usize(..3)];
            let mut rest = &encoded[..];
            while !rest.is_empty() {
                let (chunk, after) = rest.split_at(random.usize(..=longest).min(rest.len()));
                scanner.write(chunk);
                rest = after;
            }
            assert_eq!(scanner.finish(), expected, "seed {seed}, {coding}");
        }
    }
}

#[test]
fn a_style_is_read_wherever_a_chunk_ends() {
    let padding = " ".repeat(SNIFF_BYTES);
    let html = "<p><b title='>' style=b:url(/a)><a href=/l><b style='b:url(/b)' id=c><i></a><p>";
    for at in 0..html.len() {
        let mut scanner = scanner(&[HTML]).unwrap();
        for chunk in [&padding, &html[..at], &html[at..]] {
            scanner.write(chunk.as_bytes());
        }
        let links = scanner.finish();
        assert_eq!(assets(&links), ["Image [/a]", "Image [/b]"], "{at}");
    }
}

#[test]
fn damaged_bytes_give_only_well_formed_targets() {
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..20 {
        for (coding, mut encoded) in encodings(random_page(&mut random).as_bytes()) {
            for _ in 0..3 {
                let at = random.usize(..encoded.len());
                encoded[at] = random.u8(..);
            }
            for target in anchors(&scan_encoded(coding, &encoded)) {
                assert!(target.starts_with('/') && target.bytes().all(|b| b.is_ascii_graphic()));
            }
        }
    }
}

#[test]
fn a_cut_stream_keeps_the_links_before_the_cut() {
    let filler: String = (0..50_000).map(|n| format!("{n} ")).collect();
    for (coding, encoded) in encodings(format!("<a href=/a></a>{filler}").as_bytes()) {
        let links = scan_encoded(coding, &encoded[..encoded.len() - 20]);
        assert_eq!(anchors(&links), ["/a"], "{coding}");
    }
}

#[test]
fn a_compression_bomb_is_read_only_to_the_limit() {
    let html = format!("<a href=/a></a>{}<a href=/b>", " ".repeat(MAX_PAGE_BYTES));
    for (coding, encoded) in encodings(html.as_bytes()) {
        assert_eq!(anchors(&scan_encoded(coding, &encoded)), ["/a"], "{coding}");
    }
}

#[test]
fn a_window_larger_than_browsers_take_is_refused() {
    let mut zstd = zstd::Encoder::new(Vec::new(), 1).unwrap();
    zstd.window_log(24).unwrap();
    zstd.write_all(b"<a href=/a>").unwrap();
    let encoded = zstd.finish().unwrap();
    assert_eq!(scan_encoded("zstd", &encoded), Links::default());

    let params = brotli::enc::BrotliEncoderParams {
        large_window: true,
        lgwin: 25,
        quality: 3,
        ..Default::default()
    };
    let mut encoded = Vec::new();
    brotli::BrotliCompress(&mut &b"<a href=/a>"[..], &mut encoded, &params).unwrap();
    assert_eq!(scan_encoded("br", &encoded), Links::default());
}

#[test]
fn the_path_is_sent_in_utf8_and_the_query_in_the_documents_charset() {
    let header = ("content-type", "text/html; charset=\"ISO-8859-1\"");
    let html = "<meta charset=utf-8><a href='/é?é&#26085;'>";
    let links = scan(&[header], WINDOWS_1252.encode(html).0);
    assert_eq!(anchors(&links), ["/%C3%A9?%E9%26%2326085%3B"]);
}

#[test]
fn a_document_may_name_its_own_charset() {
    for opening in [
        "<!-- <meta charset=koi8-r> --><meta name=x><meta charset=windows-1251>",
        "<META HTTP-EQUIV=Content-Type CONTENT='text/html; charset=cp1251'>",
        "<?xml version='1.0' encoding='windows-1251'?>",
    ] {
        let html = format!("{opening}<a href=/я?я>");
        let links = scan(&[HTML], WINDOWS_1251.encode(&html).0);
        assert_eq!(anchors(&links), ["/%D1%8F?%FF"]);
    }
    let (css, ..) = SHIFT_JIS.encode("@charset \"shift_jis\"; a { b: url(/表) }");
    assert_eq!(assets(&scan(&[CSS], css)), ["Image [/%E8%A1%A8]"]);
    assert_eq!(anchors(&page("<meta charset=utf-16><a href=/a>")), ["/a"]);
}

#[test]
fn a_byte_order_mark_overrides_the_header() {
    let html = "<a href=/é?é>";
    let utf8 = format!("\u{feff}{html}").into_bytes();
    for body in [
        utf8,
        utf16(html, u16::to_le_bytes),
        utf16(html, u16::to_be_bytes),
    ] {
        let links = scan(&[("content-type", "text/html; charset=latin1")], body);
        assert_eq!(anchors(&links), ["/%C3%A9?%C3%A9"]);
    }
}

#[test]
fn a_url_in_an_unknown_charset_is_not_guessed() {
    let links = scan(&[HTML], b"<a href=/caf\xe9><a href=/b>\xe9");
    assert_eq!(anchors(&links), ["/b"]);
}
