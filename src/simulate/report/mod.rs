//! One self-contained page: the verdict, the settings to consider, and how page waits change with
//! warming, the budget and the cache's size.

mod plot;
mod sweeps;

use std::cmp::Reverse;

use htmlize::escape_text;
use indicatif::{HumanCount, ProgressBar};

use super::caveats::caveats;
use super::facts::facts;
use super::recommendation::{Recommendation, recommendations};
use super::table::{COLUMNS, LEGEND, RECOMMENDED, rows, untried};
use super::verdict::{findings, verdict};
use super::words::{percent, times, workers};
use super::{Comparison, Outcome, Trace};
use crate::config::printable;

const MAX_CLUSTERS: usize = 12;

pub fn report(
    trace: &Trace,
    comparison: &Comparison,
    progress: &ProgressBar,
) -> anyhow::Result<String> {
    let plots = sweeps::plots(trace, comparison, progress)?;
    let by_workers = match plots.by_workers {
        Some(plot) => plot.html(),
        None => element(
            "p",
            "Warming was not simulated. Add --warm to see this plot.",
        ),
    };
    let (facts, caveats) = (
        facts(trace, &comparison.best),
        caveats(trace, comparison.best.setup.ttl),
    );
    let facts = facts
        .iter()
        .map(|(name, fact)| element("dt", name) + &element("dd", fact));
    let legend = LEGEND.map(String::from).into_iter();
    Ok(format!(
        include_str!("page.html"),
        style = include_str!("style.css"),
        verdict = element("p", &verdict(comparison)),
        findings = element("p", &findings(comparison).join(" ")),
        caveats = caveats
            .iter()
            .map(|caveat| element("li", caveat))
            .collect::<String>(),
        tiles = tiles(&comparison.best),
        comparison = table(COLUMNS, rows(comparison).into_iter()),
        legend = (legend.chain(untried(comparison)))
            .map(|line| element("p", &line))
            .collect::<String>(),
        recommendations = settings(&recommendations(comparison)),
        by_workers = by_workers,
        by_load = plots.by_load.html(),
        by_size = plots.by_size.html(),
        clusters = clusters(&comparison.best),
        predictors = predictors(&comparison.results),
        facts = facts.collect::<String>(),
    ))
}

fn tiles(best: &Outcome) -> String {
    let tiles = [
        (percent(best.page_waits_removed), "of page waits removed"),
        (
            percent(best.stale_page_share),
            "of page views answered stale",
        ),
        match best.warm {
            Some(_) => (
                workers(best.warm_workers),
                "origin workers busy with warming",
            ),
            None => (times(best.origin_load), "a plain cache's origin load"),
        },
    ];
    let tile = |(figure, what): (String, _)| format!("<p>{}{what}</p>", element("b", &figure));
    tiles.map(tile).concat()
}

fn settings(recommendations: &[Recommendation]) -> String {
    if recommendations.is_empty() {
        return String::new();
    }
    let item = |each: &Recommendation| {
        let lines = each.settings.iter().map(|line| element("code", line));
        let lines = lines.collect::<Vec<_>>().join("\n");
        format!(
            "<li>{}<pre>{lines}</pre></li>",
            element("p", &each.reasons.join(" "))
        )
    };
    let (heading, items) = (element("h2", RECOMMENDED), recommendations.iter().map(item));
    format!(
        r#"<section>{heading}<ul class="settings">{}</ul></section>"#,
        items.collect::<String>()
    )
}

fn predictors(results: &[Outcome]) -> String {
    let rows = results.iter().map(|outcome| {
        [
            outcome.predictor.clone(),
            percent(outcome.hit_rate),
            HumanCount(outcome.prefetches).to_string(),
            percent(outcome.precision),
        ]
    });
    table(["predictor", "hit rate", "prefetches", "used"], rows)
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
