//! Purges: from the operator, from a CMS by the `PURGE` method, by unsafe requests, and by sitemaps.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use http::header::{CONTENT_LOCATION, LOCATION};
use pingora::http::{RequestHeader, ResponseHeader};
use pingora::{Error, ErrorType, ErrorType::HTTPStatus, OrErr, Result};
use serde::{Deserialize, Serialize};
use url::{Position, Url};

use super::request::{Request, is_unsafe, path_and_query};
use super::site::{Settings, Site};
use crate::cache::{Purge, Scope, Store};
use crate::fields::text;
use crate::fleet::Fleet;
use crate::prefetch::Observer;
use crate::target::Target;
use crate::time::Timestamp;

/// A purge as an operator words it. Exactly one of the first four is given.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
pub struct PurgeOrder {
    pub url: Option<String>,
    pub prefix: Option<String>,
    pub tag: Option<String>,
    pub all: bool,
    pub soft: bool,
    /// Without it, the URL's host decides, or else every site is meant.
    pub site: Option<String>,
}

#[derive(Clone)]
pub struct Purger {
    pub live: Settings,
    pub store: &'static Store,
    pub observer: Observer,
    pub fleet: Option<Arc<Fleet>>,
}

impl Purger {
    /// Returns how many copies it covered, or what is wrong with the order.
    pub async fn purge_as_ordered(&self, order: &PurgeOrder) -> Result<usize, String> {
        let named = [&order.url, &order.prefix, &order.tag]
            .into_iter()
            .flatten()
            .count()
            + usize::from(order.all);
        if named != 1 {
            return Err("give exactly one of `url`, `prefix`, `tag` and `all`".into());
        }
        let (host, target) = order
            .url
            .as_ref()
            .or(order.prefix.as_ref())
            .map(|url| split_url(url))
            .transpose()?
            .unzip();
        let (host, target) = (host.flatten(), target.unwrap_or_default());
        let sites = self
            .live
            .load()
            .sites
            .matching(order.site.as_deref(), host.as_deref())?;
        let mut count = 0;
        for site in sites {
            let scope = match order {
                PurgeOrder { url: Some(_), .. } => Scope::Url(site.ignored.strip(&target)),
                PurgeOrder {
                    prefix: Some(_), ..
                } => Scope::Prefix(target.clone()),
                PurgeOrder { tag: Some(tag), .. } => Scope::Tag(tag.clone()),
                _ => Scope::All,
            };
            let purge = Purge {
                site: Arc::clone(&site.name),
                host: host.clone(),
                scope,
                soft: order.soft,
            };
            count += self
                .purge_aside(site, purge)
                .await
                .map_err(|error| error.to_string())?;
        }
        Ok(count)
    }

    /// Carries out a `PURGE` request, as the plugins written for Varnish send it, and counts the copies.
    pub async fn purge_as_requested(
        &self,
        request: &Request,
        head: &RequestHeader,
    ) -> Result<usize> {
        let (site, client) = (&request.site, &request.client);
        // An unlisted proxy on a listed address would otherwise lend that address to everyone.
        if client.relayed
            || !site
                .config
                .purge_from
                .iter()
                .any(|range| range.contains(&client.address))
        {
            return Error::e_explain(
                HTTPStatus(403),
                "This address is not in the site's `purge_from`.",
            );
        }
        let scope = if text(&head.headers, "x-purge-method")
            .is_some_and(|m| m.eq_ignore_ascii_case("regex"))
        {
            Scope::pattern(path_and_query(head)).or_err(
                HTTPStatus(400),
                "The URL is not a regular expression, or too large a one.",
            )?
        } else {
            Scope::Url(request.key.target.clone())
        };
        self.purge_aside(Arc::clone(site), on_host_of(request, scope))
            .await
    }

    /// Drops the copies that a successful unsafe request may have changed (RFC 9111, section 4.4).
    pub fn invalidate(&self, request: &Request, asked: &RequestHeader, response: &ResponseHeader) {
        if is_unsafe(asked) && response.status.as_u16() < 400 {
            let named = [LOCATION, CONTENT_LOCATION].map(|name| request.target_in(response, name));
            for target in named.iter().flatten().chain([&request.key.target]) {
                self.purge(
                    &request.site,
                    &on_host_of(request, Scope::Url(target.clone())),
                );
            }
        }
    }

    /// Expires the copies of these pages that were fetched before the time given for each.
    pub async fn expire_changed(&self, site: usize, changed: HashMap<Target, Timestamp>) {
        let Some(site) = self.live.load().sites.get(site).cloned() else {
            return;
        };
        let purger = self.clone();
        let expire = move || {
            let outdated = purger.store.entries().filter(|entry| {
                let made = entry.policy.requested() - entry.policy.freshness.initial_age;
                let time = changed.get(&entry.key.target);
                entry.key.site == site.name && time.is_some_and(|time| made < *time)
            });
            let urls = outdated.map(|e| (Arc::clone(e.key.public_host()), e.key.target.clone()));
            for (host, target) in urls.collect::<HashSet<_>>() {
                let purge = Purge {
                    site: Arc::clone(&site.name),
                    host: Some(host),
                    scope: Scope::Url(target),
                    soft: true,
                };
                purger.purge(&site, &purge);
            }
        };
        drop(tokio::task::spawn_blocking(expire).await);
    }

    /// Purges on another thread, since a purge may read the whole cache.
    async fn purge_aside(&self, site: Arc<Site>, purge: Purge) -> Result<usize> {
        let purger = self.clone();
        let purging = tokio::task::spawn_blocking(move || purger.purge(&site, &purge));
        purging.await.or_err(ErrorType::InternalError, "purging")
    }

    /// Returns how many of this node's copies it covered.
    fn purge(&self, site: &Site, purge: &Purge) -> usize {
        if let Some(fleet) = &self.fleet {
            fleet.purge(purge);
        }
        self.purge_here(site, purge)
    }

    pub fn purge_here(&self, site: &Site, purge: &Purge) -> usize {
        let covered = self.store.purge(purge);
        site.purged.inc_by(covered.len() as u64);
        if !covered.is_empty() {
            let copies = covered
                .iter()
                .map(|entry| (entry.stable_id as u64, entry.key.target.clone()));
            self.observer.purged(site.id, copies.collect());
            if let Some(fleet) = &self.fleet {
                fleet.discard(&covered);
            }
        }
        covered.len()
    }
}

fn on_host_of(request: &Request, scope: Scope) -> Purge {
    Purge {
        site: Arc::clone(&request.site.name),
        host: Some(Arc::clone(request.key.public_host())),
        scope,
        soft: false,
    }
}

/// A URL's host, and its path and query as a browser would send them. A bare path has no host.
pub fn split_url(text: &str) -> Result<(Option<Arc<str>>, String), String> {
    let is_path = text.starts_with('/');
    let url = Url::parse(&if is_path {
        format!("http://any{text}")
    } else {
        text.into()
    });
    match url {
        Ok(url) if matches!(url.scheme(), "http" | "https") => {
            let host = (!is_path).then(|| url[Position::BeforeHost..Position::AfterPort].into());
            Ok((host, url[Position::BeforePath..Position::AfterQuery].into()))
        }
        _ => Err(format!(
            "{text:?} is neither a URL such as https://example.com/page nor a path such as /page"
        )),
    }
}
