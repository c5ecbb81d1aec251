//! Chooses what a page's hints name, by asking the learner and looking in the cache.

use std::collections::HashMap;
use std::sync::Arc;

use http::{HeaderMap, StatusCode};

use crate::cache::{Audience, Entry, Found, Store};
use crate::config::Hints;
use crate::hints::{self, Choice, Preload, Selection};
use crate::links::AssetKind;
use crate::observation::{Kind, Variant};
use crate::planner::Prediction;
use crate::prefetch::Observer;
use crate::proxy::request::Request;
use crate::target::Target;
use crate::time::Timestamp;

/// This many stylesheets of a page are read for fonts, which leaves room for their imports.
const MAX_STYLESHEETS: usize = 16;

#[derive(Clone)]
pub struct Chooser {
    pub store: &'static Store,
    pub observer: Observer,
}

impl Chooser {
    /// Names only what the public copy of the page links to, and what may be prefetched.
    pub async fn choose_hints(
        &self,
        request: &Request,
        headers: &HeaderMap,
        variant: &Arc<Variant>,
        page: &Entry,
    ) -> Option<(Selection, Vec<Prediction>)> {
        let config = &request.site.config;
        let anchors = page
            .links
            .get()?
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
            .predictions
            .iter()
            .map(|p| (&p.target, p.probability))
            .collect();
        // A page without a copy is judged when the browser asks for it.
        let may_suit = |target: &Target| {
            let copy = self.copy(request, headers, target);
            copy.is_none_or(|copy| is_within_limits(&copy.entry, &config.hints))
        };
        let choice = |target: Target| Choice {
            probability: chances.get(&target).copied().unwrap_or(0.0),
            target,
        };
        let choices = dry_run.eligible.into_iter().filter(may_suit).map(choice);
        let selection = Selection {
            wildcard_params: page.links.get()?.wildcard_params.clone(),
            ..hints::select(choices.collect(), &config.hints)
        };
        Some((selection, dry_run.predictions))
    }

    /// The fresh public copy that the same visitor would get of another URL.
    pub fn fresh_copy(
        &self,
        request: &Request,
        headers: &HeaderMap,
        target: &Target,
    ) -> Option<Found> {
        let found = self.copy(request, headers, target);
        found.filter(|found| found.entry.freshness().fresh_until() > Timestamp::now())
    }

    /// The same, if a browser may be given it ahead of a click. A redirect could lead the browser
    /// anywhere, with its cookies.
    pub fn hintable_copy(
        &self,
        request: &Request,
        headers: &HeaderMap,
        target: &Target,
    ) -> Option<Found> {
        self.fresh_copy(request, headers, target)
            .filter(|Found { entry, .. }| {
                entry.head.status == StatusCode::OK
                    && is_within_limits(entry, &request.site.config.hints)
            })
    }

    fn copy(&self, request: &Request, headers: &HeaderMap, target: &Target) -> Option<Found> {
        let (key, now) = (request.key_for(target.clone(), headers), Timestamp::now());
        self.store
            .lookup(&key, headers, Audience::Anonymous, now)
            .found()
    }

    /// Works out a page's `Link` hints for its later visitors, so that no response waits for the learner.
    pub async fn suggest(self, request: Arc<Request>, headers: HeaderMap, entry: Arc<Entry>) {
        let variant = Arc::new(request.variant(&headers));
        let Some((selection, predictions)) = self
            .choose_hints(&request, &headers, &variant, &entry)
            .await
        else {
            return;
        };
        let assets = |entry: &Entry, kind| {
            let all = entry
                .links
                .get()
                .into_iter()
                .flat_map(|links| &links.assets);
            all.filter(|asset| asset.kind == kind && (kind == AssetKind::Font || !asset.optional))
                .map(|a| a.target.clone())
                .collect::<Vec<_>>()
        };
        let is_eligible = |target: &Target| {
            let prediction = predictions
                .iter()
                .find(|prediction| prediction.target == *target && prediction.kind == Kind::Asset);
            prediction.is_some_and(|prediction| prediction.skip.is_none_or(|skip| !skip.is_ban()))
        };
        let mut preload = Preload {
            styles: assets(&entry, AssetKind::Style),
            fonts: assets(&entry, AssetKind::Font),
        };
        preload.styles.retain(is_eligible);
        let (mut sheets, mut read) = (preload.styles.clone(), 0);
        while let Some(sheet) = sheets.get(read).filter(|_| read < MAX_STYLESHEETS) {
            if let Some(sheet) = self.fresh_copy(&request, &headers, sheet) {
                sheets.extend(assets(&sheet.entry, AssetKind::Style));
                preload.fonts.extend(assets(&sheet.entry, AssetKind::Font));
            }
            read += 1;
        }
        // A stylesheet offers many fonts in many formats. Those that browsers ask for are critical.
        preload.fonts = self
            .observer
            .requested_assets(request.site.id, preload.fonts, variant)
            .await;
        let mut suggested = entry.suggested.lock();
        (suggested.pages, suggested.preload) = (
            Some(selection.likely.into()),
            hints::preload_links(&preload),
        );
    }
}

/// Whether a page is small enough to be hinted, and lasts long enough. A copy that spent most of its
/// lifetime in another cache before it arrived is short-lived too.
fn is_within_limits(page: &Entry, settings: &Hints) -> bool {
    let freshness = page.freshness();
    page.body.len() as u64 <= settings.max_size
        && freshness.lifetime >= settings.min_ttl
        && freshness.span() >= settings.min_ttl / 2
}
