//! What each host's `robots.txt` lets Foresail prefetch (RFC 9309).

use std::sync::Arc;
use std::time::Duration;

use moka::policy::EvictionPolicy;
use moka::sync::Cache;
use texting_robots::Robot;
use tokio::sync::Mutex;

use super::Fetched;
use crate::observation::Variant;
use crate::origin::Lease;
use crate::target::Target;
use crate::time::Timestamp;

const PRODUCT_TOKEN: &str = "Foresail";
const MAX_HOSTS: u64 = 256;
/// The RFC asks a crawler to read at least this many bytes, and follow this many redirects.
const MAX_BYTES: usize = 500 * 1024;
const MAX_REDIRECTS: usize = 5;
const KEPT_FOR: Duration = Duration::from_secs(3600);
const RETRY_AFTER: Duration = Duration::from_secs(10);

#[derive(Clone, Default)]
pub enum Rules {
    /// The origin failed when it was asked for the file.
    #[default]
    Unknown,
    Absent,
    Given(Arc<Robot>),
}

impl Rules {
    pub fn allows(&self, target: &Target) -> Option<bool> {
        match self {
            Self::Unknown => None,
            Self::Absent => Some(true),
            Self::Given(robot) => Some(robot.allowed(target.as_str())),
        }
    }
}

#[derive(Default)]
struct Host {
    rules: Rules,
    until: Timestamp,
}

pub struct Robots(Cache<(bool, Box<str>), Arc<Mutex<Host>>>);

impl Robots {
    pub fn new() -> Self {
        let builder = Cache::builder().max_capacity(MAX_HOSTS);
        Self(builder.eviction_policy(EvictionPolicy::lru()).build())
    }

    /// Those who ask while the file is being read wait for it. It is not read without a `lease`.
    pub async fn of<F: Future<Output = Fetched>>(
        &self,
        variant: &Variant,
        lease: impl FnOnce() -> Option<Arc<Lease>>,
        read: impl Fn(Target, Arc<Variant>, Arc<Lease>, usize) -> F,
    ) -> Rules {
        let key = (variant.https, variant.host.clone());
        let host = self.0.get_with(key, Arc::default);
        let mut host = host.lock().await;
        if host.until <= Timestamp::now()
            && let Some(lease) = lease()
        {
            // Without the visitor's headers, the file arrives uncompressed.
            let plain = Arc::new(Variant {
                headers: Vec::new(),
                ..variant.clone()
            });
            let rules =
                load(|target| read(target, Arc::clone(&plain), Arc::clone(&lease), MAX_BYTES))
                    .await;
            let failed = matches!(rules, Rules::Unknown);
            host.until = Timestamp::now() + if failed { RETRY_AFTER } else { KEPT_FOR };
            if !failed {
                host.rules = rules;
            }
        }
        host.rules.clone()
    }
}

async fn load<F: Future<Output = Fetched>>(read: impl Fn(Target) -> F) -> Rules {
    let mut target = Target::from("/robots.txt");
    for _ in 0..=MAX_REDIRECTS {
        let fetched = read(target.clone()).await;
        if fetched.failed() {
            return Rules::Unknown;
        }
        if fetched.status.is_some_and(|status| status.is_success()) {
            return Robot::new(PRODUCT_TOKEN, &fetched.body)
                .map_or(Rules::Unknown, |robot| Rules::Given(Arc::new(robot)));
        }
        // A redirect to anything but a text file is a catch-all, such as a sign-in page.
        match fetched.location {
            Some(next) if next != target && next.as_str().ends_with(".txt") => target = next,
            _ => break,
        }
    }
    Rules::Absent
}
