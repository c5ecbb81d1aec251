//! Access logs to records in time order, and records to observations.
//!
//! [`Log::open`] parses its files once, into sorted runs that spill to a temporary file. Any
//! number of passes, on any threads, then merge those runs.

mod clients;
mod doubts;
mod format;
#[cfg(any(test, feature = "fuzz"))]
pub mod fuzz;
mod headers;
mod input;
mod kinds;
mod links;
mod pollers;
mod reader;
mod record;
mod referrers;
mod sieve;
mod spool;
mod summary;
mod units;

use std::path::PathBuf;

use anyhow::Context;
use indicatif::ProgressBar;

pub use format::host_name;
pub use kinds::kind_of;
pub use links::LinkTable;
use pollers::{Pollers, Polling};
use reader::Reader;
pub use record::Record;
use referrers::{OwnHosts, Referrers};
pub use sieve::{LeftOut, Sieve};
use spool::Spool;
pub use summary::Summary;
use units::Units;

use crate::config::Site;

const SPOOL_FAILED: &str = "cannot keep the sorted log in the temporary directory (TMPDIR)";

pub struct Log {
    spool: Spool,
    own_hosts: OwnHosts,
    by_forwarded_for: bool,
    units: Units,
    pollers: Polling,
    pub summary: Summary,
}

impl Log {
    /// `-` names standard input. `progress` counts the bytes read from the files.
    pub fn open(paths: &[PathBuf], progress: &ProgressBar) -> anyhow::Result<Self> {
        if let Some(bytes) = paths.iter().map(|path| input::size(path)).sum() {
            progress.set_length(bytes);
        }
        let mut reader = Reader::default();
        for path in paths {
            reader.read(path, progress)?;
        }
        let mut log = reader.finish()?;
        let (mut evidence, mut pollers) = (Referrers::default(), Pollers::default());
        for entry in log.spool.merge() {
            let entry = entry.context(SPOOL_FAILED)?;
            let visitor = entry.visitor(log.by_forwarded_for);
            evidence.note(visitor, &entry);
            visitor.inspect(|visitor| pollers.note(*visitor, &entry));
        }
        log.summary.notes.extend(evidence.doubt());
        (log.own_hosts, log.pollers) = (evidence.into_own_hosts(), pollers.finish());
        log.summary.notes.extend(log.pollers.doubt());
        log.summary.own_hosts = log.own_hosts.names();
        Ok(log)
    }

    /// From now on a referrer on one of the site's `hosts` is its own, whatever the log shows.
    pub fn of_site(mut self, site: &Site) -> Self {
        self.own_hosts.site = Some(site.clone()).filter(|site| !site.hosts.is_empty());
        self
    }

    /// One pass over every request, by time. Requests of equal time keep their order in the file.
    pub fn records(&self) -> impl Iterator<Item = anyhow::Result<Record>> {
        self.spool.merge().map(|entry| {
            let entry = entry.context(SPOOL_FAILED)?;
            Ok(Record::new(entry, self))
        })
    }
}

#[cfg(test)]
mod tests;
