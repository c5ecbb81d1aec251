//! Simulated readers on a folder of HTML, through Foresail and through a plain cache.
//! `docs/benchmarks.md` has the method.

mod common;
mod readers {
    pub mod folder;
    pub mod markup;
    pub mod walks;
}

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use clap::{CommandFactory, Parser};
use foresail::bench::trial::{self, Content, Figures, Shape, Trial, Visit};
use futures_util::future::try_join_all;
use tokio_util::sync::CancellationToken;

use common::{Kind, Proxy};
use readers::folder::Folder;
use readers::walks;

const DELAY: Duration = Duration::from_millis(200);
const ORIGIN: Shape = Shape {
    backends: 1,
    workers: None,
    page_delay: DELAY,
    asset_delay: DELAY,
};

/// Measures the waits that Foresail removes for simulated readers of a folder of HTML
#[derive(Parser)]
#[command(bin_name = "cargo bench --bench readers --")]
struct Args {
    /// The folder to serve, with all folders under it
    dir: PathBuf,
    /// The seed of the first run's walks
    #[arg(long, default_value_t = 1)]
    seed: u32,
    /// How many runs to make at once, on consecutive seeds
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u64).range(1..=16))]
    runs: u64,
    /// Serve the pages without rel=next and rel=prev; readers still know which page is next
    #[arg(long)]
    strip_rel: bool,
    /// Measure nginx's proxy_cache too (needs nginx on the PATH)
    #[arg(long)]
    nginx: bool,
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    // Cargo adds `--bench`. It passes no folder when it runs every target, which is not a failure.
    let args: Vec<_> = std::env::args_os().filter(|arg| arg != "--bench").collect();
    if args.len() == 1 {
        return Ok(Args::command().print_help()?);
    }
    let args = Args::parse_from(args);

    let original = Folder::read(&args.dir)?;
    let seeds = u64::from(args.seed)..u64::from(args.seed) + args.runs;
    let plans = seeds
        .clone()
        .map(|seed| walks::plan(&original, seed))
        .collect::<anyhow::Result<Vec<_>>>()?;
    let pages = original.pages().len();
    let (served, hints) = if args.strip_rel {
        (original.without_rel()?, ", rel=next and rel=prev removed")
    } else {
        (original, "")
    };
    let content: Arc<dyn Content> = Arc::new(served);
    let mut kinds = vec![Kind::Plain, Kind::Foresail];
    kinds.extend(args.nginx.then_some(Kind::Nginx));
    println!("{}: {pages} pages{hints}\n", args.dir.display());

    let runs = plans
        .iter()
        .map(|visits| try_join_all(kinds.iter().map(|kind| measure(*kind, &content, visits))));
    let runs = try_join_all(runs).await?;

    let mut totals = vec![Figures::default(); kinds.len()];
    for (seed, sides) in seeds.zip(runs) {
        if let [plain, foresail, ..] = sides.as_slice() {
            println!(
                "Seed {seed}: {} of waits and {} of slow pages removed, at {} origin load",
                foresail.waits_removed(plain),
                foresail.slow_pages_removed(plain),
                foresail.origin_load(plain),
            );
        }
        for (total, figures) in totals.iter_mut().zip(sides) {
            pool(total, figures);
        }
    }
    let sides: Vec<_> = kinds.iter().map(|kind| kind.name()).zip(&totals).collect();
    print!("\n{}", trial::table(&sides));
    for (name, figures) in sides {
        figures.check().context(name)?;
    }
    Ok(())
}

async fn measure(
    kind: Kind,
    content: &Arc<dyn Content>,
    visits: &[Visit],
) -> anyhow::Result<Figures> {
    let trial = Trial::start(Arc::clone(content), ORIGIN).await?;
    let origin = trial.backends().first().context("no backend")?;
    let proxy = Proxy::start(kind, *origin).await?;
    let never = CancellationToken::new();
    trial.play(proxy.address, visits, &never).await?;
    Ok(trial.figures())
}

fn pool(total: &mut Figures, run: Figures) {
    total.page_times.extend(run.page_times);
    total.slow_pages += run.slow_pages;
    total.responses += run.responses;
    total.faults.extend(run.faults);
    total.origin.fetches += run.origin.fetches;
    total.origin.prefetches += run.origin.prefetches;
    total.origin.page_waits += run.origin.page_waits;
    total.origin.actions_prefetched += run.origin.actions_prefetched;
}
