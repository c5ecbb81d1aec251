//! The requests of a log that a simulation keeps.

use std::time::Duration;

use anyhow::bail;
use foldhash::HashSet;
use indicatif::HumanCount;
use strum::{EnumCount, IntoEnumIterator};

use super::catalogue::GeometricMean;
use crate::config::{self, Site};
use crate::logs::{LeftOut, LinkTable, Log, Record, Sieve};
use crate::observation::Kind;
use crate::time::Timestamp;

/// How many requests were left out for each reason.
#[derive(Clone, Copy, Debug, Default)]
pub struct Dropped([u64; LeftOut::COUNT]);

impl Dropped {
    pub fn each(&self) -> impl Iterator<Item = (LeftOut, u64)> {
        LeftOut::iter().zip(self.0)
    }

    /// Such as `12 not GET, 3 from bots`; empty if none was.
    pub fn describe(&self) -> String {
        let applying = self.each().filter(|(_, count)| *count > 0);
        let parts =
            applying.map(|(why, count)| format!("{} {}", HumanCount(count), why.describe()));
        parts.collect::<Vec<_>>().join(", ")
    }
}

/// How many of the kept requests have each of the things that a log may lack.
#[derive(Clone, Copy, Debug, Default)]
pub struct Coverage {
    pub agents: u64,
    pub referrers: u64,
    pub sharing: u64,
    pub hidden_cookies: u64,
    /// The pages that have a duration, and those for which it is zero.
    pub timed_pages: u64,
    pub instant_pages: u64,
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
    pub left_out: Dropped,
    /// How many clients were left out as pollers.
    pub pollers: usize,
    pub coverage: Coverage,
    /// The origin's typical time for a page, if the log has durations.
    pub page_time: Option<Duration>,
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
        let (mut requests, mut left_out, mut coverage) =
            (0, Dropped::default(), Coverage::default());
        let (mut first, mut last) = (None, Timestamp::default());
        let (mut page_times, mut pollers, sieve) = (
            GeometricMean::default(),
            HashSet::default(),
            Sieve::new(&site),
        );
        for record in log.records() {
            let mut record = record?;
            let verdict = sieve.sift(&mut record);
            coverage.sharing += u64::from(record.headers.tells_of_sharing());
            if let Err(reason) = verdict {
                left_out.0[reason as usize] += 1;
                pollers.extend(record.visitor.filter(|_| reason == LeftOut::Poller));
                continue;
            }
            requests += 1;
            if let Some(time) = record
                .duration
                .filter(|_| record.status == 200 && record.kind() == Kind::Page)
            {
                coverage.timed_pages += 1;
                match time.as_micros() as u64 {
                    0 => coverage.instant_pages += 1,
                    micros => page_times.add(micros),
                }
            }
            coverage.agents += u64::from(!record.user_agent.is_empty());
            coverage.referrers += u64::from(record.referrer.is_some());
            coverage.hidden_cookies += u64::from(record.headers.hides_cookies);
            last = record.at;
            first.get_or_insert(last);
        }
        drop(sieve);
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
            pollers: pollers.len(),
            coverage,
            page_time: page_times.get().map(Duration::from_micros),
            first,
            last,
        })
    }

    pub fn records(&self) -> impl Iterator<Item = anyhow::Result<Record>> {
        let sieve = Sieve::new(&self.site);
        self.log.records().filter_map(move |record| {
            let sifted = record.map(|mut record| sieve.sift(&mut record).ok().map(|()| record));
            sifted.transpose()
        })
    }

    /// How many requests come before the scored half.
    pub fn warm_up(&self) -> u64 {
        self.requests / 2
    }
}
