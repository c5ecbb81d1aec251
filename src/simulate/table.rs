//! The results as JSON, and as a table that ends in a verdict.

use std::time::Duration;

use bytesize::ByteSize;
use indicatif::HumanCount;
use serde::Serialize;

use super::trace::LeftOut;
use super::{Outcome, Trace};
use crate::config::PredictorName;

/// With fewer waits than this, the share removed varies by ten points by chance.
const FEW_WAITS: u64 = 100;

#[derive(Serialize)]
struct Json<'a> {
    requests: u64,
    scored_requests: u64,
    left_out: LeftOut,
    lines_without_path: u64,
    unreadable_lines: u64,
    formats: Vec<String>,
    own_hosts: &'a [String],
    ttl_seconds: f64,
    results: &'a [Outcome],
}

pub fn json(trace: &Trace, results: &[Outcome]) -> serde_json::Result<String> {
    let summary = &trace.log.summary;
    serde_json::to_string_pretty(&Json {
        requests: trace.requests,
        scored_requests: trace.requests - trace.warm_up(),
        left_out: trace.left_out,
        lines_without_path: summary.without_path,
        unreadable_lines: summary.unreadable,
        formats: summary.formats(),
        own_hosts: &summary.own_hosts,
        ttl_seconds: trace.ttl().as_secs_f64(),
        results,
    })
}

pub fn table(trace: &Trace, results: &[Outcome]) -> String {
    let facts = facts(trace, results).into_iter();
    let mut lines: Vec<_> = facts
        .map(|(name, fact)| format!("{name:<10}{fact}"))
        .collect();
    lines.push(String::new());
    let mut rows = vec![COLUMNS.map(String::from)];
    rows.extend(results.iter().map(cells));
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max();
    for row in &rows {
        let cells = row.iter().enumerate().map(|(column, cell)| {
            let width = width(column).unwrap_or(0);
            match column {
                0 => format!("{cell:<width$}"),
                _ => format!("{cell:>width$}"),
            }
        });
        lines.push(cells.collect::<Vec<_>>().join("  "));
    }
    lines.push(String::new());
    lines.extend(best(results).map(verdict).into_iter().flatten());
    lines.join("\n")
}

pub const COLUMNS: [&str; 7] = [
    "predictor",
    "waits",
    "removed",
    "of pages",
    "origin load",
    "hit rate",
    "prefetches used",
];

pub fn cells(outcome: &Outcome) -> [String; 7] {
    [
        outcome.predictor.clone(),
        HumanCount(outcome.waits).to_string(),
        percent(outcome.waits_removed),
        percent(outcome.page_waits_removed),
        format!("{:.2}×", outcome.origin_load),
        percent(outcome.hit_rate),
        match outcome.prefetches {
            0 => "-".into(),
            _ => percent(outcome.precision),
        },
    ]
}

pub fn percent(share: f64) -> String {
    format!("{:.1}%", share * 100.0)
}

/// What was simulated, as names and values.
pub fn facts(trace: &Trace, results: &[Outcome]) -> Vec<(&'static str, String)> {
    let summary = &trace.log.summary;
    let seconds = trace.last.since(trace.first).as_secs();
    let unit = [86_400, 60].into_iter().find(|unit| seconds >= 3 * unit);
    let span = match unit {
        Some(86_400) => format!("{} days", HumanCount(seconds / 86_400)),
        _ => humantime::format_duration(Duration::from_secs(seconds - seconds % unit.unwrap_or(1)))
            .to_string(),
    };
    let (read, formats) = (HumanCount(summary.records), summary.formats().join(", "));
    let mut facts = vec![("log", format!("{read} requests over {span} ({formats})"))];
    let left_out = trace.left_out.describe();
    facts.extend((!left_out.is_empty()).then_some(("left out", left_out)));
    let (kept, scored) = (trace.requests, trace.requests - trace.warm_up());
    let (kept, scored) = (HumanCount(kept), HumanCount(scored));
    let kept = format!("{kept}, of which the last {scored} are scored");
    facts.push(("kept", kept));
    if let Some(outcome) = results.first() {
        let size = outcome.cache_size.map(|bytes| ByteSize(bytes).to_string());
        let size = size.unwrap_or("unbounded".into());
        let ttl = humantime::format_duration(trace.ttl());
        facts.push(("cache", format!("{size}, with copies fresh for {ttl}")));
        let waits = HumanCount(outcome.plain_waits);
        let hits = percent(outcome.plain_hit_rate);
        let baseline = format!("a plain cache has {waits} waits and a hit rate of {hits}");
        facts.push(("baseline", baseline));
    }
    facts
}

/// The first of those with the fewest waits.
pub fn best(results: &[Outcome]) -> Option<&Outcome> {
    results.iter().min_by_key(|outcome| outcome.waits)
}

/// A sentence a line.
pub fn verdict(outcome: &Outcome) -> Vec<String> {
    if outcome.predictor == PredictorName::None.to_string() && outcome.plain_waits > 0 {
        return vec!["Verdict: no waits removed; `none` is a plain cache.".into()];
    }
    let judgement = match outcome.waits_removed {
        _ if outcome.plain_waits == 0 => {
            return vec![
                "Verdict: nothing to gain; a plain cache has no waits in the scored half.".into(),
            ];
        }
        _ if outcome.plain_waits < FEW_WAITS => "too few waits to judge by; try a longer log",
        0.4.. => "prefetching would help this site a lot",
        0.15.. => "prefetching would help this site",
        0.05.. => "prefetching would help this site a little",
        _ => "a plain cache would serve this site about as well",
    };
    vec![
        format!(
            "With {}, Foresail would remove {} of a plain cache's waits ({} for pages), at {:.2}× its origin load.",
            outcome.predictor,
            percent(outcome.waits_removed),
            percent(outcome.page_waits_removed),
            outcome.origin_load,
        ),
        format!("Verdict: {judgement}."),
    ]
}
