//! Carries out one plan: asks `robots.txt`, fetches through the proxy, and says how it ended.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use http::{HeaderMap, StatusCode};

use super::metrics::Cause;
use super::redirects::Location;
use super::robots::{READ_BYTES, Robots, Rules};
use crate::cache::{Entry, Purpose};
use crate::config;
use crate::fields::text;
use crate::metrics::ByLabel;
use crate::observation::{Kind, Prefetched, Variant};
use crate::origin::{Lease, Pool, Spender};
use crate::planner::Plan;
use crate::target::Target;
use crate::time::Timestamp;

/// The proxy, as the fetcher uses it.
#[async_trait]
pub trait Pipeline: Send + Sync {
    /// Fetches anonymously through the cache and the leased backend.
    async fn fetch(&self, request: FetchRequest) -> Fetched;

    /// Expires the copies of these pages that were fetched before the time given for each.
    async fn expire(&self, site: usize, changed: HashMap<Target, Timestamp>);
}

pub struct FetchRequest {
    /// The site's id.
    pub site: usize,
    pub target: Target,
    pub variant: Arc<Variant>,
    pub lease: Arc<Lease>,
    pub purpose: Purpose,
}

/// What became of a fetch request.
#[derive(Debug, Default)]
pub struct Fetched {
    /// A request was sent to the origin, or attempted.
    pub sent: bool,
    /// `None` if there was no response. A revalidated copy keeps its own status.
    pub status: Option<StatusCode>,
    /// The body reached its end.
    pub complete: bool,
    pub unstorable: bool,
    pub entry: Option<Arc<Entry>>,
    pub location: Option<Target>,
    pub origin_time: Duration,
    /// The response's headers and the start of its body are given only for a read.
    pub headers: HeaderMap,
    pub body: Vec<u8>,
}

impl Fetched {
    /// The origin could not answer, as opposed to answering that there is nothing to have.
    pub fn failed(&self) -> bool {
        let troubled = |status: StatusCode| status.is_server_error() || status == 429;
        self.status.is_none_or(troubled) || !(self.complete || self.unstorable)
    }
}

/// One site's fetcher.
pub struct Fetcher {
    pub site: usize,
    pipeline: Arc<dyn Pipeline>,
    robots: Option<Robots>,
    fetches: ByLabel<Cause>,
}

impl Fetcher {
    /// `fetches` counts every request that reaches the origin, those for `robots.txt` too.
    pub fn new(
        site: usize,
        config: &Arc<config::Site>,
        pipeline: Arc<dyn Pipeline>,
        fetches: ByLabel<Cause>,
    ) -> Self {
        Self {
            site,
            pipeline,
            robots: config.prefetch.robots_txt.then(|| Robots::new(config)),
            fetches,
        }
    }

    pub async fn carry_out(&self, plan: &Plan, lease: Lease) -> Prefetched {
        let lease = Arc::new(lease);
        if plan.kind == Kind::Page {
            let rules = self.robots(&plan.variant, || Some(Arc::clone(&lease)));
            match rules.await.allows(&plan.target) {
                Some(true) => {}
                Some(false) => return Prefetched::Disallowed,
                None => return Prefetched::NotSent,
            }
        }
        let (target, variant) = (plan.target.clone(), Arc::clone(&plan.variant));
        let (lead, room) = (plan.lead(), plan.room());
        let purpose = Purpose::Prefetch { lead, room };
        let fetched = self.fetch(target, variant, lease, purpose).await;
        outcome(fetched, &plan.target)
    }

    /// A file that has not been read yet is read only if a worker is idle.
    pub async fn robots_if_idle(&self, variant: &Variant, pool: &Arc<Pool>) -> Rules {
        let lease = || {
            pool.lease_spare(&"/robots.txt".into(), Spender::Prefetch)
                .map(Arc::new)
        };
        self.robots(variant, lease).await
    }

    async fn robots(&self, variant: &Variant, lease: impl FnOnce() -> Option<Arc<Lease>>) -> Rules {
        let Some(robots) = &self.robots else {
            return Rules::Absent;
        };
        let purpose = Purpose::Read {
            limit: READ_BYTES,
            afresh: false,
        };
        let read = |at: Location, lease| self.fetch(at.target, at.variant, lease, purpose);
        robots.of(variant, lease, read).await
    }

    pub async fn expire(&self, changed: HashMap<Target, Timestamp>) {
        self.pipeline.expire(self.site, changed).await;
    }

    pub async fn fetch(
        &self,
        target: Target,
        variant: Arc<Variant>,
        lease: Arc<Lease>,
        purpose: Purpose,
    ) -> Fetched {
        let request = FetchRequest {
            site: self.site,
            target,
            variant,
            lease,
            purpose,
        };
        let fetched = self.pipeline.fetch(request).await;
        self.fetches
            .get(Cause::of(purpose))
            .inc_by(fetched.sent.into());
        fetched
    }
}

fn outcome(fetched: Fetched, target: &Target) -> Prefetched {
    let origin_time = fetched.origin_time;
    match (fetched.sent, fetched.unstorable) {
        (false, false) => return Prefetched::NotSent,
        (false, true) => return Prefetched::Useless { origin_time },
        (true, _) => {}
    }
    if fetched.failed() {
        return Prefetched::Failed { origin_time };
    }
    let copy = fetched.entry.as_ref().and_then(|entry| entry.info());
    match (fetched.status, fetched.entry, copy) {
        (Some(status), _, copy) if status.is_redirection() => Prefetched::Redirected {
            location: fetched.location,
            copy,
        },
        (Some(status), Some(entry), Some(copy)) if status.is_success() => {
            let content_type = text(&entry.head.headers, http::header::CONTENT_TYPE);
            Prefetched::Stored {
                kind: Kind::of(None, content_type, target.path()),
                copy,
            }
        }
        _ => Prefetched::Useless { origin_time },
    }
}
