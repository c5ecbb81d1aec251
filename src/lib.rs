//! Foresail: a caching reverse proxy that has the next page ready before the visitor asks for it.
//!
//! This library exists for the `foresail` program, its benchmarks and its fuzz targets. It has no stable API.

mod access_log;
mod acme;
mod admin;
mod agent;
mod cache;
mod cli;
mod cluster;
mod coding;
mod config;
mod connection;
mod demo;
mod fields;
mod fleet;
#[cfg(any(test, feature = "fuzz"))]
pub mod fuzz;
mod hints;
mod init;
mod links;
mod logs;
mod metrics;
mod model;
mod observation;
mod origin;
mod planner;
mod prefetch;
mod proxy;
mod replay;
mod scan;
mod secret;
mod server;
mod simulate;
mod state_dir;
mod target;
mod time;
mod wire;

/// What the benchmarks use. The compiler reports no dead code in anything reachable from here, so
/// CI also checks the crate without this feature.
#[cfg(feature = "bench")]
pub mod bench {
    pub use crate::config::{PredictorName, Site};
    pub use crate::demo::trial;
    pub use crate::links::{Anchor, Links, Region, Relation};
    pub use crate::observation::{Agent, CopyInfo, Kind, Observation, Served, Variant, VisitorId};
    pub use crate::planner::{CacheView, Planner, Shadow};
    pub use crate::scan::Scanner;
    pub use crate::target::Target;
    pub use crate::time::Timestamp;
}

use std::io::{self, Write};
use std::process::ExitCode;

use clap::Parser;

/// The exit code for a bad configuration, which is the one that clap uses for wrong usage.
const BAD_CONFIGURATION: u8 = 2;

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    let cli = cli::Cli::parse();
    start_logging();
    let Err(error) = cli.run() else {
        return ExitCode::SUCCESS;
    };
    // If standard error is closed too, only the exit code reports the failure.
    let _ = writeln!(
        io::stderr(),
        "error: {}",
        config::printable(&format!("{error:#}"))
    );
    if error.chain().any(|cause| cause.is::<config::Error>()) {
        ExitCode::from(BAD_CONFIGURATION)
    } else {
        ExitCode::FAILURE
    }
}

/// Other crates are silent unless named, since Pingora logs every visitor who hangs up as an error.
fn start_logging() {
    let wanted = std::env::var("FORESAIL_LOG").unwrap_or_default();
    let mut logger = env_logger::Builder::new();
    logger.filter_level(log::LevelFilter::Off);
    match wanted.trim().parse() {
        Ok(level) => logger.filter_module("foresail", level),
        Err(_) => logger
            .filter_module("foresail", log::LevelFilter::Info)
            .parse_filters(&wanted),
    };
    logger.format_target(false).init();
}
