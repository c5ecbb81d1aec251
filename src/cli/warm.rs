//! `foresail warm`: have a running proxy begin a round of warming, and perhaps wait for its end.

use std::io::{self, Write};
use std::time::{Duration, Instant};

use anyhow::{Context, bail};
use http::Method;
use indicatif::HumanCount;

use super::admin::{AdminArgs, NOT_FORESAIL};
use crate::config::{parse_duration, printable};
use crate::prefetch::WarmReport;

const POLL: Duration = Duration::from_millis(200);
const PROGRESS_INTERVAL: Duration = Duration::from_secs(2);

#[derive(clap::Args)]
pub struct Args {
    /// Only this site
    #[arg(long, value_name = "NAME")]
    site: Option<String>,
    /// Show progress until the round is done
    #[arg(long)]
    wait: bool,
    /// With --wait, fail after this long without progress
    #[arg(long, value_name = "DURATION", value_parser = parse_duration, default_value = "5m")]
    patience: Duration,
    #[command(flatten)]
    admin: AdminArgs,
}

impl Args {
    pub fn run(self) -> anyhow::Result<()> {
        let sites = self.call(Method::POST)?;
        if !self.wait {
            let begun = |site: &WarmReport| {
                let known = HumanCount(site.progress.known_pages);
                format!("{}: began a round; pages known so far: {known}", site.site)
            };
            return super::print_lines(&sites.iter().map(begun).collect::<Vec<_>>());
        }
        let began = Instant::now();
        let sites = self.wait_for(sites)?;
        let time = began.elapsed();
        super::print_lines(
            &sites
                .iter()
                .flat_map(|s| summary(s, time))
                .collect::<Vec<_>>(),
        )?;
        if let Some(cold) = sites.iter().find(|site| site.progress.fresh_pages == 0) {
            bail!(
                "no page of {} is fresh; `foresail explain /` and the proxy's log say why, and \
                 pages to which the origin gives no lifetime need a `default_ttl`",
                printable(&cold.site)
            );
        }
        Ok(())
    }

    fn call(&self, method: Method) -> anyhow::Result<Vec<WarmReport>> {
        let mut query = url::form_urlencoded::Serializer::new(String::new());
        let query = query.extend_pairs(self.site.iter().map(|site| ("site", site)));
        let target = format!("/api/warm?{}", query.finish());
        let answer = self.admin.call(method, &target, String::new())?;
        serde_json::from_value(answer["sites"].clone()).context(NOT_FORESAIL)
    }

    fn wait_for(&self, mut sites: Vec<WarmReport>) -> anyhow::Result<Vec<WarmReport>> {
        let work = |sites: &[WarmReport]| -> Vec<_> {
            let of = |s: &WarmReport| (s.progress.pending, s.progress.known_pages, s.done);
            sites.iter().map(of).collect()
        };
        let (mut moved, mut next_line) = (Instant::now(), Instant::now());
        while !sites.iter().all(|site| site.done) {
            if Instant::now() >= next_line {
                next_line = Instant::now() + PROGRESS_INTERVAL;
                for site in sites.iter().filter(|site| !site.done) {
                    writeln!(io::stderr(), "{}", printable(&progress(site))).ok();
                }
            }
            if moved.elapsed() > self.patience {
                let time = humantime::format_duration(self.patience);
                bail!(
                    "no progress for {time}; the origin may be down or busy, and warming goes on"
                );
            }
            std::thread::sleep(POLL);
            let before = std::mem::replace(&mut sites, self.call(Method::GET)?);
            if work(&before) != work(&sites) {
                moved = Instant::now();
            }
        }
        Ok(sites)
    }
}

fn fresh(site: &WarmReport) -> String {
    let [fresh, known] = [site.progress.fresh_pages, site.progress.known_pages].map(HumanCount);
    format!("{}: {fresh} of {known} known pages are fresh", site.site)
}

fn progress(site: &WarmReport) -> String {
    let reading = if site.reading_sitemaps {
        ", reading sitemaps"
    } else {
        ""
    };
    let pending = HumanCount(site.progress.pending);
    format!("{}, URLs to go: {pending}{reading}", fresh(site))
}

fn summary(site: &WarmReport, time: Duration) -> Vec<String> {
    let progress = &site.progress;
    let shortfalls = [
        (
            progress.pending,
            "URLs that do not fit in the budget (`warm.workers`, `warm.max_rate`)",
        ),
        (
            progress.pages_without_room,
            "pages that do not fit in the cache (`cache.size`)",
        ),
        (
            progress.failed_pages,
            "pages that could not be fetched, and will be tried again",
        ),
        (
            progress.skipped_pages,
            "further pages that are uncacheable, missing, too large, too slow or disallowed",
        ),
    ];
    let shortfalls = shortfalls.into_iter().filter(|(count, _)| *count > 0);
    let shortfalls = shortfalls.map(|(count, why)| format!("  {why}: {}", HumanCount(count)));
    let problems = site.sitemap_problems.iter().map(|text| format!("  {text}"));
    let done = format!("{}; done in {:.1} s", fresh(site), time.as_secs_f64());
    [done]
        .into_iter()
        .chain(shortfalls)
        .chain(problems)
        .collect()
}
