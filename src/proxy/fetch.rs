//! Fetching through a subrequest: for a visitor, a renewal or the prefetcher.

use std::io::Cursor;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock, Weak};
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use async_trait::async_trait;
use http::Method;
use http::header::{CACHE_CONTROL, HOST, PRAGMA};
use parking_lot::Mutex;
use pingora::http::RequestHeader;
use pingora::protocols::http::{HttpTask, ServerSession};
use pingora::proxy::subrequest::Ctx;
use pingora::proxy::{Session, SubrequestSpawner};
use pingora::{ErrorType::InternalError, OkOrErr, Result};

use super::forwarding::{self, Client};
use super::request::{Request, set_target};
use super::sharing::{Need, Sharing};
use super::{App, Live};
use crate::cache::{Entry, Found};
use crate::fleet::{Answer, Claim};
use crate::origin::Lease;
use crate::prefetch::{Aim, FetchRequest, Fetched, Pipeline, request_headers};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    Visitor,
    /// Replaces a stale copy that a visitor was given.
    Renewal,
    Prefetch,
    /// Foresail wants the body itself.
    Read,
}

/// A subrequest's orders. They travel as a typed value, which no client can forge.
pub struct Fetch {
    pub purpose: Purpose,
    pub request: Arc<Request>,
    pub head: RequestHeader,
    pub started: Instant,
    /// The only worker that it may use, if it was given one.
    pub lease: Option<Arc<Lease>>,
    pub claim: Mutex<Option<Claim>>,
    storing: AtomicBool,
    result: Mutex<Fetched>,
}

impl Fetch {
    pub fn new(purpose: Purpose, request: Arc<Request>, head: RequestHeader) -> Self {
        Self {
            purpose,
            request,
            head,
            started: Instant::now(),
            lease: None,
            claim: Mutex::default(),
            storing: AtomicBool::new(false),
            result: Mutex::default(),
        }
    }

    pub fn of(session: &Session) -> Option<Arc<Self>> {
        session
            .subrequest_ctx
            .as_ref()?
            .user_ctx()?
            .downcast_ref()
            .cloned()
    }

    pub fn is_storing(&self) -> bool {
        self.storing.load(Ordering::Acquire)
    }

    pub fn set_storing(&self, storing: bool) {
        self.storing.store(storing, Ordering::Release);
    }

    pub fn finish(&self, fetched: Fetched) {
        *self.result.lock() = fetched;
    }
}

pub struct Subrequests {
    live: Arc<ArcSwap<Live>>,
    app: OnceLock<Weak<App>>,
    /// Pingora makes a subrequest only from a session, whose head is then replaced whole. No
    /// URL from a page is ever written out as a request line and parsed back.
    template: ServerSession,
    pub(super) sharing: Option<Sharing>,
}

impl Subrequests {
    pub(super) async fn new(live: Arc<ArcSwap<Live>>, sharing: Option<Sharing>) -> Result<Self> {
        let request = b"GET / HTTP/1.1\r\nHost: template\r\n\r\n".to_vec();
        let mut template = ServerSession::new_http1(Box::new(Cursor::new(request)));
        template.read_request().await?;
        Ok(Self {
            live,
            app: OnceLock::new(),
            template,
            sharing,
        })
    }

    pub(super) fn attach(&self, app: &Arc<App>) {
        self.app.get_or_init(|| Arc::downgrade(app));
    }

    /// Runs a fetch, handing each part of the response to `read`, until that returns false.
    pub(super) async fn run<F: Future<Output = bool>>(
        &self,
        fetch: &Arc<Fetch>,
        mut read: impl FnMut(HttpTask) -> F,
    ) -> Result<Fetched> {
        let app = self
            .app
            .get()
            .and_then(Weak::upgrade)
            .or_err(InternalError, "shutting down")?;
        let ctx = Ctx::builder().user_ctx(Box::new(Arc::clone(fetch))).build();
        let (subrequest, mut handle) =
            SubrequestSpawner::new(app).create_subrequest(&self.template, ctx);
        let reading = async move {
            while let Some(part) = handle.rx.recv().await
                && read(part).await
            {}
            // To the subrequest, this is its visitor hanging up.
            drop(handle);
        };
        tokio::join!(subrequest.run(), reading);
        Ok(std::mem::take(&mut fetch.result.lock()))
    }

    /// Fetches a stale entry again in the background, unless that is under way.
    pub(super) fn renew(
        self: &Arc<Self>,
        request: &Arc<Request>,
        head: &RequestHeader,
        entry: &Arc<Entry>,
    ) -> Result<()> {
        let mut head = request.keyed_head(head)?;
        if request.directives.only_if_cached || !entry.begin_renewal() {
            return Ok(());
        }
        head.set_method(Method::GET);
        forwarding::remove_where(&mut head, |name| [CACHE_CONTROL, PRAGMA].contains(name));
        let fetch = Arc::new(Fetch::new(Purpose::Renewal, Arc::clone(request), head));
        let (subrequests, entry) = (Arc::clone(self), Arc::clone(entry));
        tokio::spawn(async move {
            if subrequests
                .falls_to_us(&fetch, Need::Ahead(Duration::ZERO))
                .await
            {
                drop(subrequests.fill_cache(&fetch).await);
            }
            entry.end_renewal();
        });
        Ok(())
    }

    /// `None` for a single node.
    pub(super) async fn seek(
        &self,
        request: &Request,
        head: &RequestHeader,
        need: Need,
    ) -> Option<Answer<Found>> {
        // Boxed, or every request would hold room for it.
        Some(
            Box::pin(
                self.sharing
                    .as_ref()?
                    .seek(request, &request.key, &head.headers, need),
            )
            .await,
        )
    }

    /// False if another node has fetched the copy, or is doing so.
    async fn falls_to_us(&self, fetch: &Fetch, need: Need) -> bool {
        match self.seek(&fetch.request, &fetch.head, need).await {
            Some(Answer::Fetch(claim)) => *fetch.claim.lock() = Some(claim),
            Some(Answer::Copy(..) | Answer::Taken) => return false,
            None => {}
        }
        true
    }

    /// Reads for as long as the response is being stored.
    async fn fill_cache(&self, fetch: &Arc<Fetch>) -> Result<Fetched> {
        self.run(fetch, |part| {
            std::future::ready(is_interim(&part) || fetch.is_storing())
        })
        .await
    }

    async fn run_errand(&self, errand: FetchRequest) -> Result<Fetched> {
        let FetchRequest {
            site,
            target,
            variant,
            lease,
            aim,
        } = errand;
        let live = self.live.load_full();
        let site = live.sites.get(site).or_err(InternalError, "no such site")?;
        let mut head = RequestHeader::build(Method::GET, b"/", None)?;
        set_target(&mut head, &target)?;
        head.insert_header(HOST, &*variant.host)?;
        for (name, value) in &request_headers(&variant) {
            head.append_header(name, value)?;
        }
        let client = Client::nobody(variant.https);
        let request = Request::new(site, client, variant.host.as_ref().into(), target, &head);
        let (purpose, need) = match aim {
            Aim::Read(_) => (Purpose::Read, Need::Visitor),
            Aim::Prefetch(lead) => (Purpose::Prefetch, Need::Ahead(lead)),
        };
        let fetch = Arc::new(Fetch {
            lease: Some(Arc::clone(&lease)),
            ..Fetch::new(purpose, Arc::new(request), head)
        });
        let falls_to_us = self.falls_to_us(&fetch, need).await;
        let _slot = match self.sharing.as_ref().filter(|_| falls_to_us) {
            Some(Sharing { fleet, .. }) => match fleet.slot(&site.name, &lease).await {
                None if purpose == Purpose::Prefetch => return Ok(Fetched::default()),
                slot => slot,
            },
            None => None,
        };
        let limit = match aim {
            Aim::Read(limit) => limit,
            Aim::Prefetch(_) if falls_to_us => return self.fill_cache(&fetch).await,
            Aim::Prefetch(_) => return Ok(Fetched::default()),
        };
        let mut body = Vec::new();
        let collect = |part| {
            if let HttpTask::Body(Some(data), _) = part {
                body.extend_from_slice(&data[..data.len().min(limit - body.len())]);
            }
            std::future::ready(body.len() < limit)
        };
        let fetched = self.run(&fetch, collect).await?;
        Ok(Fetched {
            complete: fetched.complete || body.len() == limit,
            body,
            ..fetched
        })
    }
}

pub fn is_interim(part: &HttpTask) -> bool {
    matches!(part, HttpTask::Header(head, _) if head.status.is_informational())
}

#[async_trait]
impl Pipeline for Subrequests {
    async fn fetch(&self, errand: FetchRequest) -> Fetched {
        // A URL that cannot be made into a request is as useless as one that is missing.
        let unusable = Fetched {
            unstorable: true,
            ..Fetched::default()
        };
        self.run_errand(errand).await.unwrap_or(unusable)
    }
}
