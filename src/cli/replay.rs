//! `foresail replay`: send a log's requests to a running server.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Context;
use indicatif::HumanCount;

use super::logs;
use crate::config::Backend;
use crate::logs::host_name;
use crate::replay::{Replay, Settings};

#[derive(clap::Args)]
pub struct Args {
    /// Access logs, plain or in gzip, zstd or zip, in any order; `-` is standard input
    #[arg(value_name = "LOG", required = true)]
    logs: Vec<PathBuf>,
    /// Where every request goes, such as http://127.0.0.1:8080
    #[arg(long, value_name = "URL")]
    target: Backend,
    /// How many times faster than the log; 60 plays an hour in a minute
    #[arg(long, value_name = "TIMES", default_value = "1", value_parser = parse_speed)]
    speed: f64,
    /// Send this Host, and leave out the log's requests for other hosts
    #[arg(long, value_name = "NAME", value_parser = parse_host)]
    host: Option<String>,
    /// The most requests in flight
    #[arg(long, value_name = "N", default_value_t = 64, value_parser = clap::value_parser!(u16).range(1..=1000))]
    concurrency: u16,
    /// Print JSON instead of the table
    #[arg(long)]
    json: bool,
}

fn parse_speed(text: &str) -> Result<f64, &'static str> {
    let speed = text.trim_end_matches(['x', '×']).parse().ok();
    let speed = speed.filter(|speed| (0.01..=1e9).contains(speed));
    speed.ok_or("must be a number from 0.01 to 1000000000")
}

fn parse_host(text: &str) -> Result<String, &'static str> {
    let host = host_name(text).filter(|host| host.eq_ignore_ascii_case(text));
    host.ok_or("must be a name such as www.example.com, without a scheme or port")
}

impl Args {
    pub fn run(self) -> anyhow::Result<()> {
        let log = logs::open(&self.logs)?;
        let settings = Settings {
            target: self.target.url,
            host: self.host,
            speed: self.speed,
            concurrency: self.concurrency.into(),
        };
        let replay = Replay::new(&log, settings)?;
        logs::say(&format!(
            "replaying {} requests in about {}; Ctrl-C reports early",
            HumanCount(replay.requests),
            humantime::format_duration(Duration::from_secs(replay.duration().as_secs().max(1))),
        ));
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build();
        let runtime = runtime.context("cannot start the runtime")?;
        let figures = logs::with_progress("replaying", |progress| {
            runtime.block_on(replay.run(progress, tokio::signal::ctrl_c()))
        })?;
        super::print(if self.json {
            figures.json()
        } else {
            figures.table()
        })
    }
}
