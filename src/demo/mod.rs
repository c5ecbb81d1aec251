//! The demo: a slow sample site behind Foresail and behind a plain cache, with the same
//! simulated visitors on both.

mod progress;
mod site;
#[cfg(test)]
mod tests;
pub mod trial;
mod visits;

use std::io::{IsTerminal, stdout};
use std::net::{Ipv4Addr, SocketAddr};
use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use tokio_util::sync::CancellationToken;

use crate::config::{Backend, Config, Listener, Site};
use crate::server::{self, Running};
use site::Guide;
use trial::{Content, Shape, Trial};

const DEFAULT_DURATION: Duration = Duration::from_secs(30);
const ORIGIN: Shape = Shape {
    backends: 3,
    workers: NonZeroU32::new(8),
    page_delay: Duration::from_millis(400),
    asset_delay: Duration::from_millis(100),
};

/// A proxy with an origin of its own, so that the sides do not disturb each other.
struct Side {
    trial: Trial,
    proxy: Running,
    address: SocketAddr,
}

impl Side {
    async fn start(content: Arc<dyn Content>, prefetch: bool) -> anyhow::Result<Self> {
        let trial = Trial::start(content, ORIGIN).await?;
        let mut site = Site {
            name: "demo".to_owned(),
            ..Site::default()
        };
        site.prefetch.enabled = prefetch;
        // Cookies ignore ports: one left by another local server would make every click personal.
        site.cache.ignore_cookies = vec!["*".to_owned()];
        for address in trial.backends() {
            site.backends.push(Backend {
                workers: ORIGIN.workers,
                ..Backend::new(format!("http://{address}").parse()?)
            });
        }
        let free_port = std::net::SocketAddr::from((Ipv4Addr::LOCALHOST, 0));
        let mut config = Config {
            listen: vec![Listener::from(free_port)],
            sites: vec![site],
            // The simulated visitors share this address, which calls for no advice.
            trusted_proxies: vec![free_port.ip().into()],
            ..Config::default()
        };
        config.admin.listen = free_port;
        let proxy = server::start(config, Default::default()).await?;
        let address = *proxy.listen.first().context("the proxy has no address")?;
        Ok(Self {
            trial,
            proxy,
            address,
        })
    }
}

/// Writes a result to standard output.
type Print = fn(String) -> anyhow::Result<()>;

/// Without a `duration`, and on a terminal, it keeps serving after the report until Ctrl-C.
pub async fn run(duration: Option<Duration>, print: Print) -> anyhow::Result<()> {
    let stop = CancellationToken::new();
    let on_signal = stop.clone().drop_guard();
    let signal = server::stop_signal();
    tokio::spawn(async move {
        if let Err(error) = signal.await {
            log::error!("cannot listen for Ctrl-C: {error}");
        }
        drop(on_signal);
    });

    let guide: Arc<dyn Content> = Arc::new(Guide::new());
    let plain = Side::start(Arc::clone(&guide), false).await?;
    let foresail = Side::start(guide, true).await?;
    let outcome = compare(&plain, &foresail, duration, &stop, print).await;
    tokio::join!(plain.proxy.shutdown(), foresail.proxy.shutdown());
    outcome
}

async fn compare(
    plain: &Side,
    foresail: &Side,
    duration: Option<Duration>,
    stop: &CancellationToken,
    print: Print,
) -> anyhow::Result<()> {
    let addresses = format!(
        "  Foresail      http://{}/\n  Plain cache   http://{}/\n  Status page   http://{}/\n",
        foresail.address, plain.address, foresail.proxy.admin
    );
    print(format!(
        "A sample site that takes {} ms for a page, on {} backends. Open it in a browser:\n\n{addresses}",
        ORIGIN.page_delay.as_millis(),
        ORIGIN.backends,
    ))?;

    let length = duration.unwrap_or(DEFAULT_DURATION);
    let visits = visits::plan(length);
    let played = async {
        tokio::try_join!(
            plain.trial.play(plain.address, &visits, stop),
            foresail.trial.play(foresail.address, &visits, stop),
        )
    };
    progress::show(played, length, &plain.trial, &foresail.trial).await?;

    let (without, with) = (plain.trial.figures(), foresail.trial.figures());
    let extent = if stop.is_cancelled() {
        "until stopped".to_owned()
    } else {
        format!("for {}", humantime::format_duration(length))
    };
    print(format!(
        "The same simulated visitors on both sides, from a cold start, {extent}:\n\n{}\n\
         Sign-out and cart links prefetched: {}\n\
         Foresail removed {} of the plain cache's page waits, at {} its origin load.",
        trial::table(&[("Plain cache", &without), ("Foresail", &with)]),
        with.origin.actions_prefetched,
        with.waits_removed(&without),
        with.origin_load(&without),
    ))?;
    without.check().context("through the plain cache")?;
    with.check().context("through Foresail")?;

    if duration.is_none() && stdout().is_terminal() && !stop.is_cancelled() {
        eprintln!("\nStill serving, so click through both. Ctrl-C ends the demo.\n\n{addresses}");
        stop.cancelled().await;
    }
    Ok(())
}
