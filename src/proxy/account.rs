//! Accounts for a finished request: the access log, metrics, advice and the learner's observation.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use http::{HeaderMap, Method};
use pingora::http::RequestHeader;

use super::admission::Admission;
use super::advice::Circumstances;
use super::report::{Bypass, Forward, Outcome, Report};
use super::request::{Request, Visitors, agent};
use super::site::Settings;
use crate::access_log::Line;
use crate::cache::{Audience, Store, Unstorable};
use crate::metrics::Metrics;
use crate::observation::{Agent, Kind, Observation, Served};
use crate::prefetch::Observer;
use crate::time::Timestamp;

/// The status that nginx logs for a visitor who left before the response.
const CLIENT_CLOSED_REQUEST: u16 = 499;

pub struct Accounts {
    pub live: Settings,
    pub store: &'static Store,
    pub metrics: Arc<Metrics>,
    pub observer: Observer,
    pub visitors: Arc<Visitors>,
    pub admission: Arc<Admission>,
}

/// What a visitor was sent.
pub struct Sent<'a> {
    pub status: Option<u16>,
    pub bytes: usize,
    pub cache_status: &'a [u8],
}

impl Accounts {
    /// Writes a line to the access log. There is no `request` if the head was refused.
    pub fn log(
        &self,
        head: &RequestHeader,
        peer: IpAddr,
        request: Option<&Request>,
        sent: &Sent<'_>,
    ) {
        if let Some(log) = &self.live.load().access_log {
            log.record(&Line {
                head,
                address: request.map_or(peer, |request| request.client.address),
                https: request.is_some_and(|request| request.client.https),
                host: request.map_or("", |request| &request.key.host),
                status: sent.status.unwrap_or(CLIENT_CLOSED_REQUEST),
                bytes: sent.bytes,
                duration: request.map_or(Duration::ZERO, |request| {
                    Timestamp::now().since(request.arrived)
                }),
                cache_status: sent.cache_status,
            });
        }
    }

    /// Counts a request that was answered at `now`, and tells the advice and the learner of it.
    pub fn count(&self, request: &Request, head: &RequestHeader, report: &Report, now: Timestamp) {
        let (site, duration) = (&request.site, now.since(request.arrived));
        site.requests.get(report.outcome).inc();
        site.durations
            .get(report.outcome)
            .observe(duration.as_secs_f64());
        if let Forward::Bypass(reason) = report.forward {
            site.bypasses.get(reason).inc();
        } else if report.outcome == Outcome::Uncacheable {
            site.bypasses.get(Bypass::Uncacheable).inc();
        }
        // A forced reload waits behind any cache, and is no step in a visit.
        if head.method != Method::GET || report.forward == Forward::Request {
            return;
        }
        self.advise(request, &head.headers, report, now);
        if let Some(observation) = self.observation(request, &head.headers, report, now) {
            self.observer.observe(site.id, observation);
        } else if request.audience != Audience::Anonymous && uses_prefetched_asset(head, report) {
            // The learner gets only the URL, which it chose itself, and nothing about the visitor.
            self.observer
                .asset_used(site.id, request.key.target.clone());
        }
    }

    fn advise(&self, request: &Request, headers: &HeaderMap, report: &Report, now: Timestamp) {
        let (site, response) = (&request.site, report.response.as_ref());
        let is_view =
            response.is_some_and(|response| response.kind == Kind::Page && response.status == 200);
        if !is_view
            || !request.settings.cache
            || site.advice.is_resting(now)
            || agent(headers) != Agent::Person
        {
            return;
        }
        site.advice.sample(
            &site.name,
            |sample| {
                let visitor = self.visitors.of(request, headers, now);
                sample.view(request.client.address, visitor);
                if request.audience != Audience::Anonymous {
                    sample.personal(
                        visitor,
                        Audience::personal_cookies(headers, &request.keying()),
                    );
                } else if let Some(served) = report.outcome.served() {
                    let copy = report.entry.as_ref().and_then(|entry| entry.info());
                    if let Some(copy) = copy.as_ref().filter(|_| !site.config.warm.enabled)
                        && request.referrer(headers).is_none()
                    {
                        sample.landings.add(now, visitor, served, copy);
                    }
                    if let Some(entry) = &report.entry {
                        sample.stored(&entry.policy);
                    }
                    let reason = report.unstorable.unwrap_or(Unstorable::Expired);
                    sample.anonymous(now, served, copy.ok_or(reason));
                }
            },
            |sample| {
                let is_full = self.store.full_weighing_room().is_some();
                sample.judge(&Circumstances {
                    now,
                    full_cache: is_full.then(|| self.metrics.cache_capacity.get() as u64),
                    trusted: &self.live.load().trusted_proxies,
                    origin: site.pool.load(),
                    site: &site.config,
                })
            },
        );
    }

    fn observation(
        &self,
        request: &Request,
        headers: &HeaderMap,
        report: &Report,
        now: Timestamp,
    ) -> Option<Observation> {
        let served = report
            .outcome
            .served()
            .filter(|_| request.audience == Audience::Anonymous)?;
        let (response, visitor) = (
            report.response.as_ref()?,
            self.visitors.of(request, headers, now),
        );
        if !request.is_crawler {
            self.admission
                .note(request, headers, visitor, response.kind);
        }
        // These neither earn nor spend budget, so a busy learner may see only a sample of them.
        let is_routine = served == Served::Hit || report.outcome == Outcome::Uncacheable;
        if is_routine && !self.observer.samples(visitor) {
            return None;
        }
        let person = (agent(headers) == Agent::Person).then_some(visitor);
        Some(Observation {
            at: now,
            served,
            status: response.status.as_u16(),
            kind: response.kind,
            target: request.key.target.clone(),
            variant: Arc::new(request.variant_of(headers, person)),
            visitor,
            agent: agent(headers),
            referrer: request.referrer(headers),
            location: response.location.clone(),
            copy: report.entry.as_ref().and_then(|entry| entry.info()),
        })
    }
}

/// Whether a person's request was the first to use a good, prefetched copy of an asset.
fn uses_prefetched_asset(head: &RequestHeader, report: &Report) -> bool {
    let response = report.response.as_ref();
    matches!(report.outcome, Outcome::Prefetched | Outcome::Joined)
        && response.is_some_and(|r| r.kind == Kind::Asset && r.status.as_u16() < 400)
        && agent(&head.headers) == Agent::Person
}
