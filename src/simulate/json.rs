//! The results as JSON.

use serde::Serialize;

use super::trace::LeftOut;
use super::{Outcome, Trace};

#[derive(Serialize)]
struct Json<'a> {
    requests: u64,
    scored_requests: u64,
    left_out: LeftOut,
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
        left_out: trace.left_out,
        lines_without_path: summary.without_path,
        unreadable_lines: summary.unreadable,
        formats: summary.formats(),
        own_hosts: &summary.own_hosts,
        ttl_seconds: results.first().map(|run| run.setup.ttl.as_secs_f64()),
        asset_ttl_seconds: trace.asset_ttl.map(|ttl| ttl.as_secs_f64()),
        results,
    })
}
