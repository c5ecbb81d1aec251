//! Hints on the way back: a browser asking for a page's rules, or for a page that they name.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::header::ACCEPT;
use http::{HeaderMap, HeaderValue, Method, StatusCode};
use pingora::Result;
use pingora::proxy::Session;
use prometheus::IntCounter;
use strum::{EnumIter, IntoStaticStr};

use super::Proxy;
use super::context::Context;
use super::failure::{write_own, write_text};
use super::observe::{agent, variant};
use super::request::Request;
use super::status::Outcome;
use crate::cache::{Audience, Entry, Found, Lookup};
use crate::hints::{self, Choice, RULES_TYPE, RulesUrl, Selection};
use crate::metrics::{ByLabel, Metrics};
use crate::observation::{Agent, Kind, Observation, Served, Variant};
use crate::planner::Prospect;
use crate::target::Target;
use crate::time::Timestamp;

/// What Chromium sends for a page. A request for rules stands in for the page's, but has its own.
const NAVIGATION_ACCEPT: &str = "text/html,application/xhtml+xml,application/xml;q=0.9,image/avif,\
    image/webp,image/apng,*/*;q=0.8,application/signed-exchange;v=b3;q=0.7";
/// A browser may ask for the rules of a page that is still arriving.
const ARRIVAL_POLL: Duration = Duration::from_millis(25);
const ARRIVAL_POLLS: usize = 40;

#[derive(Clone, Copy, PartialEq, EnumIter, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
enum Stage {
    SentLikely,
    SentHover,
    SentLink,
    Fetched,
    Declined,
    Used,
}

pub struct HintMetrics {
    stages: ByLabel<Stage>,
    pub link_sent: IntCounter,
    fetched_bytes: IntCounter,
}

impl HintMetrics {
    pub fn new(metrics: &Metrics, site: &str) -> Self {
        let stages = ByLabel::<Stage>::new(&metrics.hints, site);
        let fetched_bytes = metrics.hint_bytes.with_label_values(&[site]);
        Self {
            link_sent: stages.get(Stage::SentLink).clone(),
            stages,
            fetched_bytes,
        }
    }
}

impl Proxy {
    /// Answers a request under the reserved path.
    pub(super) async fn answer_reserved(
        &self,
        session: &mut Session,
        request: &Request,
        ctx: &mut Context,
    ) -> Result<()> {
        ctx.outcome = Some(Outcome::Own);
        let (settings, head) = (&request.site.config.hints, session.req_header());
        let Some(url) =
            RulesUrl::parse(&request.key.target, settings).filter(|_| head.method == Method::GET)
        else {
            return write_text(
                session,
                StatusCode::NOT_FOUND,
                "This path is Foresail's own.",
                None,
            )
            .await;
        };
        let selection = if request.takes_hints(&head.headers) {
            self.rules_for(request, &head.headers, url).await
        } else {
            None
        };
        let selection = selection.unwrap_or_default();
        let stages = &request.site.hints.stages;
        stages
            .get(Stage::SentLikely)
            .inc_by(selection.likely.len() as u64);
        stages
            .get(Stage::SentHover)
            .inc_by(selection.on_hover.len() as u64);
        write_own(
            session,
            StatusCode::OK,
            RULES_TYPE,
            Bytes::from(hints::rules(&selection, settings)),
            None,
        )
        .await
    }

    async fn rules_for(
        &self,
        request: &Request,
        headers: &HeaderMap,
        url: RulesUrl,
    ) -> Option<Selection> {
        let site = &request.site;
        let page = site.ignored.strip(&url.page);
        if !site.config.settings_for(page.path()).hints {
            return None;
        }
        let key = request.key.with_target(page);
        let mut headers = headers.clone();
        headers.insert(ACCEPT, HeaderValue::from_static(NAVIGATION_ACCEPT));
        let (headers, mut polls) = (&headers, 0);
        self.borrow(request, &key, headers).await;
        let found = loop {
            match self
                .store
                .lookup(&key, headers, Audience::Anonymous, Timestamp::now())
            {
                Lookup::Found(found) => break found,
                Lookup::Missing if polls < ARRIVAL_POLLS && self.store.knows(&key) => polls += 1,
                Lookup::Missing | Lookup::Uncacheable => return None,
            }
            tokio::time::sleep(ARRIVAL_POLL).await;
        };
        let variant = Arc::new(variant(request, headers));
        if let Some(from) = url.hinted_from.filter(|_| agent(headers) == Agent::Person) {
            self.observe_opening(request, headers, &variant, &found, &from);
        }
        // A page that was still arriving is observed just after it is stored.
        if polls > 0 {
            tokio::time::sleep(ARRIVAL_POLL).await;
        }
        Some(
            self.choose_hints(request, headers, &variant, &found.entry)
                .await?
                .0,
        )
    }

    /// This is the click that the page's own request would have been.
    fn observe_opening(
        &self,
        request: &Request,
        headers: &HeaderMap,
        variant: &Arc<Variant>,
        found: &Found,
        from: &str,
    ) {
        request.site.hints.stages.get(Stage::Used).inc();
        let (entry, now) = (&found.entry, Timestamp::now());
        let observation = Observation {
            at: now,
            target: entry.key.target.clone(),
            variant: Arc::clone(variant),
            visitor: self.visitor(request, headers, now),
            agent: Agent::Person,
            referrer: (!from.is_empty()).then(|| request.site.ignored.strip(from)),
            kind: Kind::Page,
            status: entry.head.status.as_u16(),
            location: None,
            served: if self.store.promote(found) {
                Served::Prefetched
            } else {
                Served::Hit
            },
            copy: entry.info(),
        };
        self.observer.observe(request.site.id, observation);
    }

    /// Names only what the public copy of the page links to, and what may be prefetched.
    pub(super) async fn choose_hints(
        &self,
        request: &Request,
        headers: &HeaderMap,
        variant: &Arc<Variant>,
        page: &Entry,
    ) -> Option<(Selection, Vec<Prospect>)> {
        let config = &request.site.config;
        let anchors = page
            .links
            .as_ref()?
            .anchors
            .iter()
            .filter(|anchor| !anchor.forbidden);
        let is_page = |target: &Target| {
            Kind::of(None, None, target.path()) == Kind::Page
                && config.settings_for(target.path()).hints
        };
        let links = anchors
            .map(|anchor| anchor.target.clone())
            .filter(is_page)
            .collect();
        let dry_run = self
            .observer
            .dry_run(request.site.id, page.key.target.clone(), variant, links)
            .await?;
        let chances: HashMap<&Target, f32> = dry_run
            .prospects
            .iter()
            .map(|p| (&p.target, p.probability))
            .collect();
        let choice = |target: Target| {
            let probability = chances.get(&target).copied().unwrap_or(0.0);
            // Others are refused for their size when they are asked for.
            let copy = (f64::from(probability) >= config.hints.min_probability)
                .then(|| self.fresh_copy(request, headers, &target));
            Choice {
                size: copy.flatten().map(|copy| copy.body.len() as u64),
                target,
                probability,
            }
        };
        let selection = hints::select(
            dry_run.eligible.into_iter().map(choice).collect(),
            &config.hints,
        );
        Some((selection, dry_run.prospects))
    }

    /// The copy that the same visitor would get of another URL.
    pub(super) fn fresh_copy(
        &self,
        request: &Request,
        headers: &HeaderMap,
        target: &Target,
    ) -> Option<Arc<Entry>> {
        self.fresh(request, headers, target)
            .map(|found| found.entry)
    }

    fn fresh(&self, request: &Request, headers: &HeaderMap, target: &Target) -> Option<Found> {
        let now = Timestamp::now();
        match self.store.lookup(
            &request.key.with_target(target.clone()),
            headers,
            Audience::Anonymous,
            now,
        ) {
            Lookup::Found(found) if found.entry.freshness().fresh_until() > now => Some(found),
            _ => None,
        }
    }

    /// The public copy for a request that our rules caused, prefetched now if that is allowed.
    /// `None` declines it. Such a request itself never reaches the origin.
    pub(super) async fn find_hinted(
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
                if self.fresh(request, headers, target).is_some()
                    || !self
                        .observer
                        .prefetch_hinted(
                            site.id,
                            target.clone(),
                            Arc::new(variant(request, headers)),
                        )
                        .await
                {
                    break;
                }
            }
            // A redirect could lead the browser anywhere, with its cookies.
            let suits = |found: &Found| {
                found.entry.head.status == StatusCode::OK
                    && found.entry.body.len() as u64 <= site.config.hints.max_size
            };
            if let Some(suitable) = self.fresh(request, headers, target).filter(suits) {
                found = self.store.negotiate(suitable, headers).await;
            }
        }
        let bytes = found
            .as_ref()
            .and_then(|found| found.entry.encoded(found.coding))
            .map_or(0, Bytes::len);
        site.hints.fetched_bytes.inc_by(bytes as u64);
        site.hints
            .stages
            .get(if found.is_some() {
                Stage::Fetched
            } else {
                Stage::Declined
            })
            .inc();
        found
    }
}
