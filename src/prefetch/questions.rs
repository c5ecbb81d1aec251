//! Asking the learner. Only requests for hints, and the operator's, ever wait for an answer.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::oneshot;

use super::Observer;
use super::site::Site;
use crate::observation::{Kind, Variant};
use crate::planner::{Prospect, Skip};
use crate::target::Target;
use crate::time::Timestamp;

/// A learner that is this far behind has better things to do.
const PATIENCE: Duration = Duration::from_secs(2);

pub struct DryRun {
    pub prospects: Vec<Prospect>,
    /// Those of the links asked about that may be prefetched.
    pub eligible: Vec<Target>,
}

impl Observer {
    /// Runs `question` on the learner's thread, after the observations made so far.
    pub async fn ask<T: Send + 'static>(
        &self,
        site: usize,
        question: impl FnOnce(&mut Site) -> T + Send + 'static,
    ) -> Option<T> {
        let (reply, answer) = oneshot::channel();
        let question = move |site: &mut Site| {
            if !reply.is_closed() {
                drop(reply.send(question(site)));
            }
        };
        self.put(site, Box::new(question));
        tokio::time::timeout(PATIENCE, answer).await.ok()?.ok()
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
        let question = move |site: &mut Site| {
            let now = Timestamp::now();
            links.retain(|link| site.planner.may_prefetch(now, link, &asked).is_ok());
            let prospects = site.planner.dry_run(now, &page, &asked, &site.view);
            (
                DryRun {
                    prospects,
                    eligible: links,
                },
                Arc::clone(&site.fetcher),
                Arc::clone(&site.pool),
            )
        };
        let (mut dry_run, fetcher, pool) = self.ask(site, question).await?;
        let is_page =
            |prospect: &&mut Prospect| prospect.kind == Kind::Page && prospect.skip.is_none();
        if !dry_run.eligible.is_empty()
            || dry_run
                .prospects
                .iter_mut()
                .any(|prospect| is_page(&prospect))
        {
            let robots = fetcher
                .robots(variant, || {
                    pool.lease_spare(&"/robots.txt".into()).map(Arc::new)
                })
                .await;
            dry_run
                .eligible
                .retain(|link| robots.allows(link) == Some(true));
            for prospect in dry_run.prospects.iter_mut().filter(is_page) {
                prospect.skip =
                    (robots.allows(&prospect.target) == Some(false)).then_some(Skip::Disallowed);
            }
        }
        Some(dry_run)
    }

    /// Those of `assets` that may be prefetched and that visitors have asked for, each once.
    pub async fn asked_for(
        &self,
        site: usize,
        mut assets: Vec<Target>,
        variant: Arc<Variant>,
    ) -> Vec<Target> {
        let question = move |site: &mut Site| {
            let (planner, mut seen) = (&mut site.planner, std::collections::HashSet::new());
            assets.retain(|asset| {
                planner.has_visitors(asset)
                    && planner
                        .may_prefetch(Timestamp::now(), asset, &variant)
                        .is_ok()
                    && seen.insert(asset.clone())
            });
            assets
        };
        self.ask(site, question).await.unwrap_or_default()
    }

    /// Has a hinted page prefetched now, if a worker is idle and the budget allows, or joins a
    /// prefetch of it. False if there was nothing to wait for.
    pub async fn prefetch_hinted(
        &self,
        site: usize,
        target: Target,
        variant: Arc<Variant>,
    ) -> bool {
        let question = move |site: &mut Site| site.prefetch_hinted(&target, &variant);
        match self.ask(site, question).await.flatten() {
            Some(landing) => landing.await.is_ok(),
            None => false,
        }
    }
}
