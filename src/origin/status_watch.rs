//! Reads a backend's status page every second, and tells the pool what it shows.

use std::sync::Weak;
use std::time::Duration;

use http::{Method, StatusCode};

use super::endpoint::Endpoint;
use super::probe::{LATE, probe};
use super::status_page::{Page, Reader, Report, with_processes};
use super::{Pool, describe};

const EVERY: Duration = Duration::from_secs(1);
const TIMEOUT: Duration = Duration::from_secs(2);

pub struct StatusWatch {
    endpoint: Endpoint,
    target: String,
    /// The site's `origin_host`, if the page is on the backend itself.
    host: Option<String>,
    reader: Reader,
    has_been_read: bool,
}

struct Unread {
    cause: String,
    /// The page needs a worker too, so this failure may mean that none is free.
    may_be_full: bool,
}

impl StatusWatch {
    pub fn new(endpoint: Endpoint, target: &str, host: Option<String>) -> Self {
        Self {
            endpoint,
            target: target.into(),
            host,
            reader: Reader::default(),
            has_been_read: false,
        }
    }

    /// Runs until the pool is dropped.
    pub async fn run(mut self, pool: Weak<Pool>, index: usize) {
        // A reload may have carried over what an earlier pool read.
        if let Some(pool) = pool.upgrade() {
            let load = &pool.state.lock().loads[index];
            (self.reader, self.has_been_read) = (load.status_reader.clone(), load.has_report());
        }
        let mut has_warned = [false; 2];
        while let Some(pool) = pool.upgrade() {
            let in_flight = || pool.state.lock().loads[index].in_flight;
            let before = in_flight();
            let report = self.read().await;
            let ours = before.max(in_flight());
            pool.update(|state| {
                let load = &mut state.loads[index];
                load.status_reader = self.reader.clone();
                match &report {
                    Ok(report) => load.report(*report, ours),
                    Err(unread) => load.report_missing(unread.may_be_full),
                }
            });
            pool.publish();
            if let Err(Unread { cause, may_be_full }) = report
                && !std::mem::replace(&mut has_warned[usize::from(may_be_full)], true)
            {
                let name = &pool.backends[index].name;
                let meanwhile = if may_be_full {
                    "Every worker counts as busy, and nothing is prefetched,"
                } else {
                    "Going by `workers`, the last count or the estimate"
                };
                log::warn!(
                    "backend {name}: cannot read the status page: {cause}. {meanwhile} until it can be read"
                );
            }
            drop(pool);
            tokio::time::sleep(EVERY).await;
        }
    }

    async fn read(&mut self) -> Result<Report, Unread> {
        let mut report = self.read_as(self.host.clone()).await;
        // The page is often set up on the server's default virtual host alone.
        if self.host.is_some() && report.as_ref().is_err_and(|unread| !unread.may_be_full) {
            report = self.read_as(None).await;
            self.host.take_if(|_| report.is_ok());
        }
        self.has_been_read |= report.is_ok();
        report
    }

    async fn read_as(&mut self, host: Option<String>) -> Result<Report, Unread> {
        let mut page = self.fetch(&self.target, host.as_deref()).await?;
        let fuller = with_processes(&self.target);
        if page.lacks_processes() && fuller != self.target {
            match self.fetch(&fuller, host.as_deref()).await {
                Ok(full) if !full.lacks_processes() => (page, self.target) = (full, fuller),
                Err(unread) if unread.may_be_full => return Err(unread),
                _ => {}
            }
        }
        self.reader.read(&page).ok_or_else(|| Unread {
            cause: "it is neither Apache's `server-status?auto` nor PHP-FPM's status".into(),
            may_be_full: false,
        })
    }

    /// A page that fails at once and has never worked is more likely a wrong URL than a full backend.
    async fn fetch(&self, target: &str, host: Option<&str>) -> Result<Page, Unread> {
        match probe(&self.endpoint, Method::GET, target, host, TIMEOUT).await {
            Ok((StatusCode::OK, body)) => Ok(Page::parse(&body)),
            Ok((status, _)) => Err(Unread {
                cause: format!("it answers {status}"),
                may_be_full: self.has_been_read
                    && (status.is_server_error() || status == StatusCode::TOO_MANY_REQUESTS),
            }),
            Err(error) => Err(Unread {
                cause: describe(&error),
                may_be_full: self.has_been_read || *error.etype() == LATE,
            }),
        }
    }
}
