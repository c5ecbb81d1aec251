//! Decides when each host's certificate is ordered, and puts it into use.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use anyhow::Context;
use tokio::sync::watch;

use super::Issued;
use super::certificate::Certificate;
use super::order::order;
use super::storage::Storage;
use crate::config::{Acme, Challenge, Config, printable};
use crate::metrics::Metrics;

/// Each failure makes the wait five times as long. That keeps within Let's Encrypt's five failures an hour.
const FIRST_RETRY: Duration = Duration::from_secs(10);
const RETRY_GROWTH: u32 = 5;
const LONGEST_RETRY: Duration = Duration::from_hours(3);
/// The wall clock is read this often, since it may jump or the machine may sleep.
const LONGEST_SLEEP: Duration = Duration::from_secs(60);

/// The part of a configuration that the renewer follows.
#[derive(Clone, PartialEq)]
pub struct Wanted {
    settings: Acme,
    hosts: Vec<String>,
    challenges: Vec<Challenge>,
    storage: Storage,
}

impl Wanted {
    /// The listeners and `state_dir` are those that the process `started` with.
    pub fn of(config: &Config, started: &Config) -> Option<Self> {
        let state_dir = started
            .state_dir
            .as_ref()
            .filter(|_| started.uses_acme() && config.uses_acme())?;
        Some(Self {
            settings: config.acme.clone(),
            hosts: config.acme_hosts(),
            challenges: config.acme_challenges(),
            storage: Storage::new(state_dir, &config.acme.directory),
        })
    }
}

struct Host {
    name: String,
    expires: Option<SystemTime>,
    next_order: SystemTime,
    failures: u32,
    /// Chooses the challenge. It moves on at each failure, and so rests on the one that works.
    turn: usize,
}

pub struct Renewer {
    issued: Arc<Issued>,
    metrics: Arc<Metrics>,
    wanted: Wanted,
    hosts: Vec<Host>,
}

impl Renewer {
    /// Puts the saved certificates into use.
    pub fn new(wanted: Wanted, issued: Arc<Issued>, metrics: Arc<Metrics>) -> Self {
        let mut renewer = Self {
            issued,
            metrics,
            wanted: wanted.clone(),
            hosts: Vec::new(),
        };
        renewer.follow(wanted);
        renewer
    }

    /// Runs until the sender of `changes` is dropped.
    pub async fn run(mut self, mut changes: watch::Receiver<Wanted>) {
        loop {
            self.publish();
            let next = (self.hosts.iter().enumerate()).min_by_key(|(_, host)| host.next_order);
            let wait = next.map_or(Duration::MAX, |(_, host)| {
                host.next_order
                    .duration_since(SystemTime::now())
                    .unwrap_or_default()
            });
            let Some((index, host)) = next.filter(|_| wait.is_zero()) else {
                match tokio::time::timeout(wait.min(LONGEST_SLEEP), changes.changed()).await {
                    Ok(Ok(())) => self.follow(changes.borrow_and_update().clone()),
                    Ok(Err(_)) => return,
                    Err(_) => {}
                }
                continue;
            };
            // An order under the old settings may be waiting for an authority that never answers.
            let mut later = changes.clone();
            let obtained = tokio::select! {
                obtained = self.obtain(host) => Some(obtained),
                Ok(()) = async { later.wait_for(|wanted| *wanted != self.wanted).await.map(drop) } => None,
            };
            match obtained {
                Some(obtained) => self.conclude(index, obtained),
                None => self.follow(changes.borrow_and_update().clone()),
            }
        }
    }

    /// Takes in a configuration. A host that has failed is tried again at once, since the cause may have been mended.
    fn follow(&mut self, wanted: Wanted) {
        let has_same_authority = self.wanted.storage == wanted.storage;
        let mut known = std::mem::take(&mut self.hosts);
        self.wanted = wanted;
        for name in self.wanted.hosts.clone() {
            let place = known.iter().position(|host| host.name == name);
            let old = place.map(|place| known.swap_remove(place));
            let mut host = old.unwrap_or(Host {
                name,
                expires: None,
                next_order: SystemTime::now(),
                failures: 0,
                turn: 0,
            });
            if host.failures > 0 || !has_same_authority {
                host.next_order = SystemTime::now();
            }
            let saved = self
                .saved(&host.name)
                .inspect_err(|error| log::warn!("{error:#}"));
            let held = self
                .issued
                .by_host
                .read()
                .get(&host.name)
                .map(|held| held.pem.clone());
            match (saved.ok().flatten(), held) {
                (Some(saved), _) if !has_same_authority || Some(saved.expires) > host.expires => {
                    self.install(&mut host, saved)
                }
                (None, Some(held)) if has_same_authority => self.save(&host.name, &held),
                _ => {}
            }
            self.hosts.push(host);
        }
        for gone in known {
            self.issued.by_host.write().remove(&gone.name);
            drop(
                self.metrics
                    .certificate_days
                    .remove_label_values(&[&gone.name]),
            );
            drop(
                self.metrics
                    .certificate_failing
                    .remove_label_values(&[&gone.name]),
            );
        }
        self.publish();
    }

    fn saved(&self, host: &str) -> anyhow::Result<Option<Certificate>> {
        let (storage, name) = (&self.wanted.storage, file_name(host));
        let saved = storage
            .read(&name)?
            .map(|pem| Certificate::read(&pem, host));
        saved
            .transpose()
            .with_context(|| format!("{} will be replaced", storage.path(&name).display()))
    }

    fn install(&self, host: &mut Host, certificate: Certificate) {
        (host.expires, host.next_order, host.failures) =
            (Some(certificate.expires), certificate.due, 0);
        self.issued
            .by_host
            .write()
            .replace(host.name.clone(), certificate);
    }

    fn conclude(&mut self, index: usize, obtained: anyhow::Result<Certificate>) {
        let mut host = self.hosts.remove(index);
        match obtained {
            Ok(certificate) => {
                log::info!("{} has a new certificate", host.name);
                self.install(&mut host, certificate);
            }
            Err(error) => {
                let wait = retry_after(host.failures);
                (host.failures, host.turn, host.next_order) =
                    (host.failures + 1, host.turn + 1, SystemTime::now() + wait);
                let kept = match host.expires {
                    Some(expires) if expires > SystemTime::now() => "; the old one stays in use",
                    Some(_) => "; the old one has expired",
                    None => "",
                };
                let (cause, wait) = (format!("{error:#}"), humantime::format_duration(wait));
                log::warn!(
                    "cannot get a certificate for {}, and will try again in {wait}{kept}: {}",
                    host.name,
                    printable(&cause)
                );
            }
        }
        self.hosts.insert(index, host);
    }

    async fn obtain(&self, host: &Host) -> anyhow::Result<Certificate> {
        let Wanted {
            settings,
            challenges,
            storage,
            ..
        } = &self.wanted;
        let kind = challenges[host.turn % challenges.len()];
        let pem = order(settings, storage, &host.name, kind, &self.issued.challenges).await?;
        let certificate = Certificate::read(pem.as_bytes(), &host.name)
            .context("the authority's certificate is of no use")?;
        // Were this machine's clock far ahead, each new certificate would be replaced at once, for ever.
        anyhow::ensure!(
            certificate.due > SystemTime::now(),
            "the new certificate is already near its end; check this machine's clock"
        );
        self.save(&host.name, pem.as_bytes());
        Ok(certificate)
    }

    fn save(&self, host: &str, pem: &[u8]) {
        if let Err(error) = self.wanted.storage.write(&file_name(host), pem) {
            log::warn!("the certificate for {host} will be lost at a restart: {error:#}");
        }
    }

    fn publish(&self) {
        for host in &self.hosts {
            let left = host
                .expires
                .and_then(|expires| expires.duration_since(SystemTime::now()).ok());
            let days = left
                .unwrap_or_default()
                .div_duration_f64(Duration::from_hours(24));
            self.metrics
                .certificate_days
                .with_label_values(&[&host.name])
                .set(days);
            self.metrics
                .certificate_failing
                .with_label_values(&[&host.name])
                .set((host.failures > 0).into());
        }
    }
}

fn file_name(host: &str) -> String {
    format!("{host}.pem")
}

fn retry_after(earlier_failures: u32) -> Duration {
    FIRST_RETRY
        .saturating_mul(RETRY_GROWTH.saturating_pow(earlier_failures))
        .min(LONGEST_RETRY)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_sixth_attempt_comes_after_the_first_hour_and_no_wait_is_longer_than_three() {
        assert!((0..5).map(retry_after).sum::<Duration>() > Duration::from_hours(1));
        assert_eq!(
            [0, 1, 1000].map(|failures| retry_after(failures).as_secs()),
            [10, 50, 10_800]
        );
    }
}
