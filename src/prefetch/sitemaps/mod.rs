//! Reads a site's sitemaps at the start, at an interval, and whenever a round of warming begins.

mod file;
#[cfg(any(test, feature = "fuzz"))]
pub mod fuzz;
mod hosts;
mod lastmod;
mod listing;
mod reading;
mod requests;
#[cfg(test)]
mod tests;

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use hosts::Hosts;
use listing::Listing;
use reading::Reading;
use tokio::sync::watch;
use tokio::time::timeout;

use super::handle::SiteHandle;
use crate::config;
use crate::observation::Variant;

/// The wait after a reading in which the origin failed. It doubles, up to the usual interval.
const FIRST_RETRY: Duration = Duration::from_secs(5);
/// A site without a sitemap is searched for one this many times less often.
const SEARCH_INTERVALS: u32 = 6;

pub struct Reader {
    config: Arc<config::Site>,
    site: SiteHandle,
    entrance: Variant,
    listing: Listing,
    /// The files that had a problem last time. They get no second warning.
    warned: HashSet<String>,
    retry: Duration,
}

impl Reader {
    pub fn new(config: &Arc<config::Site>, site: SiteHandle, entrance: Variant) -> Self {
        Self {
            config: Arc::clone(config),
            site,
            entrance,
            listing: Listing::new(config.prefetch.max_urls),
            warned: HashSet::new(),
            retry: FIRST_RETRY,
        }
    }

    /// Runs until the planner is dropped.
    pub async fn run(mut self, mut rounds: watch::Receiver<u64>) {
        loop {
            let round = *rounds.borrow_and_update();
            let Some(pause) = self.read(round).await else {
                return;
            };
            if let Ok(Err(_)) = timeout(pause, rounds.changed()).await {
                return;
            }
        }
    }

    /// Reads every file, and returns the time until the next reading.
    async fn read(&mut self, round: u64) -> Option<Duration> {
        let visitors = (self.site).ask(|site| site.planner.warming()?.visitors_variant());
        let visitors = visitors.await?;
        let hosts = Hosts {
            site: Arc::clone(&self.config),
            main: visitors.as_deref().unwrap_or(&self.entrance).clone(),
            is_visited: visitors.is_some(),
            adopted: None,
        };
        let was_empty = self.listing.len() == 0;
        let mut reading = Reading::new(&self.site, &mut self.listing, hosts);
        reading.read_all().await;
        let Reading {
            problems,
            has_failed,
            has_answered,
            has_pages,
            ..
        } = reading;
        let describe = |(file, problem)| format!("the sitemap {file} {problem}");
        for problem in problems
            .iter()
            .filter(|(file, _)| !self.warned.contains(*file))
        {
            log::warn!("site {}: {}", self.config.name, describe(problem));
        }
        self.warned = problems.keys().cloned().collect();
        let problems = problems.iter().map(describe).collect();
        let (gone, urls) = (self.listing.end_reading(!has_failed), self.listing.len());
        let guess = (has_answered && !has_pages && was_empty).then(|| self.entrance.clone());
        let report = self.site.ask(move |site| {
            let mut warming = site.planner.warming()?;
            gone.iter().for_each(|page| warming.unlist(page));
            guess.inspect(|guess| warming.assume(guess));
            site.warming.sitemaps_read(round, urls, problems);
            Some(())
        });
        report.await??;
        Some(self.pause(has_failed, has_pages))
    }

    fn pause(&mut self, has_failed: bool, has_pages: bool) -> Duration {
        let settings = &self.config.warm;
        let is_absent = !has_pages && self.warned.is_empty() && settings.sitemaps.is_none();
        let retry = std::mem::replace(&mut self.retry, FIRST_RETRY);
        if has_failed {
            self.retry = retry.saturating_mul(2);
            retry.min(settings.sitemap_interval)
        } else if is_absent {
            settings.sitemap_interval.saturating_mul(SEARCH_INTERVALS)
        } else {
            settings.sitemap_interval
        }
    }
}
