//! Background tasks for each backend: health checks, its status page, and detecting a freeze.

use std::sync::{Arc, Weak};
use std::time::Duration;

use http::Method;
use url::Position;

use super::endpoint::Endpoint;
use super::probe::probe;
use super::status_watch::StatusWatch;
use super::{Pool, describe};
use crate::config::{self, HealthCheck, StatusUrl};
use crate::time::Timestamp;

const WATCH_EVERY: Duration = Duration::from_millis(250);
/// A backend is probed after answering nothing for this long or this many service times, whichever
/// is longer. If the probe takes as long again, the backend counts as frozen.
const SILENCE: Duration = Duration::from_secs(2);
const SILENT_SERVICE_TIMES: u32 = 8;

pub fn start(pool: &Arc<Pool>) -> Result<(), config::Error> {
    for (index, backend) in pool.backends.iter().enumerate() {
        let monitor = || Monitor {
            pool: Arc::downgrade(pool),
            index,
        };
        tokio::spawn(monitor().watch());
        if let Some(check) = &pool.site.health_check {
            tokio::spawn(monitor().check_health(check.clone()));
        }
        let (url, target, host) = match &backend.config.status_url {
            Some(StatusUrl::Path(path)) => (
                &backend.config.url,
                path.as_str(),
                pool.site.origin_host.clone(),
            ),
            Some(StatusUrl::Full(url)) => {
                (url, &url[Position::BeforePath..Position::AfterQuery], None)
            }
            None => continue,
        };
        let endpoint = Endpoint::new(url, &backend.config, &pool.site.timeouts)?;
        let watch = StatusWatch::new(endpoint, target, host);
        tokio::spawn(watch.run(Arc::downgrade(pool), index));
    }
    Ok(())
}

struct Monitor {
    pool: Weak<Pool>,
    index: usize,
}

impl Monitor {
    /// Sleeps, and returns the pool if it still exists.
    async fn after(&self, pause: Duration) -> Option<Arc<Pool>> {
        tokio::time::sleep(pause).await;
        self.pool.upgrade()
    }

    /// A site's only backend is not probed, since every request tries it anyway. Warming alone
    /// cannot wait for a visitor to find it back.
    async fn watch(self) {
        while let Some(pool) = self.after(WATCH_EVERY).await {
            let now = Timestamp::now();
            pool.update(|state| state.loads[self.index].expire_transfers(now));
            let (silent, cooled_down, timeout) = {
                let mut state = pool.state.lock();
                let timeout = SILENCE.max(state.service_time * SILENT_SERVICE_TIMES);
                let load = &mut state.loads[self.index];
                load.estimate.advance(now);
                let silent = load.unanswered > 0 && now.since(load.silent_since) > timeout;
                let cooled_down =
                    load.health.has_cooled_down(now) && pool.site.health_check.is_none();
                (silent, cooled_down, timeout)
            };
            pool.publish();
            let has_others = pool.backends.len() > 1;
            if !(silent && has_others || cooled_down && (has_others || pool.site.warms())) {
                continue;
            }
            let backend = &pool.backends[self.index];
            let host = pool.site.origin_host.as_deref();
            let alive = probe(&backend.endpoint, Method::OPTIONS, "*", host, timeout)
                .await
                .is_ok();
            let mut frozen = false;
            pool.update_health(self.index, "it has stopped answering", |state| {
                let load = &mut state.loads[self.index];
                frozen = !alive && load.silent_since <= now;
                load.silent_since = Timestamp::now();
                if frozen {
                    load.health.go_down(now);
                } else if alive && cooled_down {
                    load.health.check_passed(Timestamp::now());
                }
                frozen &= state.loads.iter().any(|other| other.health.is_up());
            });
            if frozen {
                backend.cut_waiting();
            }
        }
    }

    async fn check_health(self, check: HealthCheck) {
        let mut pause = Duration::ZERO;
        while let Some(pool) = self.after(pause).await {
            pause = check.interval;
            let mut hosts = pool.site.hosts.iter().map(String::as_str);
            let named = hosts.find(|host| !host.starts_with('*'));
            let host = pool.site.origin_host.as_deref().or(named);
            let endpoint = &pool.backends[self.index].endpoint;
            let fault = match probe(endpoint, Method::GET, &check.path, host, check.timeout).await {
                Ok((status, _)) if status.is_success() || status.is_redirection() => None,
                Ok((status, _)) => Some(format!("its health check got {status}")),
                Err(error) => Some(format!("its health check failed: {}", describe(&error))),
            };
            pool.update_health(self.index, fault.as_deref().unwrap_or_default(), |state| {
                let health = &mut state.loads[self.index].health;
                match fault {
                    Some(_) => health.check_failed(Timestamp::now(), check.failures.get()),
                    None => health.check_passed(Timestamp::now()),
                }
            });
        }
    }
}
