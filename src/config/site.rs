//! One site: its hosts, backends, and what may be cached.

use std::cell::LazyCell;
use std::time::Duration;

use globset::{GlobBuilder, GlobSet};
use http::HeaderName;
use ipnet::IpNet;
use schemars::JsonSchema;
use serde::Deserialize;

use super::schema::{List, Scalar};
use super::{Backend, Headers, HealthCheck, Hints, Prefetch, Queue, Timeouts, Warm, de};
use crate::target::resolved_path;

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Site {
    pub name: String,
    /// In lower case, without a port; `*.example.com` matches subdomains. Empty: any host.
    #[serde(deserialize_with = "de::hosts")]
    #[schemars(with = "List<String>")]
    pub hosts: Vec<String>,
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
    /// The cookie that keeps a visitor on one backend.
    pub sticky_cookie: Option<String>,
    /// The `Host` that backends get, instead of the visitor's.
    pub origin_host: Option<String>,
    pub redirect_to_https: bool,
    #[serde(deserialize_with = "de::section")]
    pub headers: Headers,
    /// Who may use the `PURGE` method.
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
            backends: Vec::new(),
            timeouts: Timeouts::default(),
            health_check: None,
            slow_start: Duration::from_secs(10),
            queue: Queue::default(),
            sticky_cookie: None,
            origin_host: None,
            redirect_to_https: false,
            headers: Headers::default(),
            purge_from: Vec::new(),
            cache: SiteCache::default(),
            prefetch: Prefetch::default(),
            warm: Warm::default(),
            hints: Hints::default(),
            rules: Vec::new(),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct SiteCache {
    pub enabled: bool,
    /// The lifetime of responses to which the origin gives none.
    #[serde(deserialize_with = "de::optional_duration")]
    #[schemars(with = "Option<String>")]
    pub default_ttl: Option<Duration>,
    /// Cookies to ignore besides the built-in ones. A trailing `*` matches any ending.
    #[serde(deserialize_with = "de::names")]
    #[schemars(with = "List<Scalar>")]
    pub ignore_cookies: Vec<String>,
    #[serde(deserialize_with = "de::names")]
    #[schemars(with = "List<Scalar>")]
    pub ignore_params: Vec<String>,
    /// More headers that make a request personal. `*` is not allowed.
    #[serde(deserialize_with = "de::header_names")]
    #[schemars(with = "List<String>")]
    pub credential_headers: Vec<HeaderName>,
    /// Whether stored text is compressed for the visitors who accept that.
    pub compress: bool,
    /// Whether a request's `Cache-Control` is obeyed.
    pub request_directives: bool,
    /// Whether the `max-age` of `Surrogate-Control` gives a response its lifetime.
    pub surrogate_control: bool,
    /// How long after expiry a copy may be served while it is renewed, where the origin does not say.
    #[serde(deserialize_with = "de::optional_duration")]
    #[schemars(with = "Option<String>")]
    pub stale_while_revalidate: Option<Duration>,
    /// How long after expiry a copy may stand in for a 5xx, where the origin does not say.
    #[serde(deserialize_with = "de::optional_duration")]
    #[schemars(with = "Option<String>")]
    pub stale_if_error: Option<Duration>,
    /// How long after expiry a copy may be served while the origin is unreachable.
    #[serde(deserialize_with = "de::duration")]
    #[schemars(with = "String")]
    pub stale_if_unreachable: Duration,
    /// How long a request waits for the origin to answer another request for a URL that has no copy.
    #[serde(deserialize_with = "de::duration")]
    #[schemars(with = "String")]
    pub lock_timeout: Duration,
}

impl Default for SiteCache {
    fn default() -> Self {
        Self {
            enabled: true,
            default_ttl: None,
            ignore_cookies: Vec::new(),
            ignore_params: Vec::new(),
            credential_headers: Vec::new(),
            compress: true,
            request_directives: true,
            surrogate_control: false,
            stale_while_revalidate: None,
            stale_if_error: None,
            stale_if_unreachable: Duration::from_secs(24 * 3600),
            // Nearly every page begins within this time, so what does not may be a long poll.
            lock_timeout: Duration::from_secs(3),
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
pub struct RuleCache {
    pub enabled: Option<bool>,
    #[serde(deserialize_with = "de::optional_duration")]
    #[schemars(with = "Option<String>")]
    pub default_ttl: Option<Duration>,
    #[serde(deserialize_with = "de::optional_duration")]
    #[schemars(with = "Option<String>")]
    pub stale_while_revalidate: Option<Duration>,
    #[serde(deserialize_with = "de::optional_duration")]
    #[schemars(with = "Option<String>")]
    pub stale_if_error: Option<Duration>,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct RuleSwitch {
    pub enabled: Option<bool>,
}

/// URL patterns in which `*` matches anything, `/` included, and all else is literal.
#[derive(Clone, Debug, Default)]
pub struct Patterns {
    set: GlobSet,
    texts: Vec<String>,
}

impl PartialEq for Patterns {
    fn eq(&self, other: &Self) -> bool {
        self.texts == other.texts
    }
}

impl Patterns {
    pub fn new<S: AsRef<str>>(patterns: &[S]) -> Result<Self, globset::Error> {
        let texts: Vec<String> = patterns.iter().map(|text| text.as_ref().into()).collect();
        let mut set = GlobSet::builder();
        for text in &texts {
            let literals: Vec<_> = text.split('*').map(globset::escape).collect();
            let mut glob = literals.join("*");
            // A run of stars is one star: globset gives `**` a meaning of its own.
            while glob.contains("**") {
                glob = glob.replace("**", "*");
            }
            set.add(GlobBuilder::new(&glob).backslash_escape(false).build()?);
        }
        let set = set.build()?;
        Ok(Self { set, texts })
    }

    pub fn matches(&self, text: &str) -> bool {
        self.set.is_match(text)
    }

    /// The patterns that match `text`, as they were written.
    pub fn matching(&self, text: &str) -> Vec<&str> {
        let indexes = self.set.matches(text).into_iter();
        indexes.map(|index| self.texts[index].as_str()).collect()
    }
}

/// How long after expiry the operator lets a copy be served, where the origin does not say.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Grace {
    pub while_revalidate: Duration,
    pub if_error: Duration,
}

impl SiteCache {
    /// Does what a `--stale` flag asks for.
    pub fn allow_stale(&mut self, time: Option<Duration>) {
        self.stale_while_revalidate = time.or(self.stale_while_revalidate);
        self.stale_if_error = time.or(self.stale_if_error);
    }
}

/// A site's settings for one path, its rules applied.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PathSettings {
    pub cache: bool,
    pub default_ttl: Option<Duration>,
    pub grace: Grace,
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

    /// Whether a reload can keep the backend pool. It cannot with a `ca_file`, which may be new.
    pub fn can_share_pool(&self, other: &Self) -> bool {
        self.backends == other.backends
            && self.backends.iter().all(|b| b.ca_file.is_none())
            && (&self.timeouts, &self.health_check, &self.queue)
                == (&other.timeouts, &other.health_check, &other.queue)
            && (self.slow_start, &self.hosts, &self.origin_host)
                == (other.slow_start, &other.hosts, &other.origin_host)
            && self.warms() == other.warms()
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
            && (!self.warms() || self == other)
    }

    /// The first rule that matches wins, however the path is spelled.
    pub fn settings_for(&self, path: &str) -> PathSettings {
        let resolved = LazyCell::new(|| resolved_path(path));
        let matches = |rule: &Rule| rule.path.matches(path) || rule.path.matches(&resolved);
        let place = self.rules.iter().position(matches);
        let rule = place.map(|place| &self.rules[place]);
        let ruled = |switch: fn(&Rule) -> Option<bool>, or| rule.and_then(switch).unwrap_or(or);
        let cache = ruled(|r| r.cache.enabled, self.cache.enabled);
        let timed = |time: fn(&RuleCache) -> Option<Duration>, or| {
            rule.and_then(|rule| time(&rule.cache)).or(or)
        };
        let while_revalidate = timed(
            |r| r.stale_while_revalidate,
            self.cache.stale_while_revalidate,
        );
        let if_error = timed(|r| r.stale_if_error, self.cache.stale_if_error);
        PathSettings {
            cache,
            default_ttl: timed(|r| r.default_ttl, self.cache.default_ttl),
            grace: Grace {
                while_revalidate: while_revalidate.unwrap_or_default(),
                if_error: if_error.unwrap_or_default(),
            },
            prefetch: cache && ruled(|r| r.prefetch.enabled, self.prefetch.enabled),
            hints: cache && self.gives_hints() && ruled(|r| r.hints.enabled, true),
            redirect_to_https: ruled(|r| r.redirect_to_https, self.redirect_to_https),
            rule: place,
        }
    }
}
