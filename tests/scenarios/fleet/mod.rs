//! Three nodes and a real Redis act as one proxy, and go on without it.

mod copies;
mod failures;
mod learning;
mod origin;
mod permissions;
mod pressure;
mod purges;
mod redis;
mod setup;
mod warming;

use std::io::Write;
use std::sync::LazyLock;

use self::redis::Redis;
use crate::harness::*;

const SECRET: &str = "0123456789abcdef-the-fleets-own";
/// Keeps a loaded machine from making a node leave the fleet.
const LONG_TIMEOUTS: &str = "timeout: 15s, wait: 15s";
const NO_PREFETCH: &str = "prefetch: { enabled: false }";

fn secret_file() -> String {
    static FILE: LazyLock<String> = LazyLock::new(|| {
        let directory = env!("CARGO_TARGET_TMPDIR");
        let mut file = tempfile::NamedTempFile::new_in(directory).unwrap();
        writeln!(file, "{SECRET}").unwrap();
        file.persist(format!("{directory}/fleet.secret")).unwrap();
        format!("{directory}/fleet.secret")
    });
    FILE.clone()
}

/// `fleet` and `site` are the insides of YAML flow mappings.
fn node(redis: impl std::fmt::Display, fleet: &str, origin: &Origin, site: &str) -> Proxy {
    let backends = if site.contains("backends") {
        String::new()
    } else {
        format!("backends: '{origin}',")
    };
    Proxy::start(&format!(
        "save_interval: 1s\nfleet: {{ redis: '{redis}', secret_file: '{}', {fleet} }}\nsites: [{{ {backends} {site} }}]",
        secret_file()
    ))
}

#[track_caller]
fn await_fleet<const N: usize>(nodes: [&Proxy; N]) {
    let has_all = |node: &&Proxy| {
        node.metric("fleet_joined") == 1.0 && node.metric("fleet_nodes") == N as f64
    };
    eventually("the nodes have met", || nodes.iter().all(has_all));
}

struct Fleet {
    nodes: [Proxy; 3],
    origin: Origin,
    redis: Redis,
}

impl Fleet {
    fn start(fleet: &str, site: &str) -> Self {
        Self::with_origin(Origin::start(), fleet, site)
    }

    fn with_origin(origin: Origin, fleet: &str, site: &str) -> Self {
        let redis = Redis::start();
        let nodes = [0; 3].map(|_| node(&redis, fleet, &origin, site));
        await_fleet(nodes.each_ref());
        Self {
            nodes,
            origin,
            redis,
        }
    }

    fn sum(&self, selector: &str) -> f64 {
        self.nodes.iter().map(|node| node.metric(selector)).sum()
    }

    /// Waits until every node has received all the others' events.
    #[track_caller]
    fn settle(&self) {
        let counts = || {
            self.nodes.iter().for_each(Proxy::settle);
            [
                "fleet_news_total{direction=sent}",
                "fleet_news_total{direction=received}",
            ]
            .map(|name| self.sum(name))
        };
        eventually("all events are received", || {
            let [sent, received] = counts();
            received == 2.0 * sent && counts() == [sent, received]
        });
    }
}

/// Gets a page from the origin, and waits until Redis has it.
#[track_caller]
fn fetch_and_share(node: &Proxy, target: &str) -> Response {
    let stored = || node.metric("fleet_copies_total{event=stored}");
    let (before, response) = (stored(), node.get(target));
    eventually("the copy is shared", || stored() > before);
    response
}

/// Serves a version number on every path. The closure raises it and returns the new body.
fn serve_versions(origin: &Origin) -> impl Fn() -> String + use<> {
    let version = std::sync::Arc::new(parking_lot::Mutex::new(0));
    let read = version.clone();
    origin.route("/*", move |_| {
        Reply::page(format!("v{}", read.lock())).header("cache-tag", "news")
    });
    move || {
        let mut version = version.lock();
        *version += 1;
        format!("v{version}")
    }
}
