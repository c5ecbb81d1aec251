//! Serving hints: a browser asks for a page's rules, or for a page that the rules name.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::header::ACCEPT;
use http::{HeaderMap, HeaderValue, Method};
use pingora::http::RequestHeader;

use super::choosing::Chooser;
use super::emitting::takes_hints;
use crate::cache::{Audience, Found, Key, Lookup};
use crate::hints::{self, RulesUrl, Selection};
use crate::observation::{Agent, Kind, Observation, Served, Variant};
use crate::proxy::fleet::FleetCache;
use crate::proxy::hit::Recall;
use crate::proxy::request::{Request, Visitors, agent};
use crate::proxy::site::HintStage;
use crate::time::Timestamp;

/// The `Accept` that Chromium sends for a page. It replaces that of a request for the page's rules.
const NAVIGATION_ACCEPT: &str = "text/html,application/xhtml+xml,application/xml;q=0.9,image/avif,\
    image/webp,image/apng,*/*;q=0.8,application/signed-exchange;v=b3;q=0.7";
/// A browser may ask for the rules of a page that is still arriving.
const ARRIVAL_POLL: Duration = Duration::from_millis(25);
const ARRIVAL_POLLS: usize = 40;

pub struct HintServer {
    pub chooser: Chooser,
    pub visitors: Arc<Visitors>,
    pub fleet: Option<FleetCache>,
}

impl HintServer {
    /// The speculation rules that a request under the reserved path asks for, if it asks for any.
    pub async fn rules(&self, request: &Request, head: &RequestHeader) -> Option<Bytes> {
        let (settings, stages) = (&request.site.config.hints, &request.site.hints);
        let url = RulesUrl::parse(&request.key.target, settings)
            .filter(|_| head.method == Method::GET)?;
        let selection = self
            .select(request, &head.headers, url)
            .await
            .unwrap_or_default();
        stages
            .get(HintStage::SentLikely)
            .inc_by(selection.likely.len() as u64);
        stages
            .get(HintStage::SentHover)
            .inc_by(selection.on_hover.len() as u64);
        Some(hints::rules(&selection, settings, &request.site.ignored).into())
    }

    async fn select(
        &self,
        request: &Request,
        headers: &HeaderMap,
        url: RulesUrl,
    ) -> Option<Selection> {
        let site = &request.site;
        let page = site.ignored.strip(&url.page);
        // A cache in front may have given the rules' URL to a browser that is not to have them.
        let takes_rules = takes_hints(request, headers) && hints::may_get_rules(headers);
        if !takes_rules || !site.config.settings_for(page.path()).hints {
            return None;
        }
        let key = request.key_for(page, headers);
        let mut headers = headers.clone();
        headers.insert(ACCEPT, HeaderValue::from_static(NAVIGATION_ACCEPT));
        let (headers, mut polls) = (&headers, 0);
        self.borrow(request, &key, headers).await;
        let found = loop {
            match self
                .chooser
                .store
                .lookup(&key, headers, Audience::Anonymous, Timestamp::now())
            {
                Lookup::Found(found) => break found,
                Lookup::Missing if polls < ARRIVAL_POLLS && self.chooser.store.knows(&key) => {
                    polls += 1
                }
                Lookup::Missing | Lookup::Uncacheable => return None,
            }
            tokio::time::sleep(ARRIVAL_POLL).await;
        };
        let variant = Arc::new(request.variant(headers));
        if let Some(from) = url.hinted_from.filter(|_| agent(headers) == Agent::Person) {
            self.observe_opening(request, headers, &variant, &found, &from);
        }
        site.hint_usage.lock().admits_view().then_some(())?;
        // A page that was still arriving is observed just after it is stored.
        if polls > 0 {
            tokio::time::sleep(ARRIVAL_POLL).await;
        }
        Some(
            self.chooser
                .choose_hints(request, headers, &variant, &found.entry)
                .await?
                .0,
        )
    }

    /// A hinted page opens without a request, so the request for its rules counts as the click.
    fn observe_opening(
        &self,
        request: &Request,
        headers: &HeaderMap,
        variant: &Arc<Variant>,
        found: &Found,
        from: &str,
    ) {
        request.site.hints.get(HintStage::Used).inc();
        request.site.hint_usage.lock().used();
        let (entry, now) = (&found.entry, Timestamp::now());
        let observation = Observation {
            at: now,
            target: entry.key.target.clone(),
            variant: Arc::clone(variant),
            visitor: self.visitors.of(request, headers, now),
            agent: Agent::Person,
            referrer: (!from.is_empty()).then(|| request.site.ignored.strip(from)),
            kind: Kind::Page,
            status: entry.head.status.as_u16(),
            location: None,
            served: if self.chooser.store.promote(found) {
                Served::Prefetched
            } else {
                Served::Hit
            },
            copy: entry.info(),
        };
        self.chooser.observer.observe(request.site.id, observation);
    }

    /// The public copy for a request that our rules caused, prefetched now if that is allowed.
    /// `None` declines it. Such a request itself never reaches the origin.
    pub async fn find_hinted(
        &self,
        headers: &HeaderMap,
        request: &Request,
        may_use_cache: bool,
    ) -> Option<Found> {
        let (site, target) = (&request.site, &request.key.target);
        let mut found = None;
        if may_use_cache && request.audience == Audience::Anonymous && request.settings.hints {
            self.borrow(request, &request.key, headers).await;
            // A prefetch that it joins may be of another variant, and is then followed by its own.
            for _ in 0..2 {
                if self.chooser.fresh_copy(request, headers, target).is_some()
                    || !self
                        .chooser
                        .observer
                        .prefetch_hinted(
                            site.id,
                            target.clone(),
                            Arc::new(request.variant(headers)),
                        )
                        .await
                {
                    break;
                }
            }
            if let Some(suitable) = self.chooser.hintable_copy(request, headers, target) {
                found = self.chooser.store.negotiate(suitable, headers).await;
            }
        }
        let bytes = found
            .as_ref()
            .and_then(|found| found.entry.encoded(found.coding))
            .map_or(0, Bytes::len);
        site.hint_bytes.inc_by(bytes as u64);
        if found.is_some() {
            site.hint_usage.lock().fetched();
        }
        site.hints
            .get(if found.is_some() {
                HintStage::Fetched
            } else {
                HintStage::Declined
            })
            .inc();
        found
    }

    async fn borrow(&self, request: &Request, key: &Key, headers: &HeaderMap) {
        if request.audience == Audience::Anonymous {
            Recall::of(self.chooser.store, request, key, headers)
                .borrow()
                .await;
        }
        if let Some(fleet) = &self.fleet {
            fleet.borrow(request, key, headers).await;
        }
    }
}
