//! The settings that decide whom a site's copies are meant for.

use super::{Patterns, Rule, RuleCache, Site};
use crate::cache::stable_digest;

impl Site {
    /// A digest that is equal for two sites if a copy that was stored under one could have been
    /// stored under the other, for the same visitors.
    pub fn sharing(&self) -> u128 {
        // An ignored cookie never shaped a stored copy, so that list may change.
        let terms = |rule: Option<&RuleCache>| {
            let (times, keying) = (self.cache.lifetimes(rule), self.cache.keying(rule));
            let headers = [
                keying.key_headers,
                keying.ignore_vary,
                keying.credential_headers,
            ];
            let headers =
                headers.map(|names| names.iter().map(ToString::to_string).collect::<Vec<_>>());
            let cookies = (
                keying.session_cookies.map(<[_]>::to_vec),
                keying.key_cookies.to_vec(),
            );
            (times.forced, times.max, cookies, headers)
        };
        let is_plain = |rule: &Rule| terms(Some(&rule.cache)) == terms(None);
        let matters = !self.rules.iter().all(is_plain);
        let rules = self.rules.iter().filter(|_| matters);
        let rules: Vec<_> = rules
            .map(|rule| (rule.path.texts(), terms(Some(&rule.cache))))
            .collect();
        let forces = self.cache.force_ttl.is_some()
            || self.rules.iter().any(|rule| rule.cache.force_ttl.is_some());
        let denials = forces.then(|| (self.prefetch.deny.texts(), self.prefetch.allow.texts()));
        stable_digest([&*postcard::to_allocvec(&(terms(None), rules, denials)).unwrap_or_default()])
    }

    /// A digest of [`Self::sharing`], and of which URLs lead to the site's copies. A copy that is out
    /// of reach misses its purges, so the disk must not keep it for the day that a change is undone.
    /// The disk cache keeps this from one release to the next.
    pub fn sharing_on_disk<'a>(&self, sites: impl Iterator<Item = &'a Self>) -> u128 {
        let overlaps = |other: &&Self| {
            other.name == self.name
                || other.hosts == self.hosts
                || other.hosts.iter().any(|host| self.fit(host).is_some())
        };
        let reach = |site: &'a Self| (&site.hosts, site.paths.as_ref().map(Patterns::texts));
        let rivals: Vec<_> = sites.filter(overlaps).map(reach).collect();
        let terms = (
            self.sharing(),
            rivals,
            &self.cache.ignore_params,
            &self.origin_host,
        );
        stable_digest([&*postcard::to_allocvec(&terms).unwrap_or_default()])
    }
}
