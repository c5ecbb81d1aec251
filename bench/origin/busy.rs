//! Prefetching and warming must cost a busy origin's visitors nothing, and still serve a quiet one's.

use std::time::Duration;

use futures_util::future::try_join_all;
use tokio::try_join;

use super::backend::Shape;
use super::site::Site;
use super::traffic::{NO_PREFETCHING, Phase, Times, plan, through_foresail};
use crate::row;

const ORIGIN: Shape = Shape {
    site: Site::ENDLESS,
    workers: 4,
    service: Duration::from_millis(100),
};
const SECONDS: f64 = 55.0;
const SURGE_AT: f64 = 30.0;
const NEXT_PAGE: f64 = 0.9;
/// Prefetching is on in each. The last budget is as large as the origin, so only its load limits warming.
const SIDES: [(&str, &str); 3] = [
    ("prefetching", ""),
    ("warming", "warm: { enabled: true }"),
    (
        "warming with 4",
        "warm: { enabled: true, workers: 4, max_rate: 100 }",
    ),
];

fn phase(load: f64, until: f64) -> Phase {
    let rate = load * ORIGIN.workers as f64 / ORIGIN.service.as_secs_f64();
    Phase { rate, until }
}

pub async fn run(seed: u64) -> anyhow::Result<String> {
    let idle = phase(0.01, SURGE_AT);
    let loads = [
        ("75%", vec![phase(0.75, SECONDS)]),
        ("90%", vec![phase(0.9, SECONDS)]),
        ("idle, then 75%", vec![idle, phase(0.75, SECONDS)]),
        ("idle, then 90%", vec![idle, phase(0.9, SECONDS)]),
    ];
    let rows = (loads.iter()).map(|(label, phases)| unfollowed(label, phases, seed));
    let (rows, quiet) = try_join!(try_join_all(rows), predictable(seed))?;
    let columns = ["p95 off, ms", "p95 on, ms", "on / off", "Prefetches"];
    Ok(row("Links that nobody follows", columns) + &rows.concat() + "\n" + &quiet)
}

/// Measures the last phase.
async fn unfollowed(label: &str, phases: &[Phase], seed: u64) -> anyhow::Result<String> {
    let views = plan(ORIGIN.site, phases, &[], seed);
    let side = |settings| through_foresail(ORIGIN, "", settings, &views);
    let others = try_join_all(SIDES.map(|(_, settings)| side(settings)));
    let ((off, _), others) = try_join!(side(NO_PREFETCHING), others)?;
    let from = phases.iter().rev().nth(1).map_or(0.0, |phase| phase.until);
    let off = Times::of(&off, from..).percentile(95);
    let rows = SIDES.iter().zip(others).map(|((name, _), (on, counts))| {
        let on = Times::of(&on, from..).percentile(95);
        let cells = [
            format!("{off:.0}"),
            format!("{on:.0}"),
            format!("{:.3}", on / off),
            counts.prefetches.to_string(),
        ];
        row(&format!("{label}; {name}"), cells)
    });
    Ok(rows.collect())
}

async fn predictable(seed: u64) -> anyhow::Result<String> {
    let views = plan(ORIGIN.site, &[phase(0.2, SECONDS)], &[NEXT_PAGE], seed);
    let side =
        |workers, settings| through_foresail(Shape { workers, ..ORIGIN }, "", settings, &views);
    let ((_, plain), limited, unlimited) = try_join!(
        side(ORIGIN.workers, NO_PREFETCHING),
        side(ORIGIN.workers, ""),
        side(usize::MAX, "")
    )?;
    let columns = ["Waits removed", "Mean, ms", "Prefetches"];
    let mut table = row("A predictable site at 20%", columns);
    for (label, (samples, counts)) in [("4 workers", limited), ("unlimited", unlimited)] {
        let left = counts.for_visitors as f64 / plain.for_visitors as f64;
        let cells = [
            format!("{:.1}%", 100.0 * (1.0 - left)),
            format!("{:.1}", Times::of(&samples, ..).mean()),
            counts.prefetches.to_string(),
        ];
        table += &row(label, cells);
    }
    Ok(table)
}
