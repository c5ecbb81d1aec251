//! The busiest of three backend processes is killed or frozen under load, and later comes back.

use std::io::{BufRead, BufReader};
use std::net::SocketAddr;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use anyhow::Context;
use futures_util::future::try_join_all;
use rustix::process::{Pid, Signal, kill_process};
use tokio::time::sleep_until;

use super::backend::{ANY_PORT, Backend, Shape};
use super::balance::Balancer;
use super::site::Site;
use super::traffic::{Phase, Times, Visitors, failed, plan};
use crate::row;

const BACKEND: Shape = Shape {
    site: Site::UNCACHEABLE,
    workers: 4,
    service: Duration::from_millis(100),
};
const LOAD: Phase = Phase {
    rate: 40.0,
    until: 45.0,
};
/// In seconds. The busiest backend is the one that served the most until `CHOSEN_AT`.
const CHOSEN_AT: f64 = 5.0;
const DOWN_AT: f64 = 8.0;
const BACK_AT: f64 = 24.0;

/// Prints its address, and serves until it is killed.
pub async fn serve(address: SocketAddr) -> anyhow::Result<()> {
    let backend = Backend::start(address, BACKEND).await?;
    println!("{}", backend.address);
    std::future::pending().await
}

struct Process {
    child: Child,
    address: SocketAddr,
}

impl Process {
    fn start(address: SocketAddr) -> anyhow::Result<Self> {
        let child = Command::new(std::env::current_exe()?)
            .args(["--serve", &address.to_string()])
            .stdout(Stdio::piped())
            .spawn()?;
        let (mut process, mut line) = (Self { child, address }, String::new());
        let output = process.child.stdout.take().context("no output")?;
        BufReader::new(output).read_line(&mut line)?;
        process.address = line.trim().parse().context("a backend did not start")?;
        Ok(process)
    }

    fn signal(&self, signal: Signal) -> anyhow::Result<()> {
        Ok(kill_process(Pid::from_child(&self.child), signal)?)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // Either fails only if the process has already ended.
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

pub async fn run(seed: u64) -> anyhow::Result<String> {
    let foresail = |knows_workers| Balancer::Foresail { knows_workers };
    let (method, weighted) = ("", false);
    let mut rows = Vec::new();
    for (fate, signal) in [("Killed", Signal::KILL), ("Frozen", Signal::STOP)] {
        for (name, balancer) in [
            ("Foresail", foresail(true)),
            ("Foresail, estimated", foresail(false)),
            ("nginx", Balancer::Nginx { method, weighted }),
        ] {
            rows.push(measure(format!("{fate}: {name}"), balancer, signal, seed));
        }
    }
    let columns = ["GETs", "Failed", "Slowest, ms", "Used again, s"];
    Ok(row("One of three backends", columns) + &try_join_all(rows).await?.concat())
}

async fn measure(
    label: String,
    balancer: Balancer,
    signal: Signal,
    seed: u64,
) -> anyhow::Result<String> {
    let backends = (0..3).map(|_| Process::start(ANY_PORT));
    let mut backends = backends.collect::<anyhow::Result<Vec<_>>>()?;
    let addresses = backends.iter().map(|b| (b.address, BACKEND.workers));
    let proxy = balancer.start(&addresses.collect::<Vec<_>>()).await?;
    let visitors = Visitors::new(&proxy, BACKEND.site)?;
    let views = plan(BACKEND.site, &[LOAD], &[], seed);
    let (early, late) = views.split_at(views.partition_point(|view| view.at < CHOSEN_AT));
    let until = |seconds| sleep_until(visitors.start + Duration::from_secs_f64(seconds));

    let outage = async {
        let samples = visitors.play(early).await?;
        let served = |port| samples.iter().filter(|s| s.backend == Some(port)).count();
        let busiest = backends.iter_mut().max_by_key(|b| served(b.address.port()));
        let victim = busiest.context("no backend")?;
        until(DOWN_AT).await;
        victim.signal(signal)?;
        until(BACK_AT).await;
        match signal {
            Signal::STOP => victim.signal(Signal::CONT)?,
            _ => *victim = Process::start(victim.address)?,
        }
        Ok((samples, victim.address.port()))
    };
    let ((mut samples, victim), rest) = tokio::try_join!(outage, visitors.play(late))?;
    samples.extend(rest);
    let again = (samples.iter()).find(|s| s.view.at >= BACK_AT && s.backend == Some(victim));
    let cells = [
        samples.len().to_string(),
        failed(&samples).to_string(),
        format!("{:.0}", Times::of(&samples, ..).percentile(100)),
        again.map_or("never".into(), |s| format!("{:.1}", s.view.at - BACK_AT)),
    ];
    Ok(row(&label, cells))
}
