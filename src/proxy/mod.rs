//! One request's way through Pingora's phases.
//!
//! A request takes one of three routes. A *hit* is answered from the store. A request that may
//! not share a fetch goes *direct* to a backend. Any other miss is *relayed*: a subrequest takes
//! the cache lock and fetches at the origin's pace, however slowly the visitor reads. Prefetches
//! and background renewals are the same subrequest with nobody reading.

mod advice;
mod attempts;
mod context;
mod explain;
mod failure;
mod fetch;
mod forwarding;
mod hinted;
mod hinting;
mod lane;
mod live;
mod observe;
mod phases;
mod purging;
mod relay;
mod request;
mod response;
mod route;
mod rules;
mod sharing;
mod site;
mod status;
mod storing;
mod tunnel;
mod upstream;
mod visitor;

use std::sync::Arc;

use arc_swap::ArcSwap;
use pingora::connectors::http::v1::Connector;
use pingora::proxy::HttpProxy;
use pingora::server::configuration::ServerConf;

pub use explain::Explanation;
pub use fetch::Subrequests;
pub use lane::QuickHit;
pub use live::Live;
use phases::Phases;
pub use purging::{PurgeOrder, split as split_url};
pub use site::Site;
use site::Sites;
pub use status::Outcome;

use crate::cache::Store;
use crate::config::Limits;
use crate::fleet::Fleet;
use crate::metrics::Metrics;
use crate::prefetch::Observer;

/// A backstop: each backend is tried once, but a closed idle connection or one of a name's
/// addresses does not count against it.
const MAX_ATTEMPTS: usize = 16;

/// The proxy as Pingora serves it.
pub type App = HttpProxy<Phases>;

pub struct Proxy {
    live: Arc<ArcSwap<Live>>,
    store: &'static Store,
    metrics: Arc<Metrics>,
    observer: Observer,
    visitors: visitor::Visitors,
    /// Also the way in for prefetches.
    pub subrequests: Arc<Subrequests>,
    /// For tunnels. Pingora keeps its own to itself.
    connector: Connector,
}

impl Proxy {
    pub async fn assemble(
        live: Live,
        store: &'static Store,
        metrics: Arc<Metrics>,
        observer: Observer,
        fleet: Option<Arc<Fleet>>,
    ) -> pingora::Result<(Arc<Self>, Arc<App>)> {
        let live = Arc::new(ArcSwap::from_pointee(live));
        let visitors = visitor::Visitors::new(fleet.as_ref().map(|fleet| fleet.secret.clone()));
        let sharing = fleet.map(|fleet| sharing::Sharing { fleet, store });
        let proxy = Arc::new(Self {
            subrequests: Arc::new(Subrequests::new(Arc::clone(&live), sharing).await?),
            live,
            store,
            metrics,
            observer,
            visitors,
            connector: Connector::new(None),
        });
        let threads = tokio::runtime::Handle::current().metrics().num_workers();
        let conf = ServerConf {
            threads,
            max_retries: MAX_ATTEMPTS,
            ..ServerConf::default()
        };
        let app = pingora::proxy::http_proxy(&Arc::new(conf), Phases(Arc::clone(&proxy)));
        let app = Arc::new(app);
        proxy.subrequests.attach(&app);
        Ok((proxy, app))
    }

    pub fn live(&self) -> Arc<Live> {
        self.live.load_full()
    }

    /// Requests in flight end under the settings that they began with.
    pub fn replace(&self, live: Live) {
        let live = Arc::new(live);
        self.live
            .swap(Arc::clone(&live))
            .sites
            .retire(&live.sites, &self.metrics);
    }

    pub fn limits(&self) -> Limits {
        self.live.load().limits
    }

    pub fn count_refusal(&self) {
        self.metrics.refused.inc();
    }
}
