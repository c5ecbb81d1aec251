//! Simulated visitors who arrive at random, and what they see.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::ops::Range;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use futures_util::future::try_join_all;
use tokio::time::{Instant, sleep_until};

use super::backend::{self, ANY_PORT, Backend, Counts, Shape};
use super::site::{Site, path};
use crate::common::Proxy;

pub const NO_PREFETCHING: &str = "prefetch: { enabled: false }";
const HOST: &str = "simulated.test";
/// A visitor gives up after this long.
const TIMEOUT: Duration = Duration::from_secs(10);
/// The seconds for which a visitor reads a page before clicking.
const READING: Range<f64> = 1.0..3.0;
/// Lets every side start before any is measured.
const LEAD: Duration = Duration::from_secs(2);

/// A period with `rate` page views a second, which ends `until` seconds after the start.
#[derive(Clone, Copy)]
pub struct Phase {
    pub rate: f64,
    pub until: f64,
}

#[derive(Clone, Copy)]
pub struct View {
    /// In seconds after the start.
    pub at: f64,
    pub visitor: usize,
    pub page: u64,
    pub referrer: Option<u64>,
}

pub struct Sample {
    pub view: View,
    pub milliseconds: f64,
    /// The port of the backend that made the page; `None` if the right page did not arrive.
    pub backend: Option<u16>,
    fault: Option<anyhow::Error>,
}

/// Plans views as a Poisson process. Each is a click by a visitor who has finished reading or, if
/// there is none, a new visitor's first page. `clicks` holds the probability of each link, and the
/// remaining probability ends the visit.
pub fn plan(site: Site, phases: &[Phase], clicks: &[f64], seed: u64) -> Vec<View> {
    let mut random = fastrand::Rng::with_seed(seed);
    let (mut views, mut reading, mut at) = (Vec::new(), VecDeque::<View>::new(), 0.0);
    while let Some(phase) = phases.iter().find(|phase| at < phase.until) {
        at -= (1.0 - random.f64()).ln() / phase.rate;
        if at >= phase.until {
            at = phase.until;
            continue;
        }
        reading.retain(|click| at - click.at < READING.end);
        let click = reading.pop_front_if(|click| at - click.at >= READING.start);
        let mut view = click.unwrap_or_else(|| View {
            at,
            visitor: views.len(),
            page: site.pick(&mut random),
            referrer: None,
        });
        view.at = at;
        views.push(view);
        let mut luck = random.f64();
        let link = clicks.iter().position(|chance| {
            luck -= chance;
            luck < 0.0
        });
        reading.extend(link.map(|link| View {
            page: site.links(view.page)[link],
            referrer: Some(view.page),
            ..view
        }));
    }
    views
}

#[derive(Clone)]
pub struct Visitors {
    client: reqwest::Client,
    proxy: SocketAddr,
    site: Site,
    pub start: Instant,
}

impl Visitors {
    pub fn new(proxy: &Proxy, site: Site) -> anyhow::Result<Self> {
        let client = reqwest::Client::builder().no_proxy().timeout(TIMEOUT);
        Ok(Self {
            client: client.build()?,
            proxy: proxy.address,
            site,
            start: Instant::now() + LEAD,
        })
    }

    /// Makes each request at its time, however slow the earlier ones are.
    pub async fn play(&self, views: &[View]) -> anyhow::Result<Vec<Sample>> {
        let tasks = views.iter().map(|&view| {
            let visitors = self.clone();
            tokio::spawn(async move { visitors.view(view).await })
        });
        Ok(try_join_all(tasks).await?)
    }

    pub async fn view(&self, view: View) -> Sample {
        sleep_until(self.start + Duration::from_secs_f64(view.at)).await;
        let sent = Instant::now();
        let fetched = self.fetch(view).await;
        Sample {
            view,
            milliseconds: sent.elapsed().as_secs_f64() * 1000.0,
            backend: fetched.as_ref().ok().copied(),
            fault: fetched.err(),
        }
    }

    async fn fetch(&self, view: View) -> anyhow::Result<u16> {
        let agent = format!("Mozilla/5.0 (X11; Linux) Firefox/140.{}", view.visitor);
        let mut request = (self.client)
            .get(format!("http://{}{}", self.proxy, path(view.page)))
            .header("host", HOST)
            .header("user-agent", agent)
            .header("sec-fetch-dest", "document");
        if let Some(page) = view.referrer {
            request = request.header("referer", format!("http://{HOST}{}", path(page)));
        }
        let response = request.send().await?.error_for_status()?;
        let name = response.headers().get(backend::NAME);
        let port = name.context("no backend is named")?.to_str()?.parse()?;
        let body = response.bytes().await?;
        ensure!(body == self.site.html(view.page), "the wrong page arrived");
        Ok(port)
    }
}

/// Plays `views` through Foresail to one backend whose workers it is not told. `cache` has keys of
/// the top-level `cache`, and `settings` keys of the site.
pub async fn through_foresail(
    shape: Shape,
    cache: &str,
    settings: &str,
    views: &[View],
) -> anyhow::Result<(Vec<Sample>, Counts)> {
    let backend = Backend::start(ANY_PORT, shape).await?;
    let site = format!("backends: 'http://{}'", backend.address);
    let yaml = format!("cache: {{ {cache} }}\nsites: [{{ {site}, {settings} }}]");
    let proxy = Proxy::configured(&yaml).await?;
    let samples = Visitors::new(&proxy, shape.site)?.play(views).await?;
    check(&samples).context(yaml)?;
    Ok((samples, backend.counts()))
}

pub fn check(samples: &[Sample]) -> anyhow::Result<()> {
    match samples.iter().find_map(|sample| sample.fault.as_ref()) {
        Some(first) => bail!("{} requests failed; the first: {first:#}", failed(samples)),
        None => Ok(()),
    }
}

pub fn failed(samples: &[Sample]) -> usize {
    samples.iter().filter(|s| s.backend.is_none()).count()
}

/// The response times of the views that began within `seconds`, shortest first.
pub struct Times(Vec<f64>);

impl Times {
    pub fn of(samples: &[Sample], seconds: impl std::ops::RangeBounds<f64>) -> Self {
        let within = samples.iter().filter(|s| seconds.contains(&s.view.at));
        let mut times: Vec<f64> = within.map(|sample| sample.milliseconds).collect();
        times.sort_by(f64::total_cmp);
        Self(times)
    }

    pub fn mean(&self) -> f64 {
        self.0.iter().sum::<f64>() / self.0.len() as f64
    }

    /// By nearest rank.
    pub fn percentile(&self, percent: usize) -> f64 {
        let rank = (self.0.len() * percent).div_ceil(100).max(1);
        self.0.get(rank - 1).copied().unwrap_or(f64::NAN)
    }
}
