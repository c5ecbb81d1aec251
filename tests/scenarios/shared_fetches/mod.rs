//! Many visitors at once want one copy. The origin is held by gates, so each scenario shows who
//! waits for whom without measuring any time.

mod failures;
mod joining;
mod long_bodies;
mod slow_heads;

use std::sync::atomic::{AtomicUsize, Ordering};

use crate::harness::*;

/// Longer than any scenario, so that nobody is released by the clock.
const NO_RELEASE: &str = "cache: { lock_timeout: 1h }";

/// Has `count` visitors ask for `/`, and waits until the proxy has them all.
fn crowd(
    proxy: &Proxy,
    count: u32,
    header: impl Fn(u32) -> (&'static str, String),
) -> Vec<Exchange> {
    let open = |visitor| {
        let (name, value) = header(visitor);
        proxy.request("/").header(name, &value).open()
    };
    let crowd = (0..count).map(open).collect();
    proxy.settle_at(count, 0);
    crowd
}

fn plain(_: u32) -> (&'static str, String) {
    ("accept", "*/*".into())
}

/// Answers the first request with `first`, and each later one with `later`.
fn first_then(origin: &Origin, first: Reply, later: Reply) {
    let count = AtomicUsize::new(0);
    origin.route("/", move |_| match count.fetch_add(1, Ordering::Relaxed) {
        0 => first.clone(),
        _ => later.clone(),
    });
}

#[track_caller]
fn await_requests(origin: &Origin, count: usize) {
    eventually(&format!("the origin has {count} requests"), || {
        origin.count("/") == count
    });
}
