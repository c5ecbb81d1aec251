//! What is known about one URL: its copies, or why it has none, and what may follow it.

use std::collections::HashMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::advice::why_unstorable;
use super::purge::split_url;
use super::site::{Settings, Site};
use crate::cache::disk::Listed;
use crate::cache::{Found, Store, plain_host};
use crate::model::{ClusterSummary, Evidence};
use crate::observation::{Kind, Variant};
use crate::planner::{Prediction, Skip};
use crate::prefetch::Observer;
use crate::target::{MAX_TARGET_BYTES, Target};
use crate::time::Timestamp;

const MAX_CANDIDATES: usize = 50;
const BUSY: &str = "the learner is too busy to answer; try again";

#[derive(Deserialize, Serialize)]
pub struct Explanation {
    pub site: String,
    pub url: String,
    /// Whether any copy is fresh.
    pub cached: bool,
    /// One for each scheme and variant, the newest first.
    pub copies: Vec<CopyState>,
    pub why_not_cached: Option<Reason>,
    pub why_not_prefetched: Option<Reason>,
    /// The likeliest first.
    pub candidates: Vec<Forecast>,
    pub more_candidates: usize,
}

#[derive(Deserialize, Serialize)]
pub struct Reason {
    /// The reason's name in the metrics' labels.
    pub code: String,
    pub text: String,
}

#[derive(Deserialize, Serialize)]
pub struct CopyState {
    pub https: bool,
    pub status: u16,
    pub size: usize,
    pub age_seconds: u64,
    /// Zero once it has expired.
    pub fresh_seconds: u64,
    /// Prefetched, and not used yet.
    pub waiting: bool,
    pub vary: Vec<String>,
    /// Its tiers. A proxy of the first release names neither.
    #[serde(default)]
    pub in_memory: bool,
    #[serde(default)]
    pub on_disk: bool,
}

#[derive(Deserialize, Serialize)]
pub struct Forecast {
    pub url: String,
    pub kind: String,
    pub probability: f32,
    /// How often it followed, and how many pages the context of that count holds.
    pub count: u32,
    pub order: usize,
    pub evidence: String,
    /// The size of its body, if there is a copy.
    pub size: Option<usize>,
    pub verdict: Reason,
}

impl Reason {
    fn new(code: &str, text: impl Into<String>) -> Self {
        Self {
            code: code.into(),
            text: text.into(),
        }
    }
}

impl From<Skip> for Reason {
    fn from(skip: Skip) -> Self {
        let text = match skip {
            Skip::Unlikely => "too unlikely at any budget",
            Skip::Disabled => "prefetching or caching is off for its path",
            Skip::Denied => "on the built-in deny list or in `prefetch.deny`",
            Skip::Forbidden => "a link to it says not to fetch it, or acts when clicked",
            Skip::TooFewVisitors => {
                "unlinked or with a query, and three visitors have not got it yet"
            }
            Skip::Useless => "known to be uncacheable or missing",
            Skip::TooLarge => "too large for the waiting room",
            Skip::Disallowed => "`robots.txt` disallows it",
            Skip::Failed => "its last prefetch failed moments ago",
            Skip::Cached => "already cached",
            Skip::Unused => "prefetches of assets like it have gone unused",
            Skip::Pending => "being prefetched now",
            Skip::Threshold => {
                "not likely enough for how busy the origin is, or how full the cache"
            }
            Skip::Budget => "not likely enough for what is left of the budget",
            Skip::QueueFull => "likelier candidates fill the queue",
            Skip::Expired => "no backend was idle in time",
        };
        Self::new(skip.into(), text)
    }
}

impl From<&Found> for CopyState {
    fn from(found: &Found) -> Self {
        let (entry, now) = (&found.entry, Timestamp::now());
        let freshness = entry.freshness();
        Self {
            https: entry.key.https,
            status: entry.head.status.as_u16(),
            size: entry.body.len(),
            age_seconds: freshness.age(now).as_secs(),
            fresh_seconds: freshness.fresh_until().since(now).as_secs_f64().ceil() as u64,
            waiting: found.is_waiting(),
            vary: entry
                .policy
                .vary
                .names()
                .iter()
                .map(ToString::to_string)
                .collect(),
            in_memory: true,
            on_disk: false,
        }
    }
}

impl From<&Listed> for CopyState {
    fn from(copy: &Listed) -> Self {
        let (timing, now) = (copy.timing, Timestamp::now());
        Self {
            https: copy.key.https,
            status: copy.status,
            size: copy.length as usize,
            age_seconds: timing
                .initial_age
                .saturating_add(now.since(timing.received))
                .as_secs(),
            fresh_seconds: copy.fresh_until.since(now).as_secs_f64().ceil() as u64,
            waiting: copy.is_waiting,
            vary: copy.vary.names().iter().map(ToString::to_string).collect(),
            in_memory: false,
            on_disk: true,
        }
    }
}

/// The copies on the disk of each URL that an explanation names, on any host.
type OnDisk = HashMap<Target, Vec<Listed>>;

pub struct Explainer {
    pub live: Settings,
    pub store: &'static Store,
    pub observer: Observer,
}

fn is_on(copy: &Listed, host: &str) -> bool {
    plain_host(copy.key.public_host()) == plain_host(host)
}

impl Explainer {
    /// Sends nothing to the origin but, at most, a request for `robots.txt`. A bare path is taken
    /// to be on the host on which it was last fetched, or else on that of the site's last page view.
    pub async fn explain(&self, url: &str, site: Option<&str>) -> Result<Explanation, String> {
        let (host, path) = split_url(url)?;
        if path.len() > MAX_TARGET_BYTES {
            return Err(format!("the URL is longer than {MAX_TARGET_BYTES} bytes"));
        }
        let site =
            self.live
                .load()
                .sites
                .only(site, host.as_deref(), Target::from(&*path).path())?;
        let last = self.observer.last_variant(site.id).await.ok_or(BUSY)?;
        let mut variant = last.as_deref().cloned().unwrap_or_default();
        let target = site.ignored.strip(&path);
        let mut on_disk = self.on_disk(&site, vec![target.clone()]).await;
        if let Some(host) = host {
            let https = url
                .get(..6)
                .is_some_and(|start| start.eq_ignore_ascii_case("https:"));
            (variant.host, variant.https) = (host.as_ref().into(), https);
        } else if let Some((https, host)) = self.likeliest_host(
            &site,
            &variant,
            &target,
            on_disk.get(&target).map_or(&[], Vec::as_slice),
        ) {
            (variant.host, variant.https) = (host.as_ref().into(), https);
        }
        let variant = Arc::new(variant);
        let standing = self
            .observer
            .may_prefetch(site.id, target.clone(), Arc::clone(&variant));
        let standing = standing.await.ok_or(BUSY)?;
        let dry_run = self
            .observer
            .dry_run(site.id, target.clone(), &variant, Vec::new());
        let mut predictions = dry_run.await.ok_or(BUSY)?.predictions;
        let predicted = predictions.len();
        // A URL that is neither linked nor fit to prefetch may be one visitor's secret.
        predictions.retain(|next| next.evidence.linked || !next.skip.is_some_and(Skip::is_ban));
        predictions.truncate(MAX_CANDIDATES);
        let targets = predictions.iter().map(|next| next.target.clone());
        on_disk.extend(self.on_disk(&site, targets.collect()).await);
        let copies = self.copies(&site, &variant, &target, &on_disk);
        let cached = copies.iter().any(|copy| copy.fresh_seconds > 0);
        let forecast = |prediction| self.forecast(&site, &variant, prediction, &on_disk);
        Ok(Explanation {
            site: site.name.to_string(),
            url: match (&*variant.host, variant.https) {
                ("", _) => target.to_string(),
                (host, true) => format!("https://{host}{target}"),
                (host, false) => format!("http://{host}{target}"),
            },
            cached,
            why_not_cached: (!cached)
                .then(|| self.why_not_cached(&site, &variant, &target, &copies)),
            why_not_prefetched: standing.err().map(Reason::from),
            copies,
            more_candidates: predicted - predictions.len(),
            candidates: predictions.into_iter().map(forecast).collect(),
        })
    }

    /// The scheme and host on which something is known of `target`, unless it is that of `last` or
    /// there is none.
    fn likeliest_host(
        &self,
        site: &Site,
        last: &Variant,
        target: &Target,
        on_disk: &[Listed],
    ) -> Option<(bool, Arc<str>)> {
        let knows = |host: &str| {
            self.store.hit_for_miss(&site.name, host, target).is_some()
                || !self.store.copies(&site.name, host, target).is_empty()
                || on_disk.iter().any(|copy| is_on(copy, host))
        };
        let mut hosts = site.recent_hosts.lock().clone();
        for Listed { key, .. } in on_disk {
            hosts.push_front((key.https, Arc::clone(key.public_host())));
        }
        let known = hosts.iter().rev().find(|(_, host)| knows(host));
        let found = known.or(hosts.back().filter(|_| last.host.is_empty()));
        found.filter(|_| !knows(&last.host)).cloned()
    }

    async fn on_disk(&self, site: &Site, targets: Vec<Target>) -> OnDisk {
        let (disk, site) = (self.store.disk(), Arc::clone(&site.name));
        let list = move |target: Target| {
            let copies =
                disk.map(|disk| disk.list(&site, &target, Timestamp::from_micros(u64::MAX)));
            (target, copies.unwrap_or_default())
        };
        let listing = tokio::task::spawn_blocking(move || targets.into_iter().map(list).collect());
        listing.await.unwrap_or_default()
    }

    fn copies(
        &self,
        site: &Site,
        variant: &Variant,
        target: &Target,
        on_disk: &OnDisk,
    ) -> Vec<CopyState> {
        let copies = self.store.copies(&site.name, &variant.host, target);
        let own = copies
            .iter()
            .filter(|copy| !copy.entry.key.fragment || copy.entry.key.target == *target);
        let on_disk = on_disk.get(target).into_iter().flatten();
        let mut on_disk: Vec<_> = on_disk
            .filter(|copy| is_on(copy, &variant.host) && copy.key.target == *target)
            .collect();
        let describe = |found: &Found| {
            let same = on_disk.extract_if(.., |copy| copy.id == found.entry.stable_id);
            CopyState {
                on_disk: same.count() > 0,
                ..found.into()
            }
        };
        let in_memory: Vec<_> = own.rev().map(describe).collect();
        in_memory
            .into_iter()
            .chain(on_disk.into_iter().map(CopyState::from))
            .collect()
    }

    fn why_not_cached(
        &self,
        site: &Site,
        variant: &Variant,
        target: &Target,
        copies: &[CopyState],
    ) -> Reason {
        if !site.config.settings_for(target.path()).cache {
            Reason::new("disabled", "caching is off for its path")
        } else if let Some(reason) = self.store.hit_for_miss(&site.name, &variant.host, target) {
            Reason::new(reason.into(), why_unstorable(reason))
        } else if copies.is_empty() {
            Reason::new(
                "absent",
                "no anonymous visitor has asked for it lately, or its copy was purged or pushed out",
            )
        } else {
            Reason::new(
                "stale",
                "its copy has expired, or must be revalidated before each use",
            )
        }
    }

    fn forecast(
        &self,
        site: &Site,
        variant: &Variant,
        prediction: Prediction,
        on_disk: &OnDisk,
    ) -> Forecast {
        let copies = self.copies(site, variant, &prediction.target, on_disk);
        let verdict = match (prediction.skip, copies.first()) {
            (Some(Skip::Cached), Some(copy)) if copy.waiting => {
                Reason::new("prefetched", "prefetched, and not used yet")
            }
            (Some(skip), _) => skip.into(),
            (None, _) => Reason::new(
                "due",
                "the next view has it prefetched, if a worker is idle",
            ),
        };
        let Evidence {
            count,
            views,
            linked,
        } = prediction.evidence;
        let (count, views) = (count.round() as u32, views.round() as u32);
        let mut evidence = Vec::new();
        evidence.extend(linked.then(|| match prediction.kind {
            Kind::Asset => "embedded".into(),
            Kind::Page | Kind::Data => "linked".into(),
        }));
        evidence.push(match views {
            0 => "no view counted yet".into(),
            1 => format!("followed {count} of 1 view"),
            _ => format!("followed {count} of {views} views"),
        });
        Forecast {
            url: prediction.target.to_string(),
            kind: <&str>::from(prediction.kind).into(),
            probability: prediction.probability,
            count,
            order: usize::from(count > 0),
            evidence: evidence.join(", "),
            size: copies.first().map(|copy| copy.size),
            verdict,
        }
    }

    /// The pictures of a site's clusters.
    pub async fn cluster_summaries(
        &self,
        site: Option<&str>,
    ) -> Result<Vec<ClusterSummary>, String> {
        let site = self.live.load().sites.only(site, None, "/")?;
        Ok(self.observer.cluster_summaries(site.id).await.ok_or(BUSY)?)
    }
}
