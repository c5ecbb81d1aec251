//! The table of a comparison, and the text for a terminal that is built around it.

use indicatif::HumanCount;

use super::caveats::caveats;
use super::comparison::{Change, stale_time};
use super::facts::facts;
use super::recommendation::recommendations;
use super::verdict::{findings, verdict};
use super::words::{duration, percent, times, workers};
use super::{Comparison, Outcome, Setup, Trace};
use crate::config::printable;

pub const COLUMNS: [&str; 7] = [
    "",
    "page waits",
    "removed",
    "stale",
    "with assets",
    "workers",
    "origin load",
];
pub const LEGEND: [&str; 2] = [
    "Removed: of a plain cache's page waits, or of all its waits with assets. Stale: of page views.",
    "Workers: the origin's mean busy workers. Origin load: its fetches, against a plain cache's.",
];
pub const RECOMMENDED: &str = "Settings to consider, each for the site's part of the configuration";
const NOT_SHOWN: &str = "-";

type Row = [String; COLUMNS.len()];

/// The caches to compare with, the setups that were asked for, and then the trials.
pub fn rows(comparison: &Comparison) -> Vec<Row> {
    let (best, grace) = (&comparison.best, &comparison.grace);
    let grace_time = duration(grace.setup.stale.unwrap_or_default());
    let mut rows = vec![
        plain_row("plain cache".into(), best),
        row(format!("cache with grace ({grace_time})"), grace),
    ];
    let bare = Setup {
        warm: None,
        stale: None,
        ..best.setup
    };
    let asked = |run: &Outcome| {
        row(
            format!("Foresail ({}){}", run.predictor, flags(bare, run.setup)),
            run,
        )
    };
    rows.extend(comparison.results.iter().map(asked));
    let of_best = match comparison.results.len() {
        1 => String::new(),
        _ => format!(" {}", best.predictor),
    };
    for (change, trial) in &comparison.trials {
        rows.push(row(
            format!("  tried{of_best}{}", flags(bare, trial.setup)),
            trial,
        ));
        if *change == Change::LongerLifetime {
            let name = format!("    against a plain cache at {}", duration(trial.setup.ttl));
            rows.push(plain_row(name, trial));
        }
    }
    rows
}

/// The flags that turn one setup into another, each after a space.
fn flags(from: Setup, to: Setup) -> String {
    let flags = [
        to.warm.map(|workers| format!(" --warm {workers}")),
        (to.ttl != from.ttl).then(|| format!(" --ttl {}", duration(to.ttl))),
        stale_time(to).map(|time| format!(" --stale {}", duration(time))),
    ];
    flags.into_iter().flatten().collect()
}

fn row(name: String, outcome: &Outcome) -> Row {
    [
        name,
        HumanCount(outcome.page_waits).to_string(),
        percent(outcome.page_waits_removed),
        percent(outcome.stale_page_share),
        percent(outcome.waits_removed),
        workers(outcome.origin_workers),
        // A plain cache leaves a quiet origin almost idle, so warming is a huge multiple of it.
        match outcome.warm {
            Some(_) => NOT_SHOWN.into(),
            None => times(outcome.origin_load),
        },
    ]
}

/// The plain cache that `outcome` was measured against.
fn plain_row(name: String, outcome: &Outcome) -> Row {
    [
        name,
        HumanCount(outcome.plain_page_waits).to_string(),
        NOT_SHOWN.into(),
        percent(0.0),
        NOT_SHOWN.into(),
        workers(outcome.plain_origin_workers),
        times(1.0),
    ]
}

/// Names the trials that were left out, if there are any.
pub fn untried(comparison: &Comparison) -> Option<String> {
    let flags_of = |setup: &Setup| flags(comparison.best.setup, *setup);
    let flags: Vec<_> = comparison.untried.iter().map(flags_of).collect();
    (!flags.is_empty()).then(|| {
        format!(
            "Worth trying, but slow to simulate on this log:{}.",
            flags.join(";")
        )
    })
}

pub fn text(trace: &Trace, comparison: &Comparison) -> String {
    let facts = facts(trace, &comparison.best).into_iter();
    let mut paragraphs = vec![
        facts
            .map(|(name, fact)| format!("{name:<10}{fact}"))
            .collect(),
        aligned(rows(comparison)),
        LEGEND.map(String::from).into(),
        [findings(comparison), vec![verdict(comparison)]].concat(),
        caveats(trace, comparison.best.setup.ttl)
            .iter()
            .map(|caveat| format!("Note: {}", printable(caveat)))
            .collect(),
    ];
    let recommendations = recommendations(comparison);
    if !recommendations.is_empty() {
        paragraphs.push(vec![format!("{RECOMMENDED}:")]);
    }
    for each in recommendations {
        let settings = each.settings.iter().map(|line| format!("    {line}"));
        paragraphs.push(each.reasons.into_iter().chain(settings).collect());
    }
    paragraphs.extend(untried(comparison).map(|line| vec![line]));
    let paragraphs: Vec<_> = paragraphs.iter().map(|lines| lines.join("\n")).collect();
    paragraphs.join("\n\n")
}

fn aligned(mut rows: Vec<Row>) -> Vec<String> {
    rows.insert(0, COLUMNS.map(String::from));
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max();
    let line = |row: &Row| {
        let cells = row.iter().enumerate().map(|(column, cell)| {
            let width = width(column).unwrap_or(0);
            match column {
                0 => format!("{cell:<width$}"),
                _ => format!("{cell:>width$}"),
            }
        });
        cells.collect::<Vec<_>>().join("  ")
    };
    rows.iter().map(line).collect()
}
