//! The settings whose trials did clearly better, with what they gain and cost.

use indicatif::HumanCount;

use super::comparison::{Change, WORTHWHILE};
use super::verdict::reason_not_to_judge;
use super::words::{duration, percent, workers};
use super::{Comparison, Outcome, Setup};

pub struct Recommendation {
    /// A sentence a line.
    pub reasons: Vec<String>,
    /// Lines of YAML for a site. They hold all that differs from the setup that was asked for.
    pub settings: Vec<String>,
}

pub fn recommendations(comparison: &Comparison) -> Vec<Recommendation> {
    let best = &comparison.best;
    let Some(warmed) = comparison
        .warmed()
        .filter(|_| reason_not_to_judge(best).is_none())
    else {
        return Vec::new();
    };
    let is_worthwhile = |(change, trial): &&(Change, Outcome)| {
        let fewer_waits = match change {
            Change::Warming => best.page_waits_left() - trial.page_waits_left(),
            Change::Stale => warmed.page_waits as f64 - trial.page_waits as f64,
            Change::MoreWorkers | Change::LongerLifetime => {
                warmed.page_waits_left() - trial.page_waits_left()
            }
        };
        fewer_waits >= WORTHWHILE * best.plain_page_waits as f64
    };
    let recommend = |(change, trial): &(Change, Outcome)| Recommendation {
        reasons: vec![gain(*change, trial, comparison), cost(trial)],
        settings: settings(best.setup, trial.setup),
    };
    let trials = comparison.trials.iter();
    trials.filter(is_worthwhile).map(recommend).collect()
}

fn gain(change: Change, trial: &Outcome, comparison: &Comparison) -> String {
    let removed = percent(trial.page_waits_removed);
    let waits = HumanCount(trial.page_waits);
    match change {
        Change::Warming => format!("Keep the site warm, which removes {removed} of page waits."),
        Change::MoreWorkers => {
            format!("If the origin has the time, more warming removes {removed} of page waits.")
        }
        Change::LongerLifetime => format!(
            "If pages may be {} old, {waits} page waits remain, where a plain cache then has {}.",
            duration(trial.setup.ttl),
            HumanCount(trial.plain_page_waits),
        ),
        Change::Stale => format!(
            "If expired pages may be served, {waits} page waits remain, with {} stale ({} with grace alone).",
            percent(trial.stale_page_share),
            percent(comparison.grace.stale_page_share),
        ),
    }
}

fn cost(trial: &Outcome) -> String {
    format!(
        "Warming takes {} origin workers, where all of a plain cache's fetches take {}.",
        workers(trial.warm_workers),
        workers(trial.plain_origin_workers),
    )
}

fn settings(asked: Setup, trial: Setup) -> Vec<String> {
    let warm = trial.warm.filter(|_| trial.warm != asked.warm);
    let ttl = (trial.ttl != asked.ttl).then(|| duration(trial.ttl));
    let stale = trial.stale.filter(|_| trial.stale != asked.stale);
    let lines = [
        warm.map(|workers| format!("warm: {{ enabled: true, workers: {workers} }}")),
        ttl.map(|ttl| {
            format!("cache: {{ default_ttl: {ttl} }}  # If the origin sends a max-age, raise that instead.")
        }),
        stale.map(|time| format!("cache: {{ stale_while_revalidate: {} }}", duration(time))),
    ];
    lines.into_iter().flatten().collect()
}
