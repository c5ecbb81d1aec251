//! The runs behind the plots, each of which varies one setting.

use std::time::Duration;

use bytesize::ByteSize;
use foldhash::HashSet;
use indicatif::ProgressBar;

use super::plot::{Line, Plot};
use crate::config::PredictorName;
use crate::simulate::cache::copy_id;
use crate::simulate::comparison::{Change, valid_workers};
use crate::simulate::run::OVERHEAD_BYTES;
use crate::simulate::{Comparison, Outcome, Setup, Trace, run_all};

/// More lines cannot be told apart, and each costs ten runs.
const MAX_PLOTTED: usize = 4;
const LOADS: [f64; 5] = [1.0, 1.25, 1.5, 2.0, 3.0];
/// How many sizes are tried, each a quarter of the next.
const SIZES: u32 = 5;
/// The smaller budgets for warming, as shares of what it spent. Together they take less time to
/// simulate than the whole budget did.
const BUDGET_SHARES: [f64; 3] = [0.125, 0.25, 0.5];
const MAX_COUNTED_COPIES: usize = 250_000;

pub struct Plots {
    /// `None` if warming was not simulated.
    pub by_workers: Option<Plot>,
    pub by_load: Plot,
    pub by_size: Plot,
}

/// Only the plot by workers has warming. It is slow to simulate, and hides the effect of the origin load.
pub fn plots(
    trace: &Trace,
    comparison: &Comparison,
    progress: &ProgressBar,
) -> anyhow::Result<Plots> {
    let mut ranked: Vec<_> = comparison.results.iter().collect();
    ranked.sort_by(|a, b| a.rank(b));
    ranked.sort_by_key(|run| run.setup.predictor == PredictorName::None);
    let unwarmed = (ranked.iter().take(MAX_PLOTTED)).map(|run| Setup {
        warm: None,
        ..run.setup
    });
    let sizes = sizes(trace, comparison.best.setup.ttl)?;
    let by_load: Vec<_> = unwarmed.clone().map(at_loads).collect();
    let by_size: Vec<_> = unwarmed.map(|setup| at_sizes(setup, &sizes)).collect();
    let by_workers = Vec::from_iter(at_budgets(comparison));

    let mut known: Vec<_> = comparison.outcomes().cloned().collect();
    let mut missing = Vec::new();
    for setup in by_workers.iter().chain(&by_load).chain(&by_size).flatten() {
        if !missing.contains(setup) && known.iter().all(|run| run.setup != *setup) {
            missing.push(*setup);
        }
    }
    known.extend(run_all(trace, &missing, progress)?);
    let outcomes = |lines: &[Vec<Setup>]| -> Vec<Vec<Outcome>> {
        let find = |setup: &Setup| known.iter().find(|run| run.setup == *setup).cloned();
        let line = |setups: &Vec<Setup>| setups.iter().filter_map(find).collect();
        lines.iter().map(line).collect()
    };
    Ok(Plots {
        by_workers: (!by_workers.is_empty()).then(|| workers_plot(&outcomes(&by_workers))),
        by_load: load_plot(&outcomes(&by_load)),
        by_size: size_plot(&outcomes(&by_size), &sizes),
    })
}

fn at_loads(setup: Setup) -> Vec<Setup> {
    let at = |max_origin_load| Setup {
        max_origin_load,
        ..setup
    };
    let asked = (!LOADS.contains(&setup.max_origin_load)).then_some(setup);
    LOADS.into_iter().map(at).chain(asked).collect()
}

fn at_sizes(setup: Setup, sizes: &[u64]) -> Vec<Setup> {
    let at = |&size| Setup {
        cache_size: Some(size),
        ..setup
    };
    sizes.iter().map(at).collect()
}

fn at_budgets(comparison: &Comparison) -> Option<Vec<Setup>> {
    let warmed = comparison.warmed()?;
    let smaller = BUDGET_SHARES.map(|share| valid_workers(share * warmed.warm_workers));
    let larger = comparison
        .trial(Change::MoreWorkers)
        .and_then(|run| run.warm);
    let budgets = smaller
        .into_iter()
        .chain([warmed.warm, larger])
        .filter(Option::is_some);
    let at = |warm| Setup {
        warm,
        ..warmed.setup
    };
    Some([None].into_iter().chain(budgets).map(at).collect())
}

/// The cache sizes to plot. The largest is four times the working set of the busiest lifetime.
fn sizes(trace: &Trace, lifetime: Duration) -> anyhow::Result<[u64; SIZES as usize]> {
    let (mut copies, mut until) = (HashSet::default(), trace.first);
    let (mut bytes, mut most) = (0_u64, 0);
    for record in trace.records() {
        let record = record?;
        if record.at >= until || copies.len() == MAX_COUNTED_COPIES {
            (until, bytes) = (record.at + lifetime, 0);
            copies.clear();
        }
        if copies.insert(copy_id(&record.host, &record.target)) {
            bytes = bytes
                .saturating_add(record.size.unwrap_or(0))
                .saturating_add(OVERHEAD_BYTES);
            most = bytes.max(most);
        }
    }
    let largest = 4 * most.clamp(1 << 20, 1 << 48).next_power_of_two();
    Ok(std::array::from_fn(|step| {
        largest >> (2 * (SIZES - 1 - step as u32))
    }))
}

fn lines(runs: &[Vec<Outcome>], x: impl Fn(&Outcome) -> f64) -> Vec<Line> {
    let line = |runs: &Vec<Outcome>| {
        let mut points: Vec<_> = runs
            .iter()
            .map(|run| (x(run), run.page_waits_removed))
            .collect();
        points.sort_by(|a, b| a.0.total_cmp(&b.0));
        let name = runs.first().map_or("", |run| &run.predictor).into();
        Line { name, points }
    };
    runs.iter().map(line).collect()
}

/// The most that perfect foresight removes in any of the runs.
fn bound(runs: &[Vec<Outcome>]) -> f64 {
    let bounds = runs
        .iter()
        .flatten()
        .map(|run| run.foresight_page_waits_removed);
    bounds.fold(0.0, f64::max)
}

fn workers_plot(runs: &[Vec<Outcome>]) -> Plot {
    let most = (runs.iter().flatten())
        .map(|run| run.warm_workers)
        .fold(1e-4, f64::max);
    // The last tick may fall just short of the last point, as when a budget is spent to the full.
    let least_step = most / 5.1;
    let unit = 10f64.powf(least_step.log10().floor());
    let mut steps = [1.0, 2.0, 5.0].into_iter().map(|digit| digit * unit);
    let step = steps
        .find(|step| *step >= least_step)
        .unwrap_or(10.0 * unit);
    let count = (most / step - 0.1).ceil();
    let decimals = (-step.log10()).ceil().max(0.0) as usize;
    let ticks = (0..=count as u32).map(|n| step * f64::from(n));
    Plot {
        x_name: "Origin workers that warming keeps busy",
        x_ticks: ticks.map(|x| (x, format!("{x:.decimals$}"))).collect(),
        lines: lines(runs, |run| run.warm_workers),
        bound: vec![(0.0, bound(runs)), (count * step, bound(runs))],
    }
}

fn load_plot(runs: &[Vec<Outcome>]) -> Plot {
    let most = (runs.iter().flatten())
        .map(|run| run.origin_load)
        .fold(3.0, f64::max);
    let bound = bound(runs);
    let step = ((most - 1.0) / 2.1).ceil() / 2.0;
    let ticks = (0..=4).map(|n| 1.0 + step * f64::from(n));
    Plot {
        x_name: "Origin fetches, as a multiple of a plain cache's",
        x_ticks: ticks.map(|load| (load, format!("{load}×"))).collect(),
        lines: lines(runs, |run| run.origin_load),
        bound: vec![(1.0, bound), (1.0 + 4.0 * step, bound)],
    }
}

fn size_plot(runs: &[Vec<Outcome>], sizes: &[u64]) -> Plot {
    let x = |run: &Outcome| (run.cache_size.unwrap_or(1) as f64).log2();
    let tick = |&size: &u64| {
        let label = ByteSize(size).to_string().replace(".0", "");
        ((size as f64).log2(), label)
    };
    let bound = runs.iter().take(1).flatten();
    Plot {
        x_name: "Cache size, for Foresail and the plain cache alike",
        x_ticks: sizes.iter().map(tick).collect(),
        lines: lines(runs, x),
        bound: bound
            .map(|run| (x(run), run.foresight_page_waits_removed))
            .collect(),
    }
}
