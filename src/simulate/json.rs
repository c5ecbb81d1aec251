//! The results as JSON.

use std::collections::BTreeMap;

use serde::Serialize;

use super::caveats::caveats;
use super::{Outcome, Trace};

#[derive(Serialize)]
struct Json<'a> {
    requests: u64,
    scored_requests: u64,
    left_out: BTreeMap<&'static str, u64>,
    pollers: usize,
    caveats: Vec<String>,
    lines_without_path: u64,
    unreadable_lines: u64,
    formats: Vec<String>,
    own_hosts: &'a [String],
    ttl_seconds: Option<f64>,
    asset_ttl_seconds: Option<f64>,
    results: &'a [Outcome],
}

pub fn json(trace: &Trace, results: &[Outcome]) -> serde_json::Result<String> {
    let summary = &trace.log.summary;
    serde_json::to_string_pretty(&Json {
        requests: trace.requests,
        scored_requests: trace.requests - trace.warm_up(),
        // Nothing is left out for its query, and the field stays for those who read it.
        left_out: trace
            .left_out
            .each()
            .map(|(why, count)| (why.into(), count))
            .chain([("query", 0)])
            .collect(),
        pollers: trace.pollers,
        caveats: results
            .first()
            .map(|run| caveats(trace, run.setup.ttl))
            .unwrap_or_default(),
        lines_without_path: summary.without_path,
        unreadable_lines: summary.unreadable,
        formats: summary.formats(),
        own_hosts: &summary.own_hosts,
        ttl_seconds: results.first().map(|run| run.setup.ttl.as_secs_f64()),
        asset_ttl_seconds: trace.asset_ttl.map(|ttl| ttl.as_secs_f64()),
        results,
    })
}
