//! Which of the URLs in `robots.txt` and the sitemaps are the site's own.

use std::collections::BTreeMap;
use std::sync::Arc;

use url::Url;

use crate::config::Site;
use crate::observation::Variant;
use crate::prefetch::redirects::{Location, authority};
use crate::target::{MAX_TARGET_BYTES, host_name};

#[derive(Clone)]
pub struct Hosts {
    pub site: Arc<Site>,
    /// The scheme and host under which the backends are asked.
    pub main: Variant,
    /// `main` comes from visitors, and is not a guess.
    pub is_visited: bool,
    /// For a site without `hosts`, the one other name that its sitemaps call it by.
    pub adopted: Option<String>,
}

impl Hosts {
    pub fn at(&self, target: &str) -> Location {
        Location::new(self.main.https, &self.main.host, target)
    }

    /// Where the backends have a page, if it is the site's.
    pub fn page(&self, url: &Url) -> Option<Location> {
        let (site, host) = (&self.site, authority(url));
        let is_named = !site.hosts.is_empty() && site.fit(host_name(host)).is_some();
        let is_backend = site.origin_host.as_deref() == Some(host)
            || site.backends.iter().any(|b| authority(&b.url) == host);
        let is_main = host.trim_start_matches("www.") == self.main.host.trim_start_matches("www.");
        let found = Location::on_host(url, host);
        let is_plain = url.username().is_empty() && url.password().is_none();
        if !is_plain || found.target.as_str().len() > MAX_TARGET_BYTES {
            None
        } else if is_named {
            Some(found)
        } else if is_backend || (is_main && !site.hosts.is_empty()) {
            Some(self.at(found.target.as_str()))
        } else {
            (is_main || self.adopted.as_deref() == Some(host)).then_some(found)
        }
    }

    /// Where the backends have a sitemap. A site without `hosts` may be known to its backends by any
    /// name. Once visitors have shown the right one, no other is sent.
    pub fn file(&self, url: &Url) -> Option<Location> {
        let is_unnamed = self.site.hosts.is_empty();
        let found = self.page(url);
        let found = found.or_else(|| is_unnamed.then(|| Location::on_host(url, authority(url))))?;
        let is_other_name = is_unnamed && self.is_visited && found.variant.host != self.main.host;
        Some(if is_other_name {
            self.at(found.target.as_str())
        } else {
            found
        })
    }

    /// For a site without `hosts`, takes the host of most of these pages for the site's own, unless
    /// one of them is known to be.
    pub fn adopt_from(&mut self, pages: &[&Url]) {
        if !self.site.hosts.is_empty() || pages.iter().any(|url| self.page(url).is_some()) {
            return;
        }
        let mut counts = BTreeMap::<&str, usize>::new();
        for url in pages {
            *counts.entry(authority(url)).or_default() += 1;
        }
        let most = counts.into_iter().max_by_key(|(_, count)| *count);
        self.adopted = most.map(|(host, _)| host.into());
    }
}
