//! Fuzzes the scanner.

use url::Url;

use super::{MAX_ANCHORS, MAX_ASSETS, Options, Scanner};
use crate::fuzz::{fields, halves};
use crate::target::MAX_TARGET_BYTES;

/// The input is a response's header fields, an empty line, and its body.
pub fn scanner(data: &[u8]) {
    let (head, body) = halves(data);
    let scan = |step: usize| {
        let url = Url::parse("http://site.test/a/b?c").ok()?;
        let mut scanner = Scanner::new(url, &fields(head), Options::default())?;
        body.chunks(step).for_each(|chunk| scanner.write(chunk));
        Some(scanner.finish())
    };
    let Some(links) = scan(usize::MAX) else {
        return;
    };
    assert!(links.anchors.len() <= MAX_ANCHORS && links.assets.len() <= MAX_ASSETS);
    let anchors = links.anchors.iter().map(|anchor| &anchor.target);
    for target in anchors
        .chain(links.assets.iter().map(|asset| &asset.target))
        .chain(&links.canonical)
    {
        let text = target.as_str();
        let is_path = text.starts_with('/') && text.bytes().all(|byte| byte.is_ascii_graphic());
        assert!(
            is_path && text.len() <= MAX_TARGET_BYTES,
            "{text:?} cannot stand in a request"
        );
    }
    let in_pieces = scan(1 + data.len() % 16);
    // A decoder that meets damage drops what it has made of that piece.
    if !fields(head).contains_key("content-encoding") {
        assert_eq!(
            Some(links),
            in_pieces,
            "the links depend on how the body arrives"
        );
    }
}
