//! Sends a log's safe requests to a server, at the pace at which its visitors made them.

mod client;
mod figures;

use std::sync::{Arc, Weak};
use std::time::Duration;

use anyhow::bail;
use foldhash::HashMap;
use indicatif::ProgressBar;
use tokio::sync::{RwLock, Semaphore};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until};
use url::Url;

use crate::logs::{Log, Record};
use crate::observation::{Kind, VisitorId};
use crate::time::Timestamp;
use client::{Answer, Client};
pub use figures::Figures;

/// Requests that are due and not yet answered. Past this the log is read no further.
const MAX_PENDING: usize = 10_000;
/// A target that fails this often in a row has gone.
const MAX_FAILURES_IN_A_ROW: u32 = 50;

pub struct Settings {
    pub target: Url,
    /// The `Host` to send, instead of the target's.
    pub host: Option<String>,
    pub speed: f64,
    pub concurrency: usize,
}

impl Settings {
    fn sends(&self, record: &Record) -> bool {
        let is_for_host = |host: &String| record.host.is_empty() || record.host == *host;
        matches!(&*record.method, "GET" | "HEAD") && self.host.as_ref().is_none_or(is_for_host)
    }
}

pub struct Replay<'a> {
    log: &'a Log,
    settings: Settings,
    pub requests: u64,
    first: Timestamp,
    last: Timestamp,
}

struct Sent {
    kind: Kind,
    late: Duration,
    answer: anyhow::Result<Answer>,
}

impl<'a> Replay<'a> {
    pub fn new(log: &'a Log, settings: Settings) -> anyhow::Result<Self> {
        let (mut requests, mut first, mut last) = (0, None, Timestamp::default());
        for record in log.records() {
            let record = record?;
            if settings.sends(&record) {
                requests += 1;
                last = record.at;
                first.get_or_insert(last);
            }
        }
        let Some(first) = first else {
            let of_host = settings.host.map(|host| format!(" for {host}"));
            let of_host = of_host.unwrap_or_default();
            bail!("nothing to replay: the log has no GET or HEAD request{of_host}");
        };
        Ok(Self {
            log,
            settings,
            requests,
            first,
            last,
        })
    }

    /// How long it takes if the target keeps up.
    pub fn duration(&self) -> Duration {
        self.offset(self.last)
    }

    fn offset(&self, at: Timestamp) -> Duration {
        at.since(self.first).div_f64(self.settings.speed)
    }

    /// Once `stop` is ready it returns the figures so far. `progress` counts requests.
    pub async fn run(&self, progress: &ProgressBar, stop: impl Future) -> anyhow::Result<Figures> {
        let client = Client::connect(&self.settings.target, self.settings.host.as_deref()).await?;
        progress.set_length(self.requests);
        let mut figures = Figures::new(self.log.summary.records - self.requests)?;
        let started = Instant::now();
        tokio::select! {
            sent = self.send_all(Arc::new(client), &mut figures, progress) => sent?,
            _ = stop => figures.interrupted = true,
        }
        figures.elapsed = started.elapsed();
        if let Some(cause) = figures.first_failure().filter(|_| figures.answered() == 0) {
            bail!("{} answered no request: {cause}", self.settings.target);
        }
        Ok(figures)
    }

    async fn send_all(
        &self,
        client: Arc<Client>,
        figures: &mut Figures,
        progress: &ProgressBar,
    ) -> anyhow::Result<()> {
        let permits = Arc::new(Semaphore::new(self.settings.concurrency));
        let (mut pending, mut turns) = (JoinSet::new(), Turns::default());
        let mut failures = 0;
        let mut record_result = |Sent { kind, late, answer }| {
            failures = if answer.is_ok() { 0 } else { failures + 1 };
            if let (Err(cause), MAX_FAILURES_IN_A_ROW) = (&answer, failures) {
                let (target, answered) = (&self.settings.target, figures.answered());
                bail!("{target} stopped answering after {answered} requests: {cause:#}");
            }
            figures.add(kind, late, answer);
            progress.inc(1);
            Ok(())
        };
        let started = Instant::now();
        for record in self.log.records() {
            let record = record?;
            if !self.settings.sends(&record) {
                continue;
            }
            let due = started + self.offset(record.at);
            loop {
                tokio::select! {
                    biased;
                    Some(sent) = pending.join_next() => record_result(sent?)?,
                    () = sleep_until(due), if pending.len() < MAX_PENDING => break,
                }
            }
            let turn = turns.of(record.visitor_id());
            pending.spawn(send(client.clone(), record, turn, permits.clone()));
        }
        while let Some(sent) = pending.join_next().await {
            record_result(sent?)?;
        }
        Ok(())
    }
}

/// As in a browser, a visitor's page arrives before its assets are asked for, and those go
/// together. The lock is fair, and on one thread tasks reach it in the order they were spawned.
async fn send(
    client: Arc<Client>,
    record: Record,
    turn: Arc<RwLock<()>>,
    permits: Arc<Semaphore>,
) -> Sent {
    let kind = record.kind();
    let _turn = match kind {
        Kind::Page => (Some(turn.write().await), None),
        _ => (None, Some(turn.read().await)),
    };
    let ready = Instant::now();
    let _permit = permits.acquire().await;
    // Only the wait for a permit is lateness. The wait for the visitor's page is the site's.
    let late = ready.elapsed();
    let answer = client.send(&record).await;
    Sent { kind, late, answer }
}

/// A lock for each visitor who has a request pending.
#[derive(Default)]
struct Turns(HashMap<VisitorId, Weak<RwLock<()>>>);

impl Turns {
    fn of(&mut self, visitor: VisitorId) -> Arc<RwLock<()>> {
        if self.0.len() >= 2 * MAX_PENDING {
            self.0.retain(|_, turn| turn.strong_count() > 0);
        }
        let known = self.0.entry(visitor).or_default();
        let turn = known.upgrade().unwrap_or_default();
        *known = Arc::downgrade(&turn);
        turn
    }
}
