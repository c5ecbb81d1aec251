//! ARC beside fixed thresholds and no prefetching, with a tight cache and changing load.

use std::time::Duration;

use futures_util::future::try_join_all;

use super::backend::Shape;
use super::site::Site;
use super::traffic::{NO_PREFETCHING, Phase, Times, plan, through_foresail};
use crate::row;

const ORIGIN: Shape = Shape {
    site: Site {
        pages: 100_000,
        skewed: true,
        ..Site::ENDLESS
    },
    workers: 4,
    service: Duration::from_millis(50),
};
const CACHE: &str = "size: 2MiB";
const CLICKS: [f64; 6] = [0.45, 0.2, 0.1, 0.05, 0.03, 0.02];
const FIXED: [f64; 6] = [0.02, 0.05, 0.1, 0.2, 0.4, 0.6];
const RATES: [f64; 3] = [25.0, 110.0, 60.0];
const PHASE_SECONDS: f64 = 19.0;

pub async fn run(seed: u64) -> anyhow::Result<String> {
    let phase = |(rate, number): (f64, u8)| Phase {
        rate,
        until: PHASE_SECONDS * f64::from(number),
    };
    let phases: Vec<Phase> = RATES.into_iter().zip(1..).map(phase).collect();
    let views = plan(ORIGIN.site, &phases, &CLICKS, seed);
    let mut sides = vec![
        ("ARC".to_owned(), String::new()),
        ("No prefetching".into(), NO_PREFETCHING.into()),
    ];
    let fixed = |p| format!("prefetch: {{ threshold: {p} }}");
    sides.extend(FIXED.map(|p| (format!("Fixed at {p}"), fixed(p))));
    let runs =
        (sides.iter()).map(|(_, settings)| through_foresail(ORIGIN, CACHE, settings, &views));
    let runs = try_join_all(runs).await?;

    let columns = RATES.iter().map(|rate| format!("{rate} views/s"));
    let mut table = row(
        "Mean response time, ms",
        columns.chain(["Prefetches".into()]),
    );
    let mut means = Vec::new();
    for ((label, _), (samples, counts)) in sides.iter().zip(&runs) {
        let mean = |p: &Phase| Times::of(samples, p.until - PHASE_SECONDS..p.until).mean();
        let own: Vec<f64> = phases.iter().map(mean).collect();
        let cells = own.iter().map(|mean| format!("{mean:.1}"));
        table += &row(label, cells.chain([counts.prefetches.to_string()]));
        means.push(own);
    }
    let ratio = |phase: usize| {
        let fixed = means.iter().rev().take(FIXED.len()).map(|side| side[phase]);
        format!(
            "{:.3}",
            means[0][phase] / fixed.fold(f64::INFINITY, f64::min)
        )
    };
    Ok(table + &row("ARC / best fixed", (0..phases.len()).map(ratio)))
}
