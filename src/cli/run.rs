//! `foresail run`: serve until Ctrl-C, SIGTERM or an upgrade.

use std::net::SocketAddr;
use std::num::NonZeroU32;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Context;
use sd_notify::NotifyState;
use serde_json::{Value, json};

use crate::config::{
    Backend, Config, NO_STATE_DIR, Warm, block_yaml, parse_address, parse_duration,
};
use crate::server::{self, ControlSignals, Inheritance};

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("source").required(true).args(["origin", "config"]))]
pub struct Args {
    /// A backend of the site, such as http://127.0.0.1:3000; repeat it for several
    #[arg(long, value_name = "URL")]
    origin: Vec<Backend>,
    /// A YAML file, instead of the other options
    #[arg(short, long, value_name = "FILE", conflicts_with_all = ["listen", "admin", "default_ttl", "warm", "stale", "workers", "print_config"])]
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
    /// How many requests each backend can serve at once [default: estimated]
    #[arg(long, value_name = "N")]
    workers: Option<NonZeroU32>,
    /// Print the YAML file that equals the other options, and exit
    #[arg(long)]
    print_config: bool,
}

impl Args {
    pub fn run(self) -> anyhow::Result<()> {
        let (inheritance, signals) = (Inheritance::from_systemd()?, ControlSignals::listen()?);
        let config = match &self.config {
            Some(file) => Config::load(file)?,
            None => Config::from_flags(&self.yaml())?,
        };
        if self.print_config {
            return super::print(self.yaml());
        } else if config.state_dir.is_none() {
            log::warn!("{NO_STATE_DIR}");
        }
        config.carry_state_over()?;
        super::block_on(config.threads, serve(config, signals, inheritance))
    }

    /// The file that the flags stand for: one site, for any host.
    fn yaml(&self) -> String {
        let time =
            |time: Option<Duration>| time.map(|time| humantime::format_duration(time).to_string());
        let backend = |backend: &Backend| match self.workers {
            Some(workers) => json!({ "url": backend.name(), "workers": workers }),
            None => json!(backend.name()),
        };
        let mut file = json!({
            "listen": self.listen,
            "admin": { "listen": self.admin },
            "sites": [{
                "backends": self.origin.iter().map(backend).collect::<Value>(),
                "cache": {
                    "default_ttl": time(self.default_ttl),
                    "stale_while_revalidate": time(self.stale),
                    "stale_if_error": time(self.stale),
                },
                "warm": { "enabled": self.warm.map(|_| true), "workers": self.warm },
            }],
        });
        drop_unset(&mut file);
        block_yaml(&file)
    }
}

/// Removes the keys without a value, and then the sections without a key.
fn drop_unset(value: &mut Value) {
    match value {
        Value::Array(items) => items.iter_mut().for_each(drop_unset),
        Value::Object(keys) => keys.retain(|_, value| {
            drop_unset(value);
            !value.is_null() && *value != json!({})
        }),
        _ => {}
    }
}

/// Does nothing unless systemd has asked for notices.
fn notify(states: &[NotifyState]) {
    if let Err(error) = sd_notify::notify(states) {
        log::warn!("cannot notify systemd: {error}");
    }
}

async fn serve(
    config: Config,
    signals: ControlSignals,
    inheritance: Inheritance,
) -> anyhow::Result<()> {
    let stop = server::stop_signal();
    let schemes: Vec<&str> = config
        .listen
        .iter()
        .map(|l| if l.is_https() { "https" } else { "http" })
        .collect();
    let inheritance = inheritance.or_from_predecessor().await;
    let inheritance = inheritance.context("cannot take over from the old process")?;
    let mut running = server::start(config, inheritance).await?;
    running.obey(signals);
    for (scheme, address) in schemes.iter().zip(&running.listen) {
        log::info!("listening on {scheme}://{address}");
    }
    log::info!("admin on http://{}", running.admin);
    notify(&[NotifyState::Ready]);
    tokio::select! {
        stop = stop => {
            stop?;
            notify(&[NotifyState::Stopping]);
        }
        id = running.upgraded() => {
            notify(&[NotifyState::MainPid(id)]);
            log::info!("process {id} has taken over");
        }
    }
    let again = server::stop_signal();
    log::info!("finishing the requests in flight; signal again to stop at once");
    tokio::select! {
        () = running.shutdown() => Ok(()),
        again = again => Ok(again?),
    }
}
