//! Leases out the backends' workers: to people first and then to crawlers, in a queue if need be,
//! and last to prefetches.

use std::hash::BuildHasher;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use prometheus::{Counter, IntCounter, IntGauge};
use strum::IntoEnumIterator;
use tokio::sync::oneshot;

use super::backend::Backend;
use super::load::Load;
use super::pause::Pause;
use super::queue::{Line, Priority, Queue};
use super::{Lease, Spender, mard};
use crate::cluster::ClusterMap;
use crate::config;
use crate::metrics::{ByLabel, Metrics};
use crate::observation::OriginLoad;
use crate::target::Target;
use crate::time::Timestamp;

pub struct Pool {
    pub(super) backends: Vec<Backend>,
    pub(super) site: Arc<config::Site>,
    pub(super) state: Mutex<State>,
    clusters: ArcSwap<ClusterMap>,
    queued: IntGauge,
    turned_away: IntCounter,
    crawlers_queued: IntGauge,
    crawlers_turned_away: IntCounter,
    pub(super) seconds: ByLabel<Spender, Counter>,
}

pub(super) struct State {
    pub loads: Vec<Load>,
    pub pause: Pause,
    /// The moving average of how long a request holds a worker.
    pub service_time: Duration,
    queue: Queue<Waiter>,
    pub visitor_requests: u64,
    /// Visitors' requests on the fleet's other nodes.
    pub requests_elsewhere: u64,
    tickets: u64,
}

/// What a visitor's request needs.
pub struct LeaseRequest<'a> {
    pub target: &'a Target,
    pub line: Line,
    /// How long it may queue. With zero, it fails unless a worker is free now.
    pub patience: Duration,
    /// The backends that have already failed it.
    pub failed: &'a [usize],
    /// The backend that a sticky cookie names.
    pub pinned: Option<usize>,
}

#[derive(Debug, PartialEq, Eq)]
pub enum LeaseError {
    /// Every backend has failed this request.
    Exhausted,
    /// The queue is full, or no worker came free in time.
    Overloaded,
}

struct Waiter {
    ticket: u64,
    page: u64,
    choice: mard::Choice,
    grant: oneshot::Sender<Lease>,
}

impl Pool {
    /// Starts a monitor for each backend, which ends when the pool is dropped. What the status
    /// pages have told `old`, the pool that this one replaces, still holds.
    pub fn start(
        site: &Arc<config::Site>,
        metrics: &Metrics,
        old: Option<&Self>,
    ) -> Result<Arc<Self>, config::Error> {
        let (mut backends, mut loads) = (Vec::new(), Vec::new());
        for config in &site.backends {
            let metrics = metrics.backend(&site.name, &config.name());
            backends.push(Backend::new(config, &site.timeouts, metrics)?);
            let mut load = Load::new(config, site.slow_start);
            let is_same = |old: &Backend| {
                (&old.config.url, &old.config.status_url) == (&config.url, &config.status_url)
            };
            if let Some(old) = old
                && let Some(index) = old.backends.iter().position(is_same)
            {
                load.inherit_status(&old.state.lock().loads[index]);
            }
            loads.push(load);
        }
        let pool = Arc::new(Self {
            backends,
            site: Arc::clone(site),
            state: Mutex::new(State {
                loads,
                pause: Pause::default(),
                service_time: Duration::ZERO,
                queue: Queue::new(site.queue.size),
                visitor_requests: 0,
                requests_elsewhere: 0,
                tickets: 0,
            }),
            clusters: ArcSwap::default(),
            queued: metrics.queued.with_label_values(&[&site.name]),
            crawlers_queued: metrics.crawlers_queued.with_label_values(&[&site.name]),
            crawlers_turned_away: metrics
                .crawlers_turned_away
                .with_label_values(&[&site.name]),
            seconds: ByLabel::new(&metrics.origin_seconds, &site.name),
            turned_away: metrics.turned_away.with_label_values(&[&site.name]),
        });
        pool.publish();
        super::monitor::start(&pool)?;
        Ok(pool)
    }

    pub fn set_clusters(&self, clusters: ClusterMap) {
        self.clusters.store(Arc::new(clusters));
    }

    pub fn backend_count(&self) -> usize {
        self.backends.len()
    }

    pub fn backend_with_token(&self, token: &[u8]) -> Option<usize> {
        self.backends
            .iter()
            .position(|backend| backend.token.as_bytes() == token)
    }

    /// Waits for a worker if all the known ones are busy.
    pub async fn lease(self: &Arc<Self>, ask: LeaseRequest<'_>) -> Result<Lease, LeaseError> {
        let mut order = self.preference(ask.target);
        order.retain(|index| !ask.failed.contains(index));
        if order.is_empty() {
            return Err(LeaseError::Exhausted);
        }
        let choice = mard::Choice {
            order,
            pinned: ask.pinned,
            roll: fastrand::f64(),
        };
        let (page, Line { priority, .. }) = (page_of(ask.target), ask.line);
        let is_crawler = priority == Priority::Crawler;
        let turned_away = || {
            if is_crawler {
                &self.crawlers_turned_away
            } else {
                &self.turned_away
            }
            .inc();
            Err(LeaseError::Overloaded)
        };
        let (ticket, granted) = {
            let (mut state, now) = (self.state.lock(), Timestamp::now());
            state.visitor_requests += u64::from(!is_crawler);
            // This does not jump the queue: a waiter that could use a free worker would have it.
            if let Some(index) =
                choice.for_visitor(&state.loads, now, |load| self.admits(priority, load))
            {
                return Ok(self.take(&mut state, index, page, priority.into(), now));
            } else if ask.patience.is_zero() {
                return turned_away();
            }
            state.tickets += 1;
            let (ticket, (grant, granted)) = (state.tickets, oneshot::channel());
            let waiter = Waiter {
                ticket,
                page,
                choice,
                grant,
            };
            // Dropping a rejected waiter closes its channel, which wakes it.
            drop(state.queue.push(ask.line, waiter));
            self.publish_queue(&state);
            (ticket, granted)
        };
        // The request leaves the queue when it times out, and also if its caller stops waiting.
        let leaving = scopeguard::guard((), |()| {
            let is_ours = |waiter: &Waiter| waiter.ticket == ticket;
            self.update(|state| drop(state.queue.leave(ask.line, is_ours)));
        });
        if let Ok(Ok(lease)) = tokio::time::timeout(ask.patience, granted).await {
            scopeguard::ScopeGuard::into_inner(leaving);
            return Ok(lease);
        }
        turned_away()
    }

    fn admits(&self, priority: Priority, load: &Load) -> bool {
        match priority {
            Priority::Crawler => load.admits_crawler(self.site.crawlers.max_share),
            _ => load.admits_visitor(),
        }
    }

    fn publish_queue(&self, state: &State) {
        self.queued.set(state.queue.people() as i64);
        self.crawlers_queued.set(state.queue.crawlers() as i64);
    }

    /// A worker that visitors can spare, for one of Foresail's own fetches.
    pub fn lease_spare(self: &Arc<Self>, target: &Target, spender: Spender) -> Option<Lease> {
        let (order, now) = (self.preference(target), Timestamp::now());
        let mut state = self.state.lock();
        let index = order
            .into_iter()
            .find(|&index| state.can_prefetch_on(index, now))?;
        Some(self.take(&mut state, index, page_of(target), spender, now))
    }

    /// Whether a backend's workers are configured or reported, and not merely estimated.
    pub fn knows_workers(&self, index: usize) -> bool {
        self.state
            .lock()
            .loads
            .get(index)
            .is_some_and(|load| load.known().is_some())
    }

    pub fn has_spare(&self) -> bool {
        let (state, now) = (self.state.lock(), Timestamp::now());
        (0..state.loads.len()).any(|index| state.can_prefetch_on(index, now))
    }

    /// Whether the origin has asked for less, or is failing.
    pub fn is_paused(&self) -> bool {
        self.state.lock().pause.holds(Timestamp::now())
    }

    pub fn load(&self) -> OriginLoad {
        let (state, now) = (self.state.lock(), Timestamp::now());
        OriginLoad {
            visitor_requests: state
                .visitor_requests
                .saturating_add(state.requests_elsewhere),
            service_time: state.service_time,
            workers: state.loads.iter().map(|load| load.available(now)).sum(),
        }
    }

    /// Brings the backends' gauges up to date.
    pub fn publish(&self) {
        let (state, now) = (self.state.lock(), Timestamp::now());
        for (Backend { metrics, .. }, load) in self.backends.iter().zip(&state.loads) {
            metrics.up.set(load.health.is_up().into());
            metrics.workers.set(load.workers().into());
            metrics.idle.set(load.idle(now).into());
        }
    }

    /// Makes a change that may free workers, and gives those to whoever is waiting.
    pub(super) fn update<T>(self: &Arc<Self>, change: impl FnOnce(&mut State) -> T) -> T {
        let mut guard = self.state.lock();
        let state = &mut *guard;
        let was_empty = state.queue.len() == 0;
        let result = change(state);
        if was_empty {
            return result;
        }
        let (mut grants, now) = (Vec::new(), Timestamp::now());
        for priority in Priority::iter().rev() {
            let admits = |load: &Load| self.admits(priority, load);
            while state.loads.iter().any(admits)
                && let Some((waiter, index)) = state.queue.serve(priority, |w| {
                    w.choice.for_visitor(&state.loads, now, admits)
                })
            {
                grants.push((
                    waiter.grant,
                    self.take(state, index, waiter.page, priority.into(), now),
                ));
            }
        }
        self.publish_queue(state);
        // Unlock first: a lease whose waiter has left is dropped here, and that takes the lock.
        drop(guard);
        grants
            .into_iter()
            .for_each(|(grant, lease)| drop(grant.send(lease)));
        result
    }

    /// Changes a backend's state, and logs if it goes down or comes back.
    pub(super) fn update_health(
        self: &Arc<Self>,
        index: usize,
        cause: &str,
        change: impl FnOnce(&mut State),
    ) {
        let (was_up, is_up) = self.update(|state| {
            let was_up = state.loads[index].health.is_up();
            change(state);
            (was_up, state.loads[index].health.is_up())
        });
        let backend = &self.backends[index];
        match (was_up, is_up) {
            (true, false) => log::warn!("backend {} is down: {cause}", backend.name),
            (false, true) => log::info!("backend {} is answering again", backend.name),
            _ => return,
        }
        backend.metrics.up.set(is_up.into());
    }

    fn preference(&self, target: &Target) -> Vec<usize> {
        if self.backends.len() == 1 {
            return vec![0];
        }
        let affinity = mard::affinity(&self.clusters.load(), self.backends.len(), target);
        let backends = self.backends.iter();
        let weights = backends.map(|b| (b.name.as_str(), b.config.weight.get()));
        mard::preference(affinity, weights)
    }

    fn take(
        self: &Arc<Self>,
        state: &mut State,
        index: usize,
        page: u64,
        spender: Spender,
        now: Timestamp,
    ) -> Lease {
        state.tickets += 1;
        // A crawler that is turned away never was a load on the origin.
        state.visitor_requests += u64::from(spender == Spender::Crawlers);
        Lease::new(
            self,
            index,
            state.tickets,
            page,
            spender,
            &mut state.loads[index],
            now,
        )
    }
}

fn page_of(target: &Target) -> u64 {
    foldhash::fast::FixedState::default().hash_one(target)
}

impl State {
    fn can_prefetch_on(&self, index: usize, now: Timestamp) -> bool {
        self.queue.people() == 0 && !self.pause.holds(now) && self.loads[index].admits_prefetch(now)
    }
}
