//! `foresail run`: serve until Ctrl-C or SIGTERM.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use crate::config::{Backend, Config, NO_STATE_DIR, Site, Warm, parse_address, parse_duration};
use crate::server::{self, ControlSignals};

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("source").required(true).args(["origin", "config"]))]
pub struct Args {
    /// A backend of the site, such as http://127.0.0.1:3000; repeat it for several
    #[arg(long, value_name = "URL")]
    origin: Vec<Backend>,
    /// A YAML file, instead of the other options
    #[arg(short, long, value_name = "FILE", conflicts_with_all = ["listen", "admin", "default_ttl", "warm", "stale"])]
    config: Option<PathBuf>,
    /// Where visitors connect [default: 127.0.0.1:8080]
    #[arg(long, value_name = "ADDR", value_parser = parse_address)]
    listen: Option<SocketAddr>,
    /// Where metrics and health are served [default: 127.0.0.1:9780]
    #[arg(long, value_name = "ADDR", value_parser = parse_address)]
    admin: Option<SocketAddr>,
    /// The lifetime of responses to which the origin gives none, such as 5m
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    default_ttl: Option<Duration>,
    /// Keep the whole site in the cache, with this much of one origin worker's time [default: 0.25]
    #[arg(long, value_name = "WORKERS", value_parser = Warm::parse_workers)]
    warm: Option<Option<f64>>,
    /// How long after expiry a copy may be served while it is renewed or the origin fails, such as 1d
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    stale: Option<Duration>,
}

impl Args {
    pub fn run(self) -> anyhow::Result<()> {
        let signals = ControlSignals::listen()?;
        let config = match &self.config {
            Some(file) => Config::load(file)?,
            None => Config::for_site(self.site(), self.listen, self.admin)?,
        };
        if config.state_dir.is_none() {
            log::warn!("{NO_STATE_DIR}");
        }
        super::block_on(config.threads, serve(config, signals))
    }

    /// One site for any host.
    fn site(&self) -> Site {
        let mut site = Site {
            backends: self.origin.clone(),
            ..Site::default()
        };
        site.cache.default_ttl = self.default_ttl;
        site.cache.allow_stale(self.stale);
        site.warm.enabled = self.warm.is_some();
        site.warm.workers = self.warm.flatten().unwrap_or(site.warm.workers);
        site
    }
}

async fn serve(config: Config, signals: ControlSignals) -> anyhow::Result<()> {
    let stop = server::stop_signal();
    let schemes: Vec<&str> = config
        .listen
        .iter()
        .map(|l| if l.tls.is_empty() { "http" } else { "https" })
        .collect();
    let mut running = server::start(config).await?;
    running.obey(signals);
    for (scheme, address) in schemes.iter().zip(&running.listen) {
        log::info!("listening on {scheme}://{address}");
    }
    log::info!("admin on http://{}", running.admin);
    stop.await?;
    let again = server::stop_signal();
    log::info!("finishing the requests in flight; signal again to stop at once");
    tokio::select! {
        () = running.shutdown() => Ok(()),
        again = again => Ok(again?),
    }
}
