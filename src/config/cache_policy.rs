//! What a site or a rule says about what is cached, for whom and for how long.

use std::time::Duration;

use http::HeaderName;
use schemars::JsonSchema;
use serde::Deserialize;

use super::schema::{List, Scalar};
use super::validate::require;
use super::{Error, de};
use crate::cache::{can_be_ignored, can_be_keyed};
use crate::target::name_matches;

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct SiteCache {
    pub enabled: bool,
    /// The lifetime of responses to which the origin gives none.
    #[serde(deserialize_with = "de::optional_duration")]
    #[schemars(with = "Option<String>")]
    pub default_ttl: Option<Duration>,
    /// The lifetime of anonymous pages and assets, whatever the origin says. It needs `session_cookies`.
    #[serde(deserialize_with = "de::optional_duration")]
    #[schemars(with = "Option<String>")]
    pub force_ttl: Option<Duration>,
    /// The longest that a copy stays fresh.
    #[serde(deserialize_with = "de::optional_duration")]
    #[schemars(with = "Option<String>")]
    pub max_ttl: Option<Duration>,
    /// The only cookies that make a request personal. A `*` at either end matches anything.
    #[serde(deserialize_with = "de::session_cookies")]
    #[schemars(with = "List<Scalar>")]
    pub session_cookies: Option<Vec<String>>,
    /// Cookies whose values select a copy. A trailing `*` matches any ending.
    #[serde(deserialize_with = "de::names")]
    #[schemars(with = "List<Scalar>")]
    pub key_cookies: Vec<String>,
    /// Request headers whose values select a copy.
    #[serde(deserialize_with = "de::header_names")]
    #[schemars(with = "List<String>")]
    pub key_headers: Vec<HeaderName>,
    /// Request headers that select no copy, even if `Vary` names them.
    #[serde(deserialize_with = "de::header_names")]
    #[schemars(with = "List<String>")]
    pub ignore_vary: Vec<HeaderName>,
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
            force_ttl: None,
            max_ttl: None,
            session_cookies: None,
            key_cookies: Vec::new(),
            key_headers: Vec::new(),
            ignore_vary: Vec::new(),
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

/// Each key that is given replaces the site's.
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
    #[serde(deserialize_with = "de::optional_duration")]
    #[schemars(with = "Option<String>")]
    pub force_ttl: Option<Duration>,
    #[serde(deserialize_with = "de::optional_duration")]
    #[schemars(with = "Option<String>")]
    pub max_ttl: Option<Duration>,
    #[serde(deserialize_with = "de::session_cookies")]
    #[schemars(with = "List<Scalar>")]
    pub session_cookies: Option<Vec<String>>,
    #[serde(deserialize_with = "de::optional_names")]
    #[schemars(with = "List<Scalar>")]
    pub key_cookies: Option<Vec<String>>,
    #[serde(deserialize_with = "de::optional_header_names")]
    #[schemars(with = "List<String>")]
    pub key_headers: Option<Vec<HeaderName>>,
    #[serde(deserialize_with = "de::optional_header_names")]
    #[schemars(with = "List<String>")]
    pub ignore_vary: Option<Vec<HeaderName>>,
}

/// How long after expiry the operator lets a copy be served, where the origin does not say.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Grace {
    pub while_revalidate: Duration,
    pub if_error: Duration,
}

/// The operator's lifetimes for one path.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Lifetimes {
    pub default: Option<Duration>,
    pub forced: Option<Duration>,
    pub max: Option<Duration>,
    pub grace: Grace,
}

/// What tells the requests for one path apart: who is personal, and what selects a copy.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Keying<'a> {
    pub session_cookies: Option<&'a [String]>,
    pub ignore_cookies: &'a [String],
    pub credential_headers: &'a [HeaderName],
    pub key_cookies: &'a [String],
    pub key_headers: &'a [HeaderName],
    pub ignore_vary: &'a [HeaderName],
}

impl Keying<'_> {
    pub fn has_keyed(&self) -> bool {
        !(self.key_cookies.is_empty() && self.key_headers.is_empty())
    }
}

impl SiteCache {
    /// Does what a `--stale` flag asks for.
    pub fn allow_stale(&mut self, time: Option<Duration>) {
        self.stale_while_revalidate = time.or(self.stale_while_revalidate);
        self.stale_if_error = time.or(self.stale_if_error);
    }

    pub fn lifetimes(&self, rule: Option<&RuleCache>) -> Lifetimes {
        let timed = |time: fn(&RuleCache) -> Option<Duration>, or| rule.and_then(time).or(or);
        let while_revalidate = timed(|r| r.stale_while_revalidate, self.stale_while_revalidate);
        Lifetimes {
            default: timed(|r| r.default_ttl, self.default_ttl),
            forced: timed(|r| r.force_ttl, self.force_ttl).filter(|time| !time.is_zero()),
            max: timed(|r| r.max_ttl, self.max_ttl),
            grace: Grace {
                while_revalidate: while_revalidate.unwrap_or_default(),
                if_error: timed(|r| r.stale_if_error, self.stale_if_error).unwrap_or_default(),
            },
        }
    }

    pub fn keying<'a>(&'a self, rule: Option<&'a RuleCache>) -> Keying<'a> {
        let sessions = rule.and_then(|rule| rule.session_cookies.as_deref());
        let cookies = rule.and_then(|rule| rule.key_cookies.as_deref());
        let headers = rule.and_then(|rule| rule.key_headers.as_deref());
        let ignored = rule.and_then(|rule| rule.ignore_vary.as_deref());
        Keying {
            session_cookies: sessions.or(self.session_cookies.as_deref()),
            ignore_cookies: &self.ignore_cookies,
            credential_headers: &self.credential_headers,
            key_cookies: cookies.unwrap_or(&self.key_cookies),
            key_headers: headers.unwrap_or(&self.key_headers),
            ignore_vary: ignored.unwrap_or(&self.ignore_vary),
        }
    }

    /// Checks the keys as they hold under `rule`, or else where no rule matches.
    pub(super) fn validate(&self, rule: Option<&RuleCache>) -> Result<(), Error> {
        let (lifetimes, keying) = (self.lifetimes(rule), self.keying(rule));
        require(
            lifetimes.forced.is_none() || keying.session_cookies.is_some(),
            "force_ttl",
            "needs `session_cookies`; name the cookies that signed-in visitors have",
        )?;
        require(
            lifetimes.max != Some(Duration::ZERO),
            "max_ttl",
            "must be above zero; to cache nothing, set `enabled` to false",
        )?;
        let sessions = keying.session_cookies.unwrap_or_default();
        for name in keying.key_cookies {
            require(
                !sessions.iter().any(|session| name_matches(session, name)),
                "key_cookies",
                format!(
                    "`{name}` is a session cookie, whose pages are never stored; keep it in one list"
                ),
            )?;
        }
        for name in keying.key_headers {
            require(
                can_be_keyed(name, &keying),
                "key_headers",
                format!(
                    "`{name}` says who is asking or how, and cannot select a copy; for a cookie, use `key_cookies`"
                ),
            )?;
        }
        for name in keying.ignore_vary {
            require(
                can_be_ignored(name, &keying),
                "ignore_vary",
                format!(
                    "`{name}` cannot be ignored, since visitors would get responses that are meant for others"
                ),
            )?;
        }
        Ok(())
    }
}
