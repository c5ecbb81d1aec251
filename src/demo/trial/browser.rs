//! A simulated visitor's browser: its own connections, headers and cache of assets.

use std::collections::HashSet;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::ensure;
use futures_util::{StreamExt, stream};
use http::{StatusCode, header};

use super::{AssetKind, Click, Content, HOST};

/// What browsers open to one host over HTTP/1.1.
const CONNECTIONS: usize = 6;
const TIMEOUT: Duration = Duration::from_secs(30);

pub struct Browser<'a> {
    client: reqwest::Client,
    proxy: SocketAddr,
    content: &'a dyn Content,
    /// A visit is far shorter than the origin's `max-age`, so nothing here expires.
    cached: HashSet<&'a str>,
    page: Option<&'a str>,
}

pub struct Load {
    pub html: Duration,
    pub with_assets: Duration,
    pub responses: usize,
    pub faults: Vec<String>,
}

impl<'a> Browser<'a> {
    pub fn new(
        proxy: SocketAddr,
        number: usize,
        content: &'a dyn Content,
    ) -> reqwest::Result<Self> {
        // All share one address, so the agent is what tells visitors apart.
        let agent = format!("Mozilla/5.0 (X11; Linux x86_64) Firefox/140.0 Simulated/{number}");
        let client = reqwest::Client::builder()
            .user_agent(agent)
            .no_proxy()
            .redirect(reqwest::redirect::Policy::none())
            .timeout(TIMEOUT)
            .build()?;
        Ok(Self {
            client,
            proxy,
            content,
            cached: HashSet::new(),
            page: None,
        })
    }

    pub async fn load(&mut self, click: &'a Click) -> Load {
        let start = Instant::now();
        let referrer = self.page.replace(&click.page);
        let mut outcomes = vec![self.fetch(&click.page, None, referrer).await];
        let html = start.elapsed();
        for round in &click.assets {
            let mut new: Vec<_> = round.iter().collect();
            new.retain(|asset| self.cached.insert(&asset.target));
            let mut fetches = Vec::new();
            for asset in new {
                fetches.push(self.fetch(&asset.target, Some(asset.kind), Some(&asset.referrer)));
            }
            let fetched = stream::iter(fetches).buffer_unordered(CONNECTIONS);
            outcomes.extend(fetched.collect::<Vec<_>>().await);
        }
        Load {
            html,
            with_assets: start.elapsed(),
            responses: outcomes.len(),
            faults: outcomes.into_iter().filter_map(Result::err).collect(),
        }
    }

    /// Fetches a page (no `kind`) or an asset, and compares it with what the origin holds.
    async fn fetch(
        &self,
        target: &str,
        kind: Option<AssetKind>,
        referrer: Option<&str>,
    ) -> Result<(), String> {
        let (destination, mode, accept) = match kind {
            None => ("document", "navigate", "text/html,*/*;q=0.8"),
            Some(AssetKind::Style) => ("style", "no-cors", "text/css,*/*;q=0.1"),
            Some(AssetKind::Script) => ("script", "no-cors", "*/*"),
            Some(AssetKind::Image) => ("image", "no-cors", "image/*,*/*;q=0.8"),
        };
        let mut request = self
            .client
            .get(format!("http://{}{target}", self.proxy))
            .header(header::HOST, HOST)
            .header(header::ACCEPT, accept)
            .header("sec-fetch-dest", destination)
            .header("sec-fetch-mode", mode);
        if let Some(referrer) = referrer {
            request = request.header(header::REFERER, format!("http://{HOST}{referrer}"));
        }
        self.compare(target, request)
            .await
            .map_err(|error| format!("{target}: {error:#}"))
    }

    async fn compare(&self, target: &str, request: reqwest::RequestBuilder) -> anyhow::Result<()> {
        let response = request.send().await?;
        let status = response.status();
        let body = response.bytes().await?;
        match self.content.document(target) {
            Some(expected) => {
                ensure!(status == StatusCode::OK, "status {status}");
                ensure!(body == expected.body, "the body differs from the origin's");
            }
            None => ensure!(status == StatusCode::NOT_FOUND, "status {status}, not 404"),
        }
        Ok(())
    }
}
