//! What Foresail does to an origin that is busy, uneven or failing. `docs/benchmarks.md` has the
//! method.

pub mod common;
mod origin {
    mod backend;
    pub mod balance;
    pub mod busy;
    pub mod outage;
    mod site;
    pub mod thresholds;
    mod traffic;
}

use std::net::SocketAddr;

use clap::{CommandFactory, Parser, ValueEnum};
use futures_util::future::try_join_all;

use origin::{balance, busy, outage, thresholds};

#[derive(Clone, Copy, ValueEnum)]
enum Case {
    /// Prefetching on and off, on an origin of 4 workers
    Busy,
    /// Backends of 2, 2 and 8 workers, beside nginx
    Balance,
    /// A backend killed or frozen, beside nginx
    Outage,
    /// ARC beside fixed thresholds
    Thresholds,
}

/// Measures how Foresail treats a busy or failing origin (needs nginx on the PATH)
#[derive(Parser)]
#[command(bin_name = "cargo bench --bench origin --")]
struct Args {
    /// The cases to run, all at once; every case if none is named
    cases: Vec<Case>,
    /// The seed of the arrivals and the clicks
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Cargo passes this for `cargo bench`, and not when it merely tests every target
    #[arg(long, hide = true)]
    bench: bool,
    /// Be one of the backends that `outage` kills and freezes
    #[arg(long, hide = true)]
    serve: Option<SocketAddr>,
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let mut args = Args::parse();
    if let Some(address) = args.serve {
        return outage::serve(address).await;
    }
    if args.cases.is_empty() {
        if !args.bench {
            return Ok(Args::command().print_help()?);
        }
        args.cases = Case::value_variants().into();
    }
    let run = async |case: &Case| match case {
        Case::Busy => busy::run(args.seed).await,
        Case::Balance => balance::run(args.seed).await,
        Case::Outage => outage::run(args.seed).await,
        Case::Thresholds => thresholds::run(args.seed).await,
    };
    let tables = try_join_all(args.cases.iter().map(run)).await?;
    println!("{}", tables.join("\n\n"));
    Ok(())
}

/// A line of a table.
fn row(label: &str, cells: impl IntoIterator<Item = impl AsRef<str>>) -> String {
    let cell = |text: &str| format!("{text:>15}");
    let cells: String = cells.into_iter().map(|text| cell(text.as_ref())).collect();
    format!("\n{label:<34}{cells}")
}
