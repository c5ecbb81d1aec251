//! What was simulated, as names and values.

use std::time::Duration;

use bytesize::ByteSize;
use indicatif::HumanCount;

use super::catalogue::{UNTIMED_ASSET, UNTIMED_PAGE};
use super::words::{DAY, duration};
use super::{Outcome, Trace};

/// `outcome` is one of those that were asked for.
pub fn facts(trace: &Trace, outcome: &Outcome) -> Vec<(&'static str, String)> {
    let summary = &trace.log.summary;
    let (read, formats) = (HumanCount(summary.records), summary.formats().join(", "));
    let span = span(trace.last.since(trace.first));
    let mut facts = vec![("log", format!("{read} requests over {span} ({formats})"))];
    let left_out = trace.left_out.describe();
    facts.extend((!left_out.is_empty()).then_some(("left out", left_out)));
    let (kept, scored) = (trace.requests, trace.requests - trace.warm_up());
    let [kept, scored, pages] = [kept, scored, outcome.page_views].map(HumanCount);
    let kept = format!("{kept}; the last {scored} are scored, and {pages} of those are page views");
    facts.push(("kept", kept));
    let size = outcome.cache_size.map(|bytes| ByteSize(bytes).to_string());
    let (size, ttl) = (
        size.unwrap_or("unbounded".into()),
        duration(outcome.setup.ttl),
    );
    let lifetimes = match trace.asset_ttl.map(duration) {
        Some(of_assets) => format!("pages fresh for {ttl} and assets for {of_assets}"),
        None => format!("copies fresh for {ttl}"),
    };
    facts.push(("cache", format!("{size}, with {lifetimes}")));
    let [page, asset] = [UNTIMED_PAGE, UNTIMED_ASSET].map(duration);
    facts.push((
        "origin",
        match trace.page_time {
            Some(time) => format!(
                "a page typically takes {:.3} s, by the log",
                time.as_secs_f64()
            ),
            None => {
                format!("not timed in the log, so a page counts as {page} and an asset as {asset}")
            }
        },
    ));
    facts
}

/// Leaves out the units that are too small to matter.
fn span(time: Duration) -> String {
    let seconds = match time.as_secs() {
        seconds if time >= 3 * DAY => {
            return format!("{} days", HumanCount(seconds / DAY.as_secs()));
        }
        seconds @ 180.. => seconds - seconds % 60,
        seconds => seconds,
    };
    humantime::format_duration(Duration::from_secs(seconds)).to_string()
}
