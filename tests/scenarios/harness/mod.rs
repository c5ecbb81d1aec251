//! A scriptable origin, the proxy as a child process, and a client that hides nothing.
//!
//! Everything blocks, on plain threads. A scenario waits on a condition and never on the clock:
//! a [`Gate`] holds the origin, and [`Proxy::settle`] waits for the work that a request set off.

mod browser;
mod client;
mod http2;
mod listed_site;
mod metrics;
mod nginx;
mod origin;
mod program;
mod proxy;
mod reply;
mod tls;
mod wire;

use std::time::{Duration, Instant};

pub use browser::Browser;
pub use client::{Exchange, Response};
pub use http2::{Protocol, Protocols};
pub use nginx::Nginx;
pub use origin::Origin;
pub use program::{Program, free_address};
pub use proxy::{Process, Proxy};
pub use reply::{Gate, Reply};
pub use tls::{Authority, Identity, get_securely, get_with_groups};

/// How long anything may take before a scenario fails: ample on a loaded machine.
const PATIENCE: Duration = Duration::from_secs(20);

/// The `Host` of requests that name no other.
pub const HOST: &str = "site.test";

#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !holds() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}

/// An origin, and a proxy in front of it with default settings.
pub fn start() -> (Origin, Proxy) {
    start_with("")
}

/// The same with more keys for the site, as the inside of a YAML flow mapping.
pub fn start_with(site: &str) -> (Origin, Proxy) {
    let origin = Origin::start();
    let proxy = Proxy::start(&format!("sites: [{{ backends: ['{origin}'], {site} }}]"));
    (origin, proxy)
}

/// Bytes of every value, the same each time, in which a lost or repeated piece shows.
pub fn noise(length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(1).fill(&mut bytes);
    bytes
}
