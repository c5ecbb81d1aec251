//! One self-contained page: the verdict, and how it changes with the budget and the cache's size.

mod plot;

use std::cmp::Reverse;

use bytesize::ByteSize;
use foldhash::HashSet;
use htmlize::escape_text;
use indicatif::{HumanCount, ProgressBar};

use super::cache::copy_id;
use super::run::OVERHEAD_BYTES;
use super::table::{COLUMNS, best, cells, facts, percent, verdict};
use super::{Outcome, Setup, Trace, run_all};
use crate::config::{PredictorName, printable};
use plot::{Line, Plot};

/// More lines cannot be told apart, and each costs ten runs.
const MAX_PLOTTED: usize = 4;
const LOADS: [f64; 5] = [1.0, 1.25, 1.5, 2.0, 3.0];
/// How many sizes are tried, each a quarter of the next.
const SIZES: u32 = 5;
const MAX_CLUSTERS: usize = 12;
const MAX_COUNTED_COPIES: usize = 250_000;

/// Runs the best of `setups`, whose outcomes are `results`, at other loads and sizes.
pub fn report(
    trace: &Trace,
    setups: &[Setup],
    results: &[Outcome],
    progress: &ProgressBar,
) -> anyhow::Result<String> {
    let mut ranked: Vec<_> = setups.iter().zip(results).collect();
    ranked.sort_by_key(|(setup, outcome)| (setup.predictor == PredictorName::None, outcome.waits));
    ranked.truncate(MAX_PLOTTED);
    let sizes = sizes(trace)?;
    let variations = |&(&setup, _): &(&Setup, _)| {
        let loads = LOADS.map(|max_origin_load| Setup {
            max_origin_load,
            ..setup
        });
        let sizes = sizes.map(|size| Setup {
            cache_size: Some(size),
            ..setup
        });
        loads.into_iter().chain(sizes)
    };
    let sweep: Vec<_> = ranked.iter().flat_map(variations).collect();
    let sweep = run_all(trace, &sweep, progress)?;
    let by_predictor = sweep.chunks(LOADS.len() + sizes.len());
    let (mut by_load, by_size): (Vec<_>, Vec<_>) = by_predictor
        .map(|runs| runs.split_at(LOADS.len()))
        .map(|(loads, sizes)| (loads.to_vec(), sizes.to_vec()))
        .unzip();
    for (runs, (setup, asked_for)) in by_load.iter_mut().zip(ranked) {
        if !LOADS.contains(&setup.max_origin_load) {
            runs.push(asked_for.clone());
        }
        runs.sort_by(|a, b| a.origin_load.total_cmp(&b.origin_load));
    }
    let (by_load, by_size) = (load_plot(&by_load), size_plot(&by_size, &sizes));
    Ok(page(trace, results, &by_load, &by_size))
}

/// The cache sizes to plot. The largest is four times the working set of the busiest lifetime.
fn sizes(trace: &Trace) -> anyhow::Result<[u64; SIZES as usize]> {
    let (mut copies, mut until) = (HashSet::default(), trace.first);
    let (mut bytes, mut most) = (0_u64, 0);
    for record in trace.records() {
        let record = record?;
        if record.at >= until || copies.len() == MAX_COUNTED_COPIES {
            (until, bytes) = (record.at + trace.ttl(), 0);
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
    let line = |runs: &Vec<Outcome>| Line {
        name: runs.first().map_or("", |run| &run.predictor).into(),
        points: runs.iter().map(|run| (x(run), run.waits_removed)).collect(),
    };
    runs.iter().map(line).collect()
}

fn load_plot(runs: &[Vec<Outcome>]) -> Plot {
    let all = runs.iter().flatten();
    let most = all.clone().map(|run| run.origin_load).fold(3.0, f64::max);
    let bound = all
        .map(|run| run.foresight_waits_removed)
        .fold(0.0, f64::max);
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
            .map(|run| (x(run), run.foresight_waits_removed))
            .collect(),
    }
}

fn page(trace: &Trace, results: &[Outcome], by_load: &Plot, by_size: &Plot) -> String {
    let best = best(results);
    let tiles = best.into_iter().flat_map(|best| {
        let pages = percent(best.page_waits_removed);
        let load = format!("{:.2}×", best.origin_load);
        [
            (percent(best.waits_removed), "of waits removed"),
            (pages, "of waits for pages removed"),
            (load, "a plain cache's origin load"),
        ]
    });
    let tiles = tiles.map(|(figure, what)| format!("<p><b>{figure}</b>{what}</p>"));
    let verdict = best.into_iter().flat_map(verdict);
    let mut facts = facts(trace, results);
    facts.extend(trace.log.summary.notes().map(|note| ("note", note)));
    let facts = facts
        .iter()
        .map(|(name, fact)| element("dt", name) + &element("dd", fact));
    format!(
        include_str!("page.html"),
        style = include_str!("style.css"),
        verdict = verdict.map(|line| element("p", &line)).collect::<String>(),
        tiles = tiles.collect::<String>(),
        by_load = by_load.html(),
        by_size = by_size.html(),
        predictors = table(COLUMNS, results.iter().map(cells)),
        clusters = best.map(clusters).unwrap_or_default(),
        facts = facts.collect::<String>(),
    )
}

fn clusters(outcome: &Outcome) -> String {
    let mut clusters: Vec<_> = outcome.clusters.iter().collect();
    clusters.sort_by_key(|cluster| Reverse(cluster.requests));
    let rows = clusters.iter().take(MAX_CLUSTERS).map(|cluster| {
        [
            cluster.cluster.clone(),
            HumanCount(cluster.requests).to_string(),
            percent(cluster.plain_hit_rate),
            percent(cluster.hit_rate),
        ]
    });
    let columns = ["cluster", "requests", "plain cache", &outcome.predictor];
    table(columns, rows)
}

fn table<const N: usize>(columns: [&str; N], rows: impl Iterator<Item = [String; N]>) -> String {
    let head = columns.map(|name| element("th", name)).concat();
    let rows =
        rows.map(|row| format!("<tr>{}</tr>", row.map(|cell| element("td", &cell)).concat()));
    format!("<table><tr>{head}</tr>{}</table>", rows.collect::<String>())
}

/// Escapes the text. All text on the page goes through here.
fn element(name: &str, text: &str) -> String {
    format!("<{name}>{}</{name}>", escape_text(printable(text)))
}
