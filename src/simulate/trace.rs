//! The requests of a log that a simulation keeps.

use std::time::Duration;

use anyhow::bail;
use serde::Serialize;

use crate::config::{self, Site};
use crate::logs::{LinkTable, Log, Record};
use crate::time::Timestamp;

/// How many requests were left out, each under the first reason that applies.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct LeftOut {
    pub other_site: u64,
    pub method: u64,
    pub status: u64,
    pub query: u64,
    pub bot: u64,
    pub uncached: u64,
}

impl LeftOut {
    /// Whether the request is left out.
    fn count(&mut self, record: &Record, site: &Site) -> bool {
        let reason = if !record.host.is_empty() && site.fit(&record.host).is_none() {
            &mut self.other_site
        } else if record.method != "GET" {
            &mut self.method
        } else if !matches!(record.status, 200 | 304) {
            &mut self.status
        } else if record.target.query().is_some() {
            &mut self.query
        } else if record.is_bot() {
            &mut self.bot
        } else if !site.settings_for(record.target.path()).cache {
            &mut self.uncached
        } else {
            return false;
        };
        *reason += 1;
        true
    }

    /// Such as `12 not GET, 3 from bots`; empty if none was.
    pub fn describe(&self) -> String {
        let reasons = [
            (self.other_site, "for other hosts"),
            (self.method, "not GET"),
            (self.status, "not answered 200 or 304"),
            (self.query, "with a query"),
            (self.bot, "from bots"),
            (self.uncached, "on paths that the site does not cache"),
        ];
        let applying = reasons.iter().filter(|(count, _)| *count > 0);
        let parts = applying.map(|(count, why)| format!("{} {why}", indicatif::HumanCount(*count)));
        parts.collect::<Vec<_>>().join(", ")
    }
}

pub struct Trace {
    pub log: Log,
    pub links: LinkTable,
    pub site: Site,
    /// Each run gives the cache its own size.
    pub cache: config::Cache,
    /// The lifetime of every asset, if it differs from that of pages.
    pub asset_ttl: Option<Duration>,
    /// How many are kept.
    pub requests: u64,
    pub left_out: LeftOut,
    /// Whether the log says how long the origin took.
    pub has_durations: bool,
    pub first: Timestamp,
    pub last: Timestamp,
}

impl Trace {
    pub fn new(
        log: Log,
        links: LinkTable,
        site: Site,
        cache: config::Cache,
    ) -> anyhow::Result<Self> {
        let (mut requests, mut left_out) = (0, LeftOut::default());
        let (mut first, mut last) = (None, Timestamp::default());
        let mut has_durations = false;
        for record in log.records() {
            let record = record?;
            if !left_out.count(&record, &site) {
                requests += 1;
                has_durations |= record.duration.is_some();
                last = record.at;
                first.get_or_insert(last);
            }
        }
        let Some(first) = first else {
            match left_out.describe() {
                why if why.is_empty() => bail!("nothing to simulate: no line asks for a path"),
                why => bail!("nothing to simulate: every request was left out ({why})"),
            }
        };
        Ok(Self {
            log,
            links,
            site,
            cache,
            asset_ttl: None,
            requests,
            left_out,
            has_durations,
            first,
            last,
        })
    }

    pub fn records(&self) -> impl Iterator<Item = anyhow::Result<Record>> {
        let mut left_out = LeftOut::default();
        let is_kept = move |record: &anyhow::Result<Record>| {
            !record.as_ref().is_ok_and(|r| left_out.count(r, &self.site))
        };
        self.log.records().filter(is_kept)
    }

    /// How many requests come before the scored half.
    pub fn warm_up(&self) -> u64 {
        self.requests / 2
    }
}
