//! The request path.
//!
//! ```text
//! request ─► route ─► hit | fill | pass | own ─► response ─► account
//!                            └─ upstream ─┘
//! ```
//!
//! `router` has the route decided once and executes it, on the fast path or within Pingora's
//! `phases`. Purges, hints, advice, explanations and the fleet stand beside the path. Each stage is
//! given what it needs here, and imports only the stages that it calls.

mod account;
mod admission;
mod advice;
mod explain;
mod fill;
mod fleet;
mod hints;
mod hit;
mod intake;
mod pass;
mod phases;
mod purge;
mod report;
mod request;
mod response;
mod route;
mod router;
mod site;
mod streams;
mod upstream;

use std::sync::Arc;

use arc_swap::ArcSwap;
use http::StatusCode;
use pingora::connectors::http::v1::Connector;
use pingora::proxy::HttpProxy;
use pingora::server::configuration::ServerConf;

pub use admission::{Counted, Limit};
pub use advice::{WarmingLimits, WarmingReading, WarmingTrend, why_unstorable};
pub use explain::Explanation;
pub use hit::FastHit;
#[cfg(any(test, feature = "fuzz"))]
pub use purge::fuzz::purges;
pub use purge::{PurgeError, PurgeOrder, Purger, Relayed, split_url};
pub use report::Outcome;
pub use response::PIECE_BYTES;
pub use router::{Dispatch, Routed};
pub use site::{HintStage, Live, Site};

use crate::acme::Challenges;
use crate::cache::{Purge, Store};
use crate::config::Limits;
use crate::fleet::Fleet;
use crate::metrics::Metrics;
use crate::prefetch::Observer;

/// Each backend is tried once, but a closed idle connection or one of a name's addresses does not
/// count as a try. This bounds the attempts of all kinds.
const MAX_ATTEMPTS: usize = 16;

/// The proxy as the rest of the program uses it.
pub struct Proxy {
    pub router: Arc<router::Router>,
    /// Serves the requests that need a Pingora session.
    pub app: Arc<HttpProxy<phases::Phases>>,
    pub prefetcher: Arc<fill::Prefetcher>,
    pub purger: purge::Purger,
    pub explainer: explain::Explainer,
    pub observer: Observer,
    pub fleet: Option<Arc<Fleet>>,
    live: site::Settings,
    metrics: Arc<Metrics>,
}

impl Proxy {
    pub async fn assemble(
        live: Live,
        store: &'static Store,
        metrics: Arc<Metrics>,
        observer: Observer,
        fleet: Option<Arc<Fleet>>,
        challenges: Arc<Challenges>,
    ) -> pingora::Result<Arc<Self>> {
        let live = Arc::new(ArcSwap::from_pointee(live));
        let visitors = Arc::new(request::Visitors::new(
            fleet.as_ref().map(|fleet| fleet.secret.clone()),
        ));
        let fleet_cache = fleet
            .clone()
            .map(|fleet| fleet::FleetCache { fleet, store });
        let subrequests = Arc::new(upstream::Subrequests::new().await?);
        let fills = fill::Fills::new(
            store,
            fleet_cache.clone(),
            observer.clone(),
            Arc::clone(&subrequests),
        );
        let chooser = hints::Chooser {
            store,
            observer: observer.clone(),
        };
        let purger = purge::Purger {
            live: Arc::clone(&live),
            store,
            observer: observer.clone(),
            fleet: fleet.clone(),
            next_stranger: Arc::default(),
            relay: Default::default(),
        };
        let admission = Arc::new(admission::Admission::new(
            Arc::clone(&live),
            Arc::clone(&visitors),
            &metrics,
        ));
        let router = Arc::new(router::Router {
            live: Arc::clone(&live),
            store,
            fills: fills.clone(),
            hints: hints::HintServer {
                chooser: chooser.clone(),
                visitors: Arc::clone(&visitors),
                fleet: fleet_cache,
            },
            purger: purger.clone(),
            admission: Arc::clone(&admission),
            challenges,
            finisher: response::Finisher { hints: chooser },
            accounts: Arc::new(account::Accounts {
                live: Arc::clone(&live),
                store,
                metrics: Arc::clone(&metrics),
                observer: observer.clone(),
                visitors,
                admission,
            }),
        });
        let conf = ServerConf {
            threads: tokio::runtime::Handle::current().metrics().num_workers(),
            max_retries: MAX_ATTEMPTS,
            ..ServerConf::default()
        };
        let phases = phases::Phases {
            router: Arc::clone(&router),
            connector: Connector::new(None),
        };
        let app = Arc::new(pingora::proxy::http_proxy(&Arc::new(conf), phases));
        subrequests.attach(Arc::downgrade(&app) as _);
        Ok(Arc::new(Self {
            router,
            app,
            prefetcher: Arc::new(fill::Prefetcher {
                live: Arc::clone(&live),
                fills,
                purger: purger.clone(),
            }),
            purger,
            explainer: explain::Explainer {
                live: Arc::clone(&live),
                store,
                observer: observer.clone(),
            },
            observer,
            fleet,
            live,
            metrics,
        }))
    }

    pub fn fleet_node(&self) -> Arc<fleet::FleetNode> {
        Arc::new(fleet::FleetNode(self.purger.clone()))
    }

    pub fn live(&self) -> Arc<Live> {
        self.live.load_full()
    }

    /// Requests in flight end under the settings that they began with.
    pub fn replace(&self, live: Live) {
        let live = Arc::new(live);
        let old = self.live.swap(Arc::clone(&live));
        old.sites.retire(&live.sites, &self.metrics);
        self.drop_unshareable(Some(&old));
    }

    /// Drops the copies of each site whose sharing is not what it was in `old`, or on the disk.
    pub fn drop_unshareable(&self, old: Option<&Live>) {
        let (live, disk) = (self.live(), self.purger.store.disk());
        let mut sites = Vec::new();
        for site in live.sites.iter() {
            let sharing = site.config.sharing();
            let before = old.and_then(|old| old.sites.named(&site.name));
            let has_changed = before.is_some_and(|before| before.config.sharing() != sharing);
            if has_changed {
                log::info!(
                    "site {}: dropping its copies, since what may be shared has changed",
                    site.name
                );
            }
            let sharing = site
                .config
                .sharing_on_disk(live.sites.iter().map(|site| &*site.config));
            if has_changed || disk.is_some_and(|disk| !disk.has_site(&site.name, sharing)) {
                self.purger
                    .purge_here(site, &Purge::everything(Arc::clone(&site.name)));
            }
            sites.push((Arc::clone(&site.name), sharing));
        }
        disk.inspect(|disk| disk.set_sites(sites));
    }

    pub fn limits(&self) -> Arc<Limits> {
        Arc::clone(&self.live.load().limits)
    }

    /// Counts a refusal that comes before any request is read, and returns the response to send.
    pub fn refuse(&self, status: StatusCode, why: &str) -> Vec<u8> {
        self.metrics.refused.inc();
        let page = response::Page::error(status, why, None, &[&self.live.load().error_pages]);
        page.map(response::Page::into_farewell).unwrap_or_default()
    }
}
