//! One worker of one backend, held for one request, and what the pool learns from it.

use std::os::fd::RawFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, SystemTime};

use pingora::http::ResponseHeader;
use strum::{EnumIter, IntoStaticStr};

use super::backend::Backend;
use super::load::Load;
use super::queueing::Sent;
use super::{Pool, Priority};
use crate::time::Timestamp;

/// The weight of each request in the service time.
const SMOOTHING: f64 = 0.1;
/// Longer requests are downloads or long polls, so they count as this long in the service time.
const LONGEST_SERVICE: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failure {
    /// No connection could be made.
    Unreachable,
    /// The exchange broke off or timed out.
    Broken,
}

/// For whom the origin spends its time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, EnumIter, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Spender {
    People,
    Crawlers,
    Prefetch,
    Warm,
}

impl From<Priority> for Spender {
    fn from(priority: Priority) -> Self {
        match priority {
            Priority::Crawler => Self::Crawlers,
            _ => Self::People,
        }
    }
}

impl Spender {
    /// The count of a backend's requests that its requests are part of, besides `in_flight`.
    fn count(self, load: &mut Load) -> Option<&mut u32> {
        match self {
            Self::People => None,
            Self::Crawlers => Some(&mut load.crawlers),
            Self::Prefetch | Self::Warm => Some(&mut load.prefetches),
        }
    }
}

/// The worker is free again when this is dropped.
pub struct Lease {
    pool: Arc<Pool>,
    pub index: usize,
    sent: Sent,
    answered: AtomicBool,
    pub spender: Spender,
}

impl Lease {
    pub(super) fn new(
        pool: &Arc<Pool>,
        index: usize,
        ticket: u64,
        page: u64,
        spender: Spender,
        load: &mut Load,
        now: Timestamp,
    ) -> Self {
        if load.unanswered == 0 {
            load.silent_since = now;
        }
        load.unanswered += 1;
        load.in_flight += 1;
        spender
            .count(load)
            .into_iter()
            .for_each(|count| *count += 1);
        load.estimate.queueing.began(now, ticket);
        pool.backends[index].metrics.in_flight.inc();
        let answered = AtomicBool::new(false);
        Self {
            pool: Arc::clone(pool),
            index,
            sent: Sent {
                ticket,
                at: now,
                page,
                concurrency: load.in_flight + load.peers.in_flight,
            },
            answered,
            spender,
        }
    }

    pub fn backend(&self) -> &Backend {
        &self.pool.backends[self.index]
    }

    /// How many prefetches its backend has room for now, from all proxies together.
    pub fn room_for_prefetches(&self) -> u32 {
        self.pool.state.lock().loads[self.index].room_for_prefetches(Timestamp::now())
    }

    /// Records a request. One lease may carry several in turn, as `robots.txt` and then a page.
    pub fn begin_request(&self) {
        self.backend().metrics.requests.inc();
        self.pool.state.lock().loads[self.index].resume(self.sent.ticket);
    }

    /// Lets the pool cut the connection if the backend freezes before it answers.
    pub fn make_retryable(&self, connection: RawFd) {
        self.backend().watch(self.sent.ticket, connection);
    }

    /// Records whether the backend is waiting for a visitor's upload.
    pub fn set_transferring(&self, is: bool) {
        self.pool.state.lock().loads[self.index]
            .set_transferring(self.sent.ticket, is.then(Timestamp::now));
    }

    /// The response has been read in full, but its connection is not yet free for the next request.
    /// If that request had the worker now, it would open one connection too many, and a server that
    /// keeps a worker for each connection, as Apache's prefork does, would leave it unanswered.
    pub fn response_ended(&self) {
        self.pool.state.lock().loads[self.index].begin_handover(self.sent.ticket, Timestamp::now());
    }

    /// Records a response head. Only a `comparable` latency feeds the estimate of workers.
    pub fn answered(&self, head: &ResponseHeader, latency: Duration, comparable: bool) {
        let now = Timestamp::now();
        let first = !self.answered.swap(true, Ordering::AcqRel);
        let backend = self.backend();
        backend.unwatch(self.sent.ticket);
        backend.metrics.duration.observe(latency.as_secs_f64());
        self.spend(latency);
        if head.status.is_server_error() {
            backend.metrics.server_errors.inc();
        }
        let cause = "it keeps answering 502, 503 or 504";
        self.pool.update_health(self.index, cause, |state| {
            let date = SystemTime::now();
            state.pause.response(now, date, head.status, &head.headers);
            let load = &mut state.loads[self.index];
            load.unanswered -= u32::from(first);
            load.silent_since = now;
            load.set_transferring(self.sent.ticket, Some(now));
            load.estimate.queueing.ended(now, self.sent.ticket);
            if comparable {
                load.estimate.record(now, self.sent, latency);
            }
            if matches!(head.status.as_u16(), 502..=504) {
                load.health.request_failed(now);
            } else {
                load.health.request_answered(now);
            }
        });
    }

    pub fn failed(&self, failure: Failure, cause: &str) {
        let now = Timestamp::now();
        self.backend().metrics.errors.inc();
        if !self.answered.load(Ordering::Acquire) {
            self.spend(now.since(self.sent.at));
        }
        log::debug!("backend {} failed a request: {cause}", self.backend().name);
        self.pool.update_health(self.index, cause, |state| {
            state.pause.count(now, true);
            let health = &mut state.loads[self.index].health;
            match failure {
                Failure::Unreachable => health.go_down(now),
                Failure::Broken => health.request_failed(now),
            }
        });
    }

    fn spend(&self, time: Duration) {
        self.pool
            .seconds
            .get(self.spender)
            .inc_by(time.as_secs_f64());
    }

    /// The visitor has left, but the backend does not know: its worker stays taken for as long as
    /// a request usually lasts.
    pub fn abandon(self: Arc<Self>) {
        self.backend().unwatch(self.sent.ticket);
        let usual_end = self.sent.at + self.pool.state.lock().service_time;
        self.spend(usual_end.max(Timestamp::now()).since(self.sent.at));
        tokio::spawn(async move {
            tokio::time::sleep(usual_end.since(Timestamp::now())).await;
            drop(self);
        });
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        let answered = *self.answered.get_mut();
        let held = Timestamp::now().since(self.sent.at).min(LONGEST_SERVICE);
        if !answered {
            self.backend().unwatch(self.sent.ticket);
        }
        self.backend().metrics.in_flight.dec();
        self.pool.update(|state| {
            let load = &mut state.loads[self.index];
            load.release(self.sent.ticket);
            load.estimate
                .queueing
                .ended(Timestamp::now(), self.sent.ticket);
            self.spender
                .count(load)
                .into_iter()
                .for_each(|count| *count -= 1);
            load.unanswered -= u32::from(!answered);
            if answered {
                // Time spent in the backend's own queue is not service.
                let slowdown =
                    (f64::from(self.sent.concurrency) / f64::from(load.workers())).max(1.0);
                let share = if state.service_time.is_zero() {
                    1.0
                } else {
                    SMOOTHING
                };
                state.service_time =
                    state.service_time.mul_f64(1.0 - share) + held.mul_f64(share / slowdown);
            }
        });
    }
}
