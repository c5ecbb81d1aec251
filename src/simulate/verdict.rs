//! What the page waits of the best setup that was asked for amount to.

use indicatif::HumanCount;

use super::comparison::Change;
use super::score::share;
use super::words::{percent, times, workers};
use super::{Comparison, Outcome};

/// With fewer waits than this, the share removed varies by ten points by chance.
const FEW_WAITS: u64 = 100;
/// If a plain cache waits on a smaller share of page views, removing its waits changes little.
const RARE_WAITS: f64 = 0.01;

/// What was measured, a sentence a line.
pub fn findings(comparison: &Comparison) -> Vec<String> {
    let (best, grace) = (&comparison.best, &comparison.grace);
    if best.plain_page_waits == 0 {
        return Vec::new();
    }
    let cost = match best.warm {
        Some(_) => format!(
            "and warming takes {} origin workers",
            workers(best.warm_workers)
        ),
        None => format!("at {} the origin load", times(best.origin_load)),
    };
    let plain = percent(share(best.plain_page_waits, best.page_views));
    let removed = percent(best.page_waits_removed);
    let mut findings = vec![
        format!("With a plain cache, {plain} of page views wait for the origin."),
        format!("Foresail removes {removed} of those waits, {cost}."),
    ];
    if best.stale_pages_served > 0 {
        let stale = percent(best.stale_page_share);
        findings.push(format!(
            "It also answers {stale} of page views stale, which counts as no wait removed."
        ));
    }
    let [ours, theirs] = [best.page_waits, grace.page_waits].map(HumanCount);
    let waits = if grace.page_waits == 1 {
        "wait"
    } else {
        "waits"
    };
    let stale = percent(grace.stale_page_share);
    findings.push(format!(
        "A cache with grace has {theirs} page {waits} to Foresail's {ours}, and answers {stale} of page views stale."
    ));
    findings
}

pub fn verdict(comparison: &Comparison) -> String {
    let best = &comparison.best;
    if let Some(reason) = reason_not_to_judge(best) {
        return format!("Verdict: {reason}.");
    }
    let asked = effect(best);
    match comparison.trial(Change::Warming).map(effect) {
        Some(warmed) if warmed != asked => {
            format!("Verdict: Foresail would {asked}. With warming, it would {warmed}.")
        }
        _ => format!("Verdict: Foresail would {asked}."),
    }
}

/// Why the share of page waits removed says little about this log.
pub fn reason_not_to_judge(outcome: &Outcome) -> Option<&'static str> {
    Some(match outcome.plain_page_waits {
        _ if outcome.page_views == 0 => "there is no page view in the scored half to judge by",
        0 => "nothing to gain; a plain cache has no page waits in the scored half",
        waits if share(waits, outcome.page_views) < RARE_WAITS => {
            "little to gain; a plain cache already answers nearly every page view"
        }
        1..FEW_WAITS => "too few page waits to judge by; try a longer log",
        _ => return None,
    })
}

fn effect(outcome: &Outcome) -> &'static str {
    match outcome.page_waits_removed {
        0.6.. => "help this site a lot",
        0.3.. => "help this site",
        0.1.. => "help this site a little",
        -0.1.. => "remove hardly any page waits",
        _ => "add page waits",
    }
}
