//! One site: its hosts, backends, and what may be cached.

use std::cell::LazyCell;
use std::time::Duration;

use ipnet::IpNet;
use schemars::JsonSchema;
use serde::Deserialize;

use super::schema::List;
use super::{
    Backend, Crawlers, ErrorPages, Headers, HealthCheck, Hints, Keying, Lifetimes, Patterns,
    Prefetch, Queue, RuleCache, SiteCache, Timeouts, Warm, de,
};
use crate::target::resolved_path;

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Site {
    pub name: String,
    /// In lower case, without a port; `*.example.com` matches subdomains. Empty: any host.
    #[serde(deserialize_with = "de::hosts")]
    #[schemars(with = "List<String>")]
    pub hosts: Vec<String>,
    /// The paths that it serves. Without them, it serves those that no other site of its host does.
    #[serde(deserialize_with = "de::optional_paths")]
    #[schemars(with = "List<String>")]
    pub paths: Option<Patterns>,
    /// The `paths` of the other sites that share a host with it.
    #[serde(skip)]
    pub neighbours: Vec<Patterns>,
    #[serde(deserialize_with = "de::list")]
    #[schemars(with = "List<Backend>")]
    pub backends: Vec<Backend>,
    #[serde(deserialize_with = "de::section")]
    pub timeouts: Timeouts,
    /// Active health checks. Without them, health is judged from live traffic.
    pub health_check: Option<HealthCheck>,
    /// How long a backend that comes back takes to get all of its traffic again.
    #[serde(deserialize_with = "de::duration")]
    #[schemars(with = "String")]
    pub slow_start: Duration,
    #[serde(deserialize_with = "de::section")]
    pub queue: Queue,
    #[serde(deserialize_with = "de::section")]
    pub crawlers: Crawlers,
    /// The cookie that keeps a visitor on one backend.
    pub sticky_cookie: Option<String>,
    /// The `Host` that backends get, instead of the visitor's.
    pub origin_host: Option<String>,
    pub redirect_to_https: bool,
    #[serde(deserialize_with = "de::section")]
    pub headers: Headers,
    #[serde(deserialize_with = "de::section")]
    pub error_pages: ErrorPages,
    /// Who may purge with `PURGE`, `BAN` and the like.
    #[serde(deserialize_with = "de::ranges")]
    #[schemars(with = "List<String>")]
    pub purge_from: Vec<IpNet>,
    #[serde(deserialize_with = "de::section")]
    pub cache: SiteCache,
    #[serde(deserialize_with = "de::section")]
    pub prefetch: Prefetch,
    #[serde(deserialize_with = "de::section")]
    pub warm: Warm,
    #[serde(deserialize_with = "de::section")]
    pub hints: Hints,
    #[serde(deserialize_with = "de::list")]
    #[schemars(with = "List<Rule>")]
    pub rules: Vec<Rule>,
}

impl Default for Site {
    fn default() -> Self {
        Self {
            name: String::new(),
            hosts: Vec::new(),
            paths: None,
            neighbours: Vec::new(),
            backends: Vec::new(),
            timeouts: Timeouts::default(),
            health_check: None,
            slow_start: Duration::from_secs(10),
            queue: Queue::default(),
            crawlers: Crawlers::default(),
            sticky_cookie: None,
            origin_host: None,
            redirect_to_https: false,
            headers: Headers::default(),
            error_pages: ErrorPages::default(),
            purge_from: Vec::new(),
            cache: SiteCache::default(),
            prefetch: Prefetch::default(),
            warm: Warm::default(),
            hints: Hints::default(),
            rules: Vec::new(),
        }
    }
}

/// Overrides the site's settings for the paths that it matches.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Rule {
    #[serde(deserialize_with = "de::paths")]
    #[schemars(with = "List<String>")]
    pub path: Patterns,
    #[serde(default, deserialize_with = "de::section")]
    pub cache: RuleCache,
    #[serde(default, deserialize_with = "de::section")]
    pub prefetch: RuleSwitch,
    #[serde(default, deserialize_with = "de::section")]
    pub hints: RuleSwitch,
    #[serde(default, deserialize_with = "de::section")]
    pub headers: Headers,
    pub redirect_to_https: Option<bool>,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct RuleSwitch {
    pub enabled: Option<bool>,
}

/// A site's settings for one path, its rules applied.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PathSettings {
    pub cache: bool,
    pub lifetimes: Lifetimes,
    pub prefetch: bool,
    /// Whether a page gets hints, and may be named in one.
    pub hints: bool,
    pub redirect_to_https: bool,
    /// The index of the rule that matched.
    pub rule: Option<usize>,
}

impl Site {
    /// How specifically `hosts` matches a host, if at all. Higher is more specific.
    pub fn fit(&self, host: &str) -> Option<usize> {
        let fit = |pattern: &String| match pattern.strip_prefix('*') {
            Some(suffix) => host.ends_with(suffix).then_some(suffix.len()),
            None => (host == pattern).then_some(usize::MAX),
        };
        let any = self.hosts.is_empty().then_some(0);
        self.hosts.iter().filter_map(fit).max().or(any)
    }

    /// How specifically `paths` matches a path, if at all. Higher is more specific.
    pub fn path_fit(&self, path: &str) -> Option<usize> {
        self.paths
            .as_ref()
            .map_or(Some(0), |paths| longest_match(paths, path))
    }

    /// Whether a request for this path comes to this site, and not to another on the same host.
    pub fn serves(&self, path: &str) -> bool {
        let own = self.path_fit(path);
        own.is_some()
            && self
                .neighbours
                .iter()
                .all(|other| longest_match(other, path) < own)
    }

    /// Whether `other` takes some of the paths on one of this site's hosts.
    pub(super) fn yields_to(&self, other: &Self) -> bool {
        let shares_host = other.hosts.iter().any(|host| self.fit(host).is_some())
            || (self.hosts.is_empty() && other.hosts.is_empty());
        self.name != other.name && shares_host
    }

    /// Where a visit to the site usually begins.
    pub fn home(&self) -> &str {
        let first = self.paths.iter().flat_map(Patterns::texts).next();
        let start = first.and_then(|pattern| pattern.split('*').next());
        start.filter(|start| !start.is_empty()).unwrap_or("/")
    }

    /// Whether a reload can keep the backend pool. It cannot with a `ca_file`, which may be new.
    pub fn can_share_pool(&self, other: &Self) -> bool {
        self.backends == other.backends
            && self.backends.iter().all(|b| b.ca_file.is_none())
            && (&self.timeouts, &self.health_check, &self.queue)
                == (&other.timeouts, &other.health_check, &other.queue)
            && (self.slow_start, &self.hosts, &self.origin_host)
                == (other.slow_start, &other.hosts, &other.origin_host)
            && self.warms() == other.warms()
            && self.crawlers.max_share == other.crawlers.max_share
    }

    /// Hints come from the model and are paid from its budget, so they need prefetching.
    pub fn gives_hints(&self) -> bool {
        self.hints.enabled
            && self.cache.enabled
            && self.prefetch.enabled
            && self.prefetch.predictor != super::PredictorName::None
    }

    /// Whether prefetching is on for any path.
    pub fn prefetches(&self) -> bool {
        let mut rules = self.rules.iter();
        self.prefetch.enabled || rules.any(|rule| rule.prefetch.enabled == Some(true))
    }

    pub fn warms(&self) -> bool {
        let mut rules = self.rules.iter();
        self.warm.enabled && (self.cache.enabled || rules.any(|r| r.cache.enabled == Some(true)))
    }

    /// Whether a reload can keep the planner. A warmer also depends on what the sitemaps say, and on
    /// what can be cached.
    pub fn plans_like(&self, other: &Self) -> bool {
        (&self.prefetch, &self.warm, &self.rules) == (&other.prefetch, &other.warm, &other.rules)
            && (&self.hosts, self.cache.enabled) == (&other.hosts, other.cache.enabled)
            && (&self.paths, &self.neighbours) == (&other.paths, &other.neighbours)
            && self.cache.force_ttl == other.cache.force_ttl
            && (!self.warms() || self == other)
    }

    /// The keying where no rule matches, and then under each rule.
    pub fn keyings(&self) -> impl Iterator<Item = Keying<'_>> + Clone {
        let rules = self.rules.iter().map(|rule| Some(&rule.cache));
        [None]
            .into_iter()
            .chain(rules)
            .map(|rule| self.cache.keying(rule))
    }

    pub fn keying(&self, settings: &PathSettings) -> Keying<'_> {
        let rule = settings.rule.and_then(|index| self.rules.get(index));
        self.cache.keying(rule.map(|rule| &rule.cache))
    }

    /// Whether anything needs the links of its pages.
    pub fn reads_links(&self) -> bool {
        self.prefetch.enabled
            || self.warm.enabled
            || self
                .keyings()
                .any(|keying| keying.session_cookies.is_some())
    }

    /// The first rule that matches wins, however the path is spelled.
    pub fn settings_for(&self, path: &str) -> PathSettings {
        let resolved = LazyCell::new(|| resolved_path(path));
        let matches = |rule: &Rule| {
            rule.path.matches(path) || (**resolved != *path && rule.path.matches(&resolved))
        };
        let place = self.rules.iter().position(matches);
        let rule = place.map(|place| &self.rules[place]);
        let ruled = |switch: fn(&Rule) -> Option<bool>, or| rule.and_then(switch).unwrap_or(or);
        let cache = ruled(|r| r.cache.enabled, self.cache.enabled);
        let is_ours = cache && self.serves(path);
        PathSettings {
            cache,
            lifetimes: self.cache.lifetimes(rule.map(|rule| &rule.cache)),
            prefetch: is_ours && ruled(|r| r.prefetch.enabled, self.prefetch.enabled),
            hints: is_ours && self.gives_hints() && ruled(|r| r.hints.enabled, true),
            redirect_to_https: ruled(|r| r.redirect_to_https, self.redirect_to_https),
            rule: place,
        }
    }
}

/// The length of the longest pattern that matches a path, as an origin would read the path.
fn longest_match(patterns: &Patterns, path: &str) -> Option<usize> {
    patterns
        .matching(&resolved_path(path))
        .into_iter()
        .map(str::len)
        .max()
}
