//! All the sites, and choosing one by host or by name.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use super::running::Site;
use crate::config;
use crate::metrics::Metrics;
use crate::observation::Variant;
use crate::prefetch::SiteParts;
use crate::target::host_name;

pub struct Sites(Vec<Arc<Site>>);

impl Sites {
    pub fn new(
        configs: &[config::Site],
        metrics: &Metrics,
        old: Option<&Self>,
    ) -> Result<Self, config::Error> {
        let site = |config: &config::Site| {
            Site::new(config, metrics, old.and_then(|old| old.named(&config.name))).map(Arc::new)
        };
        configs.iter().map(site).collect::<Result<_, _>>().map(Self)
    }

    /// Forgets the backends that `successors` no longer have.
    pub fn retire(&self, successors: &Self, metrics: &Metrics) {
        for site in &self.0 {
            let kept = successors
                .named(&site.name)
                .map_or(&[][..], |site| &site.config.backends);
            for gone in site
                .config
                .backends
                .iter()
                .filter(|old| kept.iter().all(|new| new.url != old.url))
            {
                metrics.forget_backend(&site.name, &gone.name());
            }
        }
    }

    /// `listeners` are the bound addresses, each with whether it has TLS.
    pub fn for_learner(&self, listeners: &[(SocketAddr, bool)]) -> Vec<SiteParts> {
        let parts = |site: &Arc<Site>| SiteParts {
            id: site.id,
            config: Arc::clone(&site.config),
            pool: Arc::clone(&site.pool),
            entrance: entrance(&site.config, listeners),
        };
        self.0.iter().map(parts).collect()
    }

    pub fn get(&self, id: usize) -> Option<&Arc<Site>> {
        self.0.iter().find(|site| site.id == id)
    }

    pub fn named(&self, name: &str) -> Option<&Arc<Site>> {
        self.0.iter().find(|site| *site.name == *name)
    }

    /// The sites that an operator means by a name, else by a host, else all.
    pub fn matching(
        &self,
        name: Option<&str>,
        host: Option<&str>,
    ) -> Result<Vec<Arc<Site>>, String> {
        let site = match (name, host) {
            (Some(name), _) => self
                .named(name)
                .ok_or_else(|| format!("no site is named {name:?}")),
            (None, Some(host)) => self
                .choose(host_name(host))
                .ok_or_else(|| format!("no site has the host {host:?}")),
            (None, None) => return Ok(self.0.clone()),
        };
        Ok(vec![Arc::clone(site?)])
    }

    /// The one site that an operator means by a name or a host.
    pub fn only(&self, name: Option<&str>, host: Option<&str>) -> Result<Arc<Site>, String> {
        match self.matching(name, host)?.as_slice() {
            [site] => Ok(Arc::clone(site)),
            _ => Err("there are several sites; give a whole URL, or name the site".into()),
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = &Arc<Site>> {
        self.0.iter()
    }

    /// An exact name wins over the longest wildcard, and that over the site without hosts.
    pub fn choose(&self, name: &str) -> Option<&Arc<Site>> {
        let name = name.strip_suffix('.').unwrap_or(name);
        let fits = (self.0.iter()).filter_map(|site| Some((site.config.fit(name)?, site)));
        fits.max_by_key(|(fit, _)| *fit).map(|(_, site)| site)
    }
}

/// The scheme and host that visitors are likely to use: the site's first name, or else a listener's.
fn entrance(site: &config::Site, listeners: &[(SocketAddr, bool)]) -> Variant {
    let listener = listeners.iter().find(|(_, tls)| *tls).or(listeners.first());
    let (address, tls) = listener.copied().unwrap_or((([0; 4], 80).into(), false));
    let named = site.hosts.iter().find(|host| !host.starts_with('*'));
    let name = match (site.hosts.first(), address.ip()) {
        (Some(pattern), _) => pattern.replacen('*', "www", 1),
        (None, ip) if ip.is_unspecified() => "localhost".into(),
        (None, IpAddr::V6(ip)) => format!("[{ip}]"),
        (None, ip) => ip.to_string(),
    };
    let host = match (named, address.port()) {
        (Some(named), _) => named.clone(),
        (None, port) if !site.hosts.is_empty() || port == if tls { 443 } else { 80 } => name,
        (None, port) => format!("{name}:{port}"),
    };
    Variant {
        https: tls || site.redirect_to_https,
        host: host.into(),
        headers: Vec::new(),
    }
}
