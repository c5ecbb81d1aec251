//! Asks the site's backends for a file, taking each request's turn from the warming budget.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::time::timeout;

use super::hosts::Hosts;
use crate::cache::Purpose;
use crate::prefetch::Fetched;
use crate::prefetch::handle::SiteHandle;
use crate::prefetch::redirects::{Location, Unread, follow};

/// No page is warmed on this worker meanwhile, so a file that trickles in is given up.
const TIMEOUT: Duration = Duration::from_secs(120);

pub async fn get(
    site: &SiteHandle,
    hosts: &Hosts,
    file: Location,
    limit: usize,
) -> Result<(Fetched, Location), Unread> {
    let read = |at| async move { read_in_turn(site, at, limit).await.unwrap_or_default() };
    follow(&hosts.site, file, |_, url| hosts.file(url), read).await
}

async fn read_in_turn(site: &SiteHandle, at: Location, limit: usize) -> Option<Fetched> {
    let target = at.target.clone();
    let turn = site.ask(|site| site.warming.ask_for_turn(target)).await?;
    let (lease, fetcher) = (Arc::new(turn.await.ok()?), site.fetcher()?);
    let (began, afresh) = (Instant::now(), true);
    let purpose = Purpose::Read { limit, afresh };
    let fetched = timeout(
        TIMEOUT,
        fetcher.fetch(at.target, at.variant, lease, purpose),
    )
    .await;
    let spent = began.elapsed();
    site.ask(move |site| site.end_read(spent)).await?;
    fetched.ok()
}
