//! Access logs to records in time order, and records to observations.
//!
//! [`Log::open`] parses its files once, into sorted runs that spill to a temporary file. Any
//! number of passes, on any threads, then merge those runs.

mod clients;
mod format;
mod input;
mod links;
mod reader;
mod record;
mod referrers;
mod spool;
mod summary;

use std::path::PathBuf;

use anyhow::Context;
use indicatif::ProgressBar;

pub use format::host_name;
pub use links::LinkTable;
use reader::Reader;
pub use record::Record;
use referrers::OwnHosts;
use spool::Spool;
pub use summary::Summary;

const SPOOL_FAILED: &str = "cannot keep the sorted log in the temporary directory (TMPDIR)";

pub struct Log {
    spool: Spool,
    own_hosts: OwnHosts,
    by_forwarded_for: bool,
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
        let own_hosts = referrers::find_own_hosts(log.spool.merge(), log.by_forwarded_for);
        log.own_hosts = own_hosts.context(SPOOL_FAILED)?;
        log.summary.own_hosts = log.own_hosts.names();
        Ok(log)
    }

    /// One pass over every request, by time. Requests of equal time keep their order in the file.
    pub fn records(&self) -> impl Iterator<Item = anyhow::Result<Record>> {
        self.spool.merge().map(|entry| {
            let entry = entry.context(SPOOL_FAILED)?;
            Ok(Record::new(entry, self.by_forwarded_for, &self.own_hosts))
        })
    }
}

#[cfg(test)]
mod tests;
