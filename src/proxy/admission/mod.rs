//! Whether a visitor may connect and go on to the origin, and who goes first when that is full.

mod addresses;
mod signs;

use std::borrow::Cow;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use http::HeaderMap;
use pingora::http::RequestHeader;
use prometheus::IntCounterVec;
use strum::{EnumIter, IntoEnumIterator, IntoStaticStr};

use super::request::{Request, Visitors};
use super::site::Settings;
use crate::agent::destination;
use crate::config::is_within;
use crate::metrics::{Metrics, series};
use crate::observation::{Kind, VisitorId};
use crate::origin::{Line, Priority};
pub use addresses::Counted;
use addresses::{Connections, Rates};
use signs::{Evidence, Signs};

/// The optional limits, by their keys.
#[derive(Clone, Copy, EnumIter, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Limit {
    Connections,
    OriginRate,
    UploadSize,
}

pub struct Admission {
    live: Settings,
    visitors: Arc<Visitors>,
    signs: Signs,
    connections: Connections,
    rates: Rates,
    limited: IntCounterVec,
}

impl Admission {
    pub fn new(live: Settings, visitors: Arc<Visitors>, metrics: &Metrics) -> Self {
        Limit::iter().for_each(|limit| drop(series(&metrics.limited, limit)));
        Self {
            live,
            visitors,
            signs: Signs::default(),
            connections: Connections::default(),
            rates: Rates::default(),
            limited: metrics.limited.clone(),
        }
    }

    pub fn count_refusal(&self, limit: Limit) {
        series(&self.limited, limit).inc();
    }

    /// Counts a connection, if its address has a limit. A trusted proxy has none, since it carries many visitors.
    pub fn connect(&self, peer: IpAddr) -> Option<Counted> {
        let live = self.live.load();
        let limits = &live.limits.per_address;
        limits.connections?;
        let is_exempt = is_within(&limits.exempt, peer) || is_within(&live.trusted_proxies, peer);
        (!is_exempt).then(|| self.connections.count(limits.network(peer)))
    }

    /// Gives a request that needs the origin its line in the queue, or fails with the time until its
    /// address may ask again.
    pub fn admit(&self, request: &Request, head: &RequestHeader) -> Result<(), Duration> {
        let live = self.live.load();
        let (limits, now) = (&live.limits.per_address, request.arrived);
        let address = limits.network(request.client.address);
        if !is_within(&limits.exempt, request.client.address) {
            (self.rates.charge(address, limits))
                .inspect_err(|_| self.count_refusal(Limit::OriginRate))?;
        }
        let priority = if request.is_crawler {
            Priority::Crawler
        } else if request.is_exempt(head) {
            Priority::Real
        } else {
            let seen = evidence(
                request,
                &head.headers,
                self.visitors.of(request, &head.headers, now),
            );
            self.signs.rank(seen, self.visitors.at(address, now), now)
        };
        request.line.get_or_init(|| Line { priority, address });
        Ok(())
    }

    /// Notes what an anonymous request that has been answered shows of its visitor.
    pub fn note(&self, request: &Request, headers: &HeaderMap, visitor: VisitorId, kind: Kind) {
        let page = (kind == Kind::Page).then_some(request.key.target.as_str());
        self.signs
            .note(evidence(request, headers, visitor), page, request.arrived);
    }
}

fn evidence<'a>(
    request: &'a Request,
    headers: &'a HeaderMap,
    visitor: VisitorId,
) -> Evidence<impl FnOnce() -> Option<Cow<'a, str>> + 'a> {
    Evidence {
        visitor,
        // Only a browser says what an asset is for. A scraper that takes images asks as it does for pages.
        is_asset: destination(headers)
            .is_some_and(|to| Kind::of(Some(to), None, "") == Kind::Asset),
        referrer: || request.referrer_text(headers),
    }
}
