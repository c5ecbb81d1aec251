//! Background tasks for each backend: health checks, its status page, and detecting a freeze.

use std::sync::{Arc, LazyLock, Weak};
use std::time::Duration;

use http::header::{CONNECTION, HOST, USER_AGENT};
use http::{Method, StatusCode};
use pingora::connectors::http::Connector;
use pingora::http::RequestHeader;
use pingora::{ErrorType, OkOrErr, OrErr, Result};
use url::Position;

use super::endpoint::Endpoint;
use super::{Pool, describe, status_page};
use crate::config::{self, HealthCheck, StatusUrl};
use crate::time::Timestamp;

const WATCH_EVERY: Duration = Duration::from_millis(250);
const STATUS_EVERY: Duration = Duration::from_secs(1);
/// A backend is probed after answering nothing for this long or this many service times, whichever
/// is longer. If the probe takes as long again, the backend counts as frozen.
const SILENCE: Duration = Duration::from_secs(2);
const SILENT_SERVICE_TIMES: u32 = 8;
const STATUS_TIMEOUT: Duration = Duration::from_secs(2);
const MAX_PAGE_BYTES: usize = 1 << 20;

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
        let (url, path) = match &backend.config.status_url {
            Some(StatusUrl::Path(path)) => (&backend.config.url, path.as_str()),
            Some(StatusUrl::Full(url)) => (url, &url[Position::BeforePath..Position::AfterQuery]),
            None => continue,
        };
        let endpoint = Endpoint::new(url, &backend.config, &pool.site.timeouts)?;
        tokio::spawn(monitor().read_status(endpoint, path.to_owned()));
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

    /// A site's only backend is never probed, since every request tries it anyway.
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
            if pool.backends.len() == 1 || !(silent || cooled_down) {
                continue;
            }
            let backend = &pool.backends[self.index];
            let alive = probe(&backend.endpoint, Method::OPTIONS, "*", None, timeout)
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
            let host = hosts.find(|host| !host.starts_with('*'));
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

    async fn read_status(self, endpoint: Endpoint, path: String) {
        let (mut pause, mut warned) = (Duration::ZERO, false);
        while let Some(pool) = self.after(pause).await {
            pause = STATUS_EVERY;
            let in_flight = || pool.state.lock().loads[self.index].in_flight;
            let before = in_flight();
            let report = match probe(&endpoint, Method::GET, &path, None, STATUS_TIMEOUT).await {
                Ok((StatusCode::OK, page)) => status_page::parse(&page).ok_or(
                    "it is neither Apache's `server-status?auto` nor PHP-FPM's status".into(),
                ),
                Ok((status, _)) => Err(format!("it answers {status}")),
                Err(error) => Err(describe(&error)),
            };
            let ours = before.max(in_flight());
            pool.update(|state| {
                state.loads[self.index].report(report.as_ref().ok().copied(), ours)
            });
            pool.publish();
            if let Err(cause) = report
                && !std::mem::replace(&mut warned, true)
            {
                let name = &pool.backends[self.index].name;
                log::warn!(
                    "backend {name}: cannot read the status page: {cause}. Going by `workers` or the estimate until it can be read"
                );
            }
        }
    }
}

/// One request on a connection of its own, trying each address of a name.
async fn probe(
    endpoint: &Endpoint,
    method: Method,
    target: &str,
    host: Option<&str>,
    timeout: Duration,
) -> Result<(StatusCode, Vec<u8>)> {
    static CONNECTOR: LazyLock<Connector> = LazyLock::new(|| Connector::new(None));
    // Its first use reads the system's certificates, which must not count as the backend's silence.
    let connector = tokio::task::spawn_blocking(|| &*CONNECTOR)
        .await
        .or_err(ErrorType::InternalError, "no connector")?;
    let exchange = async {
        let mut head = RequestHeader::build(method, target.as_bytes(), None)?;
        let own = Some(endpoint.url.authority()).filter(|authority| !authority.is_empty());
        head.insert_header(HOST, host.or(own).unwrap_or("localhost"))?;
        head.insert_header(USER_AGENT, "Foresail monitor")?;
        let mut failures = 0;
        let mut session = loop {
            let peer = endpoint.peer().await?;
            failures += 1;
            match connector.get_http_session(&peer).await {
                Ok((session, _)) => break session,
                Err(error) if failures >= endpoint.unreachable(&peer) => return Err(error),
                Err(_) => {}
            }
        };
        if session.as_http1().is_some() {
            head.insert_header(CONNECTION, "close")?;
        }
        session.write_request_header(Box::new(head)).await?;
        session.finish_request_body().await?;
        let mut status = StatusCode::CONTINUE;
        while status.is_informational() {
            session.read_response_header().await?;
            let head = session.response_header();
            status = head.or_err(ErrorType::ReadError, "no response")?.status;
        }
        let mut body = Vec::new();
        while body.len() < MAX_PAGE_BYTES
            && let Some(data) = session.read_response_body().await?
        {
            body.extend_from_slice(&data);
        }
        Ok((status, body))
    };
    let late = |_| pingora::Error::explain(ErrorType::ReadError, "no answer in time");
    tokio::time::timeout(timeout, exchange)
        .await
        .map_err(late)?
}
