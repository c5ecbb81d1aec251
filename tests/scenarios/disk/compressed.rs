//! A page is compressed once, and not again for each hit from the disk.

use std::fs;

use super::{await_written, files, start};
use crate::compression::decoded;
use crate::harness::*;

/// It is so long that no visitor waits for it to be compressed.
fn text() -> String {
    crate::compression::text().repeat(15)
}

/// Has a page stored, and then its variant in Brotli. Returns that variant too.
fn compressed() -> (Origin, Proxy, Vec<u8>) {
    let (origin, proxy) = start("", "");
    origin.serve("/a", Reply::page(text()).header("xkey", "news"));
    proxy.get("/a");
    await_written(&proxy, 1);
    let mut variant = Vec::new();
    eventually("it is compressed", || {
        variant = proxy.get_with("/a", "accept-encoding", "br").body;
        variant.len() < text().len()
    });
    eventually("the file has the variant", || {
        let file = fs::read(&files(&proxy)[0]).unwrap();
        file[text().len()..].starts_with(&variant)
    });
    (origin, proxy, variant)
}

#[test]
fn a_variant_comes_back_with_its_copy() {
    let (origin, mut proxy, variant) = compressed();
    proxy.crash_and_restart();
    let page = proxy.get_with("/a", "accept-encoding", "br");
    assert!(page.is_hit() && page.body == variant);
    for coding in ["", "gzip"] {
        assert_eq!(
            decoded(&proxy.get_with("/a", "accept-encoding", coding)),
            text()
        );
    }
    assert_eq!(origin.count("/a"), 1);
}

#[test]
fn a_damaged_variant_is_a_miss() {
    let (_origin, mut proxy, _) = compressed();
    let file = files(&proxy).remove(0);
    proxy.restart_after(|| {
        let mut bytes = fs::read(&file).unwrap();
        bytes[text().len() + 20] ^= 1;
        fs::write(&file, bytes).unwrap();
    });
    let page = proxy.get_with("/a", "accept-encoding", "br");
    assert!(!page.is_hit() && decoded(&page) == text());
}

#[test]
fn a_soft_purge_expires_a_file_with_a_variant_and_leaves_it_whole() {
    let (_origin, mut proxy, _) = compressed();
    proxy
        .command("purge", &["--tag", "news", "--soft"])
        .unwrap();
    proxy.restart();
    let page = proxy.get_with("/a", "accept-encoding", "br");
    assert!(
        page.cache_status().contains("fwd=stale"),
        "{}",
        page.cache_status()
    );
}
