//! Bodies that are too large for memory.

use std::os::unix::fs::FileExt;

use super::{await_written, files, start};
use crate::harness::*;

const LIMITS: &str = "size: 1MiB, max_object_size: 100KiB, disk: { path: store, size: 64MiB, max_object_size: 3MiB }";

#[test]
fn a_large_body_is_fetched_once_and_served_whole_and_in_ranges() {
    let ((origin, mut proxy), gate, body) = (start(LIMITS, ""), Gate::default(), noise(2_000_000));
    let start = [&body[..1_200_000], b"MARK"].concat();
    let whole = [&start, &body[1_200_000..]].concat();
    origin.serve(
        "/film",
        Reply::file("video/mp4", start)
            .then_wait(&gate)
            .then(&body[1_200_000..]),
    );
    let mut first = proxy.request("/film").open();
    first.read_until("MARK");
    let mut second = proxy.request("/film").open();
    second.read_until("MARK");
    gate.open();
    assert!(first.finish().body == whole && second.finish().body == whole);
    assert!(proxy.get("/film").body == whole);
    await_written(&proxy, 1);
    proxy.crash_and_restart();
    let part = proxy.get_with("/film", "range", "bytes=1500000-1900000");
    assert!(part.status == 206 && part.body == whole[1_500_000..=1_900_000]);
    let parts = proxy.get_with("/film", "range", "bytes=0-1,1200000-1200003");
    assert!(String::from_utf8_lossy(&parts.body).contains("\r\n\r\nMARK\r\n"));
    assert!(proxy.get("/film").body == whole);
    assert_eq!(origin.count("/film"), 1);
}

#[test]
fn a_large_body_is_renewed_where_it_is_and_the_limit_holds() {
    let (origin, mut proxy) = start(LIMITS, "");
    origin.route("/film", |request| match &*request.header("if-none-match") {
        "" => Reply::file("text/plain", noise(500_000))
            .cache_control("max-age=0")
            .header("etag", "\"1\""),
        _ => Reply::status(304).cache_control("max-age=600"),
    });
    proxy.get("/film");
    await_written(&proxy, 1);
    assert!(proxy.get("/film").cache_status().contains("304"));
    proxy.restart();
    let film = proxy.get_with("/film", "accept-encoding", "gzip");
    assert!(film.is_hit() && film.body == noise(500_000));
    origin.serve("/huge", Reply::file("video/mp4", noise(4 << 20)));
    assert!(proxy.get("/huge").cache_status().contains("too_large"));
}

#[test]
fn a_range_of_a_damaged_block_is_a_miss() {
    let ((origin, proxy), body) = (start(LIMITS, ""), noise(900_000));
    origin.serve("/film", Reply::file("video/mp4", &body));
    proxy.get("/film");
    await_written(&proxy, 1);
    let file = std::fs::File::options().write(true).open(&files(&proxy)[0]);
    file.unwrap().write_all_at(b"damage", 600_000).unwrap();
    assert!(proxy.get_with("/film", "range", "bytes=0-99").is_hit());
    let parts = proxy.get_with("/film", "range", "bytes=0-1,3-4,6-7,9-10,599000-601000");
    assert!(!parts.is_hit() && parts.body == body);
    assert_eq!(proxy.metric("disk_events_total{event=damaged}"), 1.0);
}
