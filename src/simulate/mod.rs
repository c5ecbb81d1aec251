//! Drives the shipped planner, shadow cache and rooms from a log, and measures the outcome.

mod cache;
mod catalogue;
mod caveats;
mod comparison;
mod facts;
mod guesses;
mod json;
mod outcome;
mod recommendation;
mod report;
mod run;
mod score;
mod silence;
mod table;
mod trace;
mod verdict;
mod words;

use std::time::Duration;

use indicatif::ProgressBar;
use rayon::prelude::*;

use crate::config::PredictorName;
pub use comparison::Comparison;
pub use json::json;
use outcome::Outcome;
pub use report::report;
use run::Run;
pub use table::text;
pub use trace::Trace;

/// What one run varies.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Setup {
    pub predictor: PredictorName,
    pub max_origin_load: f64,
    /// `None` is unbounded.
    pub cache_size: Option<u64>,
    /// The lifetime of a copy that no rule applies to.
    pub ttl: Duration,
    /// `warm.workers`, if warming is on.
    pub warm: Option<f64>,
    /// Replaces the site's `cache.stale_while_revalidate`.
    pub stale: Option<Duration>,
}

/// One outcome for each setup, in order. `progress` counts requests.
pub fn run_all(
    trace: &Trace,
    setups: &[Setup],
    progress: &ProgressBar,
) -> anyhow::Result<Vec<Outcome>> {
    progress.set_length(progress.position() + trace.requests * setups.len() as u64);
    let run = |setup: &Setup| Run::new(trace, *setup).finish(progress);
    setups.par_iter().with_max_len(1).map(run).collect()
}
