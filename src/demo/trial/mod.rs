//! One side of a comparison: a slow origin, and simulated visitors who reach it through a proxy.
//! Everything is measured at those two ends, so nothing rests on what the proxy says of itself.
//! The benchmarks use this module too.

mod browser;
mod figures;
mod origin;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use bytes::Bytes;
use futures_util::future::try_join_all;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, sleep_until};
use tokio_util::sync::CancellationToken;

use browser::Browser;
pub use figures::{Figures, table};
use origin::Origin;
pub use origin::Shape;

/// Simulated visitors ask for this host, and the origin counts no other. A person who clicks
/// around meanwhile asks for another, and so neither warms their copies nor enters their figures.
const HOST: &str = "simulated.test";

/// What the origin serves, and what visitors therefore expect.
pub trait Content: Send + Sync {
    /// `target` is a path and any query, as a request spells them.
    fn document(&self, target: &str) -> Option<Document>;
}

#[derive(Clone)]
pub struct Document {
    pub content_type: &'static str,
    pub body: Bytes,
    /// Whether it stands for an action, such as signing out: never cacheable, never to be prefetched.
    pub action: bool,
}

impl Document {
    pub fn is_page(&self) -> bool {
        self.content_type.starts_with("text/html")
    }
}

pub type Visit = Vec<Click>;

pub struct Click {
    /// The time since the trial began. A visitor whose last page is still loading clicks when it is
    /// done.
    pub at: Duration,
    pub page: String,
    /// The assets in the order that a browser discovers them: first the page's, then their imports.
    pub assets: Vec<Vec<Asset>>,
}

#[derive(Clone)]
pub struct Asset {
    pub target: String,
    pub kind: AssetKind,
    /// The page or stylesheet that names it.
    pub referrer: String,
}

#[derive(Clone, Copy)]
pub enum AssetKind {
    Style,
    Script,
    Image,
}

pub struct Trial {
    content: Arc<dyn Content>,
    shape: Shape,
    origin: Origin,
    seen: Mutex<Figures>,
}

impl Trial {
    /// Starts the origin, which serves until the trial is dropped.
    pub async fn start(content: Arc<dyn Content>, shape: Shape) -> anyhow::Result<Self> {
        let origin = Origin::start(&content, shape)
            .await
            .context("cannot start the origin on a loopback port")?;
        Ok(Self {
            content,
            shape,
            origin,
            seen: Mutex::default(),
        })
    }

    pub fn backends(&self) -> &[SocketAddr] {
        &self.origin.backends
    }

    /// Plays the visits through `proxy`. After `stop`, pages that are loading finish and no more begin.
    pub async fn play(
        &self,
        proxy: SocketAddr,
        visits: &[Visit],
        stop: &CancellationToken,
    ) -> anyhow::Result<()> {
        let start = Instant::now();
        let visitors = visits.iter().enumerate();
        try_join_all(visitors.map(|(number, visit)| self.visit(proxy, number, visit, start, stop)))
            .await?;
        // The prefetches that the last clicks started are origin load too, so wait for a page and
        // its assets.
        sleep(self.shape.page_delay + self.shape.asset_delay).await;
        Ok(())
    }

    async fn visit(
        &self,
        proxy: SocketAddr,
        number: usize,
        visit: &Visit,
        start: Instant,
        stop: &CancellationToken,
    ) -> anyhow::Result<()> {
        let mut browser = Browser::new(proxy, number, &*self.content)?;
        for click in visit {
            let due = sleep_until(start + click.at);
            if stop.run_until_cancelled(due).await.is_none() {
                break;
            }
            let load = browser.load(click).await;
            let mut seen = self.seen.lock();
            seen.page_times.push(load.with_assets);
            seen.slow_pages += usize::from(load.html > self.shape.page_delay / 2);
            seen.responses += load.responses;
            seen.faults.extend(load.faults);
        }
        Ok(())
    }

    /// The figures so far.
    pub fn figures(&self) -> Figures {
        Figures {
            origin: self.origin.counts(),
            ..self.seen.lock().clone()
        }
    }
}
