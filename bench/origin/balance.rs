//! Ten visitors in one cluster, on backends of unequal size.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::time::Duration;

use anyhow::Context;
use futures_util::future::{join_all, try_join_all};

use super::backend::{ANY_PORT, Backend, Shape};
use super::site::Site;
use super::traffic::{Sample, Times, View, Visitors, check};
use crate::common::Proxy;
use crate::row;

const SITE: Site = Site::UNCACHEABLE;
const WORKERS: [usize; 3] = [2, 2, 8];
const SERVICE: Duration = Duration::from_millis(100);
const VISITORS: usize = 10;
const DURATION: Duration = Duration::from_secs(40);

#[derive(Clone, Copy)]
pub enum Balancer {
    Foresail {
        knows_workers: bool,
    },
    /// `method` is a directive. The weights, if any, are the workers.
    Nginx {
        method: &'static str,
        weighted: bool,
    },
}

impl Balancer {
    /// Each backend is an address and its workers.
    pub async fn start(self, backends: &[(SocketAddr, usize)]) -> anyhow::Result<Proxy> {
        let entry = |(address, workers): &(SocketAddr, usize)| match self {
            Self::Foresail {
                knows_workers: true,
            } => {
                format!("{{ url: 'http://{address}', workers: {workers} }}, ")
            }
            Self::Foresail { .. } => format!("'http://{address}', "),
            Self::Nginx { weighted: true, .. } => format!("server {address} weight={workers}; "),
            Self::Nginx { .. } => format!("server {address}; "),
        };
        let list: String = backends.iter().map(entry).collect();
        match self {
            Self::Foresail { .. } => {
                Proxy::configured(&format!("sites: [{{ backends: [{list}] }}]")).await
            }
            Self::Nginx { method, .. } => {
                let upstream = format!("{method} {list}");
                Proxy::nginx(&include_str!("nginx.conf").replace("@UPSTREAM@", &upstream)).await
            }
        }
    }
}

pub async fn run(seed: u64) -> anyhow::Result<String> {
    let foresail = |knows_workers| Balancer::Foresail { knows_workers };
    let nginx = |method, weighted| Balancer::Nginx { method, weighted };
    let sides = [
        ("Foresail", foresail(true)),
        ("Foresail, workers estimated", foresail(false)),
        ("nginx round robin", nginx("", false)),
        ("nginx least_conn", nginx("least_conn;", false)),
        ("nginx least_conn, weighted", nginx("least_conn;", true)),
        ("nginx hash", nginx("hash $request_uri consistent;", false)),
    ];
    let rows = try_join_all(sides.map(|(label, side)| measure(label, side, seed))).await?;
    let columns = ["Peaks", "p95, ms", "Requests", "Shares, %", "Same backend"];
    Ok(row("Backends of 2, 2 and 8 workers", columns) + &rows.concat())
}

async fn measure(label: &str, balancer: Balancer, seed: u64) -> anyhow::Result<String> {
    let shape = |workers| Shape {
        site: SITE,
        workers,
        service: SERVICE,
    };
    let backends = try_join_all(WORKERS.map(|n| Backend::start(ANY_PORT, shape(n)))).await?;
    let addresses: Vec<_> = backends.iter().map(|b| b.address).zip(WORKERS).collect();
    let proxy = balancer.start(&addresses).await?;
    let visitors = Visitors::new(&proxy, SITE)?;
    let visits = join_all((0..VISITORS).map(|visitor| browse(&visitors, visitor, seed))).await;
    let mut samples: Vec<Sample> = visits.into_iter().flatten().collect();
    check(&samples).context(label.to_owned())?;

    samples.sort_by(|a, b| a.view.at.total_cmp(&b.view.at));
    let mut last = HashMap::new();
    let is_same = |s: &&Sample| last.insert(s.view.page, s.backend) == Some(s.backend);
    let same = samples.iter().filter(is_same).count();
    let each = |cell: &dyn Fn(&Backend) -> usize| {
        let cells: Vec<_> = backends.iter().map(|b| cell(b).to_string()).collect();
        cells.join(", ")
    };
    let cells = [
        each(&|backend| backend.counts().peak),
        format!("{:.0}", Times::of(&samples, ..).percentile(95)),
        samples.len().to_string(),
        each(&|b| (100 * b.counts().for_visitors + samples.len() / 2) / samples.len()),
        format!("{}%", 100 * same / (samples.len() - last.len()).max(1)),
    ];
    Ok(row(label, cells))
}

/// Asks for a random page as soon as the last has arrived.
async fn browse(visitors: &Visitors, visitor: usize, seed: u64) -> Vec<Sample> {
    let mut random = fastrand::Rng::with_seed(seed.rotate_left(8) ^ visitor as u64);
    let mut samples = Vec::new();
    while visitors.start.elapsed() < DURATION {
        let view = View {
            at: visitors.start.elapsed().as_secs_f64(),
            visitor,
            page: SITE.pick(&mut random),
            referrer: None,
        };
        samples.push(visitors.view(view).await);
    }
    samples
}
