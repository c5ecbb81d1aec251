//! What each host's `robots.txt` lets Foresail prefetch (RFC 9309).

mod file;
mod loading;

use std::sync::Arc;
use std::time::Duration;

pub use file::{RobotsTxt, sitemaps};
use loading::load;
pub use loading::{READ_BYTES, text_of};
use moka::policy::EvictionPolicy;
use moka::sync::Cache;
use tokio::sync::Mutex;

use super::Fetched;
use super::redirects::Location;
use crate::config::Site;
use crate::observation::Variant;
use crate::origin::Lease;
use crate::target::Target;
use crate::time::Timestamp;

const MAX_HOSTS: u64 = 256;
const KEPT_FOR: Duration = Duration::from_secs(3600);
const RETRY_AFTER: Duration = Duration::from_secs(10);

#[derive(Clone, Default)]
pub enum Rules {
    /// The origin failed when it was asked for the file.
    #[default]
    Unknown,
    Absent,
    Given(Arc<RobotsTxt>),
}

impl Rules {
    pub fn allows(&self, target: &Target) -> Option<bool> {
        match self {
            Self::Unknown => None,
            Self::Absent => Some(true),
            Self::Given(file) => Some(file.allows(target)),
        }
    }
}

#[derive(Default)]
struct Host {
    rules: Rules,
    until: Timestamp,
}

type Hosts = Cache<(bool, Box<str>), Arc<Mutex<Host>>>;

pub struct Robots {
    site: Arc<Site>,
    hosts: Hosts,
}

impl Robots {
    pub fn new(site: &Arc<Site>) -> Self {
        let builder = Cache::builder().max_capacity(MAX_HOSTS);
        Self {
            site: Arc::clone(site),
            hosts: builder.eviction_policy(EvictionPolicy::lru()).build(),
        }
    }

    /// Those who ask while the file is being read wait for it. It is not read without a `lease`.
    pub async fn of<F: Future<Output = Fetched>>(
        &self,
        variant: &Variant,
        lease: impl FnOnce() -> Option<Arc<Lease>>,
        read: impl Fn(Location, Arc<Lease>) -> F,
    ) -> Rules {
        let key = (variant.https, variant.host.clone());
        let host = self.hosts.get_with(key, Arc::default);
        let mut host = host.lock().await;
        if host.until <= Timestamp::now()
            && let Some(lease) = lease()
        {
            let read = |location| read(location, Arc::clone(&lease));
            let rules = load(&self.site, variant, read).await;
            let is_first = host.until == Timestamp::default();
            let failed = matches!(rules, Rules::Unknown);
            host.until = Timestamp::now() + if failed { RETRY_AFTER } else { KEPT_FOR };
            if !failed {
                host.rules = rules;
            } else if matches!(host.rules, Rules::Unknown) && is_first {
                log::warn!(
                    "site {}: the origin fails to send robots.txt, so no page is prefetched or warmed until it does",
                    self.site.name
                );
            }
        }
        host.rules.clone()
    }
}
