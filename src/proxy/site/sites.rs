//! All the sites, and choosing one by host and path, or by name.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use super::running::Site;
use crate::config::{self, Config};
use crate::hints::RulesUrl;
use crate::metrics::Metrics;
use crate::observation::Variant;
use crate::prefetch::SiteParts;
use crate::proxy::advice::Advice;
use crate::target::host_name;

pub struct Sites(Vec<Arc<Site>>);

impl Sites {
    pub fn new(
        config: &Config,
        metrics: &Metrics,
        old: Option<&Self>,
    ) -> Result<Self, config::Error> {
        let site = |(index, site): (usize, &config::Site)| {
            let advice = Advice::new(config.written.clone(), config.written.site(index));
            Site::new(
                site,
                advice,
                metrics,
                old.and_then(|old| old.named(&site.name)),
            )
            .map(Arc::new)
        };
        config
            .sites
            .iter()
            .enumerate()
            .map(site)
            .collect::<Result<_, _>>()
            .map(Self)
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
        match (name, host) {
            (Some(name), _) => {
                let site = self
                    .named(name)
                    .ok_or_else(|| format!("no site is named {name:?}"))?;
                Ok(vec![Arc::clone(site)])
            }
            (None, Some(host)) => Some(self.of_host(host_name(host)))
                .filter(|sites| !sites.is_empty())
                .ok_or_else(|| format!("no site has the host {host:?}")),
            (None, None) => Ok(self.0.clone()),
        }
    }

    /// The one site that an operator means by a name, or by a host and a path.
    pub fn only(
        &self,
        name: Option<&str>,
        host: Option<&str>,
        path: &str,
    ) -> Result<Arc<Site>, String> {
        let mut sites = self.matching(name, host)?;
        if name.is_none() && sites.len() > 1 {
            match host.and_then(|host| self.choose(host_name(host), path)) {
                Some(site) => return Ok(Arc::clone(site)),
                None => sites.retain(|site| site.config.serves(path)),
            }
        }
        if name.is_none()
            && sites
                .windows(2)
                .all(|pair| pair[0].config.hosts == pair[1].config.hosts)
        {
            let best = sites
                .iter()
                .rev()
                .max_by_key(|site| site.config.path_fit(path));
            sites = Vec::from_iter(best.cloned());
        }
        match sites.as_slice() {
            [site] => Ok(Arc::clone(site)),
            [] => Err("no site serves this path".into()),
            _ => Err("there are several sites; give a whole URL, or name the site".into()),
        }
    }

    /// The sites that get some of a host's requests.
    pub fn of_host(&self, name: &str) -> Vec<Arc<Site>> {
        let name = name.strip_suffix('.').unwrap_or(name);
        let whole = self.0.iter().filter(|site| site.config.paths.is_none());
        let least = whole
            .filter_map(|site| site.config.fit(name))
            .max()
            .unwrap_or(0);
        let sites = self
            .0
            .iter()
            .filter(|site| site.config.fit(name) >= Some(least));
        sites.cloned().collect()
    }

    pub fn iter(&self) -> impl Iterator<Item = &Arc<Site>> {
        self.0.iter()
    }

    /// An exact name wins over the longest wildcard, and that over a site without hosts. Among sites
    /// that are equal in that, the longest pattern for the path wins, and then the first site.
    pub fn choose(&self, name: &str, path: &str) -> Option<&Arc<Site>> {
        let name = name.strip_suffix('.').unwrap_or(name);
        let fit = |site: &Site| Some((site.config.fit(name)?, site.config.path_fit(path)?));
        let fits = self
            .0
            .iter()
            .rev()
            .filter_map(|site| Some((fit(site)?, site)));
        fits.max_by_key(|(fit, _)| *fit).map(|(_, site)| site)
    }

    /// The site of a request. One for a page's hints goes where that page does.
    pub fn for_request(&self, name: &str, target: &str) -> Option<&Arc<Site>> {
        let path_of = |target: &'_ str| target.find('?').unwrap_or(target.len());
        let mut divided = self.0.iter().filter(|site| site.config.paths.is_some());
        let for_hints = divided.find_map(|site| {
            target.starts_with(&site.config.hints.path).then_some(())?;
            let page = RulesUrl::parse(&target.into(), &site.config.hints)?.page;
            let chosen = self.choose(name, &page[..path_of(&page)])?;
            Arc::ptr_eq(chosen, site).then_some(site)
        });
        for_hints.or_else(|| self.choose(name, &target[..path_of(target)]))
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
