//! Queries to the learner. Only requests for hints and the operator's requests wait for one.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::oneshot;

use super::observer::Message;
use super::site::Site;
use super::{Observer, WarmReport};
use crate::model::ClusterSummary;
use crate::observation::{Kind, Variant};
use crate::planner::{Prediction, Skip, deny_list};
use crate::target::Target;
use crate::time::Timestamp;

/// A query gives up if the learner is this far behind.
const TIMEOUT: Duration = Duration::from_secs(2);

pub struct DryRun {
    pub predictions: Vec<Prediction>,
    /// The given links that may be prefetched.
    pub eligible: Vec<Target>,
}

impl Observer {
    /// Runs `query` on the learner's thread, after the observations made so far.
    pub async fn ask<T: Send + 'static>(
        &self,
        site: usize,
        query: impl FnOnce(&mut Site) -> T + Send + 'static,
    ) -> Option<T> {
        let (reply, answer) = oneshot::channel();
        let query = move |site: &mut Site| {
            if !reply.is_closed() {
                drop(reply.send(query(site)));
            }
        };
        self.send(site, Message::Query(Box::new(query)));
        tokio::time::timeout(TIMEOUT, answer).await.ok()?.ok()
    }

    /// What may follow a view of `page`, whose public copy has `links`.
    pub async fn dry_run(
        &self,
        site: usize,
        page: Target,
        variant: &Arc<Variant>,
        mut links: Vec<Target>,
    ) -> Option<DryRun> {
        let asked = Arc::clone(variant);
        let query = move |site: &mut Site| {
            let now = Timestamp::now();
            links.retain(|link| site.planner.may_prefetch(now, link, &asked).is_ok());
            let predictions = site.planner.dry_run(now, &page, &asked, &site.view);
            let (fetcher, pool) = (Arc::clone(&site.fetcher), Arc::clone(&site.pool));
            (predictions, links, fetcher, pool)
        };
        let (mut predictions, mut eligible, fetcher, pool) = self.ask(site, query).await?;
        let is_page = |next: &Prediction| next.kind == Kind::Page && next.skip.is_none();
        if !eligible.is_empty() || predictions.iter().any(is_page) {
            let robots = fetcher.robots_if_idle(variant, &pool).await;
            eligible.retain(|link| robots.allows(link) == Some(true));
            for next in predictions.iter_mut().filter(|next| is_page(next)) {
                next.skip =
                    (robots.allows(&next.target) == Some(false)).then_some(Skip::Disallowed);
            }
        }
        Some(DryRun {
            predictions,
            eligible,
        })
    }

    /// Whether the safety rules, and for a page `robots.txt`, let a URL be fetched for nobody in
    /// particular. If that cannot be told in time, they do not.
    pub async fn is_safe_to_fetch(
        &self,
        site: usize,
        target: &Target,
        kind: Kind,
        variant: &Variant,
    ) -> bool {
        let asked = target.clone();
        let query = move |site: &mut Site| {
            let is_safe = site.planner.is_safe_to_fetch(&asked);
            is_safe.then(|| (Arc::clone(&site.fetcher), Arc::clone(&site.pool)))
        };
        match self.ask(site, query).await.flatten() {
            Some(_) if kind == Kind::Asset => true,
            Some((fetcher, pool)) => {
                fetcher.robots_if_idle(variant, &pool).await.allows(target) == Some(true)
            }
            None => false,
        }
    }

    /// Keeps the distinct `assets` that may be prefetched and that visitors have requested.
    pub async fn requested_assets(
        &self,
        site: usize,
        mut assets: Vec<Target>,
        variant: Arc<Variant>,
    ) -> Vec<Target> {
        let query = move |site: &mut Site| {
            let now = Timestamp::now();
            let (planner, mut seen) = (&mut site.planner, std::collections::HashSet::new());
            assets.retain(|asset| {
                planner.has_visitors(asset)
                    && planner.may_prefetch(now, asset, &variant).is_ok()
                    && seen.insert(asset.clone())
            });
            assets
        };
        self.ask(site, query).await.unwrap_or_default()
    }

    /// Waits for a prefetch of a hinted page, starting one if a worker is idle and the budget
    /// allows. Returns false if there was none to wait for.
    pub async fn prefetch_hinted(
        &self,
        site: usize,
        target: Target,
        variant: Arc<Variant>,
    ) -> bool {
        let query = move |site: &mut Site| site.prefetch_hinted(&target, &variant);
        match self.ask(site, query).await.flatten() {
            Some(finished) => finished.await.is_ok(),
            None => false,
        }
    }

    pub async fn cluster_summaries(&self, site: usize) -> Option<Vec<ClusterSummary>> {
        self.ask(site, |site| {
            site.planner
                .model_mut()
                .cluster_summaries(Timestamp::now(), deny_list(&site.config))
        })
        .await
    }

    /// How far warming has come, after beginning a new round if `begin` is set. The inner `None`
    /// means that the site is not warmed.
    pub async fn warm(&self, site: usize, begin: bool) -> Option<Option<WarmReport>> {
        let query = if begin {
            Site::begin_round
        } else {
            Site::warm_report
        };
        self.ask(site, query).await
    }

    /// The variant of the last page view by a person.
    pub async fn last_variant(&self, site: usize) -> Option<Option<Arc<Variant>>> {
        self.ask(site, |site| site.last_variant.clone()).await
    }

    /// Whether the safety rules let `target` be prefetched.
    pub async fn may_prefetch(
        &self,
        site: usize,
        target: Target,
        variant: Arc<Variant>,
    ) -> Option<Result<(), Skip>> {
        self.ask(site, move |site| {
            site.planner
                .may_prefetch(Timestamp::now(), &target, &variant)
        })
        .await
    }
}
