//! What the sampled page views had in common. Old views fade, so advice that is taken goes away.

use std::collections::{BTreeMap, HashMap};
use std::net::IpAddr;
use std::time::Duration;

use hashlink::LruCache;
use http::header::USER_AGENT;
use ipnet::IpNet;

use super::crowd::Crowd;
use super::finding::Finding;
use super::landings::Landings;
use super::wording;
use crate::cache::{Policy, Unstorable};
use crate::config;
use crate::observation::{CopyInfo, OriginLoad, Served, VisitorId};
use crate::time::Timestamp;

/// All counts are halved at this many views.
const MEMORY: u32 = 400;
/// No share is judged from fewer views.
const MIN_VIEWS: u32 = 10;
const MAX_COOKIES: usize = 64;
const MAX_HTTP_ONLY: usize = 1024;
/// A page that lasts longer than this is unlikely to be meant to.
const LONG_LIFETIME: Duration = Duration::from_secs(7 * 86_400);
pub const MAX_NAME_BYTES: usize = 64;
const MAX_COPIES: usize = 4096;

/// What a sample is judged against.
pub struct Circumstances<'a> {
    pub now: Timestamp,
    /// The cache's size, if it is full.
    pub full_cache: Option<u64>,
    pub trusted: &'a [IpNet],
    pub origin: OriginLoad,
    pub site: &'a config::Site,
}

pub struct Sample {
    views: u32,
    anonymous: u32,
    unstorable: HashMap<Unstorable, u32>,
    /// For each first reason, all that applied to the last page that had it.
    pub blockers: HashMap<Unstorable, Vec<Unstorable>>,
    cookies: BTreeMap<String, Crowd>,
    /// The names of the cookies that the origin has set as `HttpOnly`.
    pub http_only: LruCache<String, ()>,
    /// Views of copies with a long lifetime, the last such lifetime, and views that varied by user agent.
    long_lived: u32,
    lifetime: Duration,
    by_agent: u32,
    /// The last view's address, and the views in a row from it.
    address: Option<(IpAddr, Crowd)>,
    /// When each copy that was seen expires.
    copies: LruCache<u64, Timestamp>,
    /// Views of a copy that had not expired, and those of them that went to the origin anyway.
    returns: u32,
    refetches: u32,
    pub landings: Landings,
}

impl Default for Sample {
    fn default() -> Self {
        Self {
            views: 0,
            anonymous: 0,
            unstorable: HashMap::new(),
            blockers: HashMap::new(),
            cookies: BTreeMap::new(),
            http_only: LruCache::new(MAX_HTTP_ONLY),
            long_lived: 0,
            lifetime: Duration::ZERO,
            by_agent: 0,
            address: None,
            copies: LruCache::new(MAX_COPIES),
            returns: 0,
            refetches: 0,
            landings: Landings::default(),
        }
    }
}

impl Sample {
    pub fn view(&mut self, address: IpAddr, visitor: VisitorId) {
        self.views += 1;
        self.address.take_if(|(last, _)| *last != address);
        let (_, run) = self
            .address
            .get_or_insert_with(|| (address, Crowd::default()));
        run.add(visitor);
    }

    pub fn anonymous(
        &mut self,
        now: Timestamp,
        served: Served,
        copy: Result<CopyInfo, Unstorable>,
    ) {
        self.anonymous += 1;
        match copy {
            Ok(copy) => {
                let was_fresh = self.copies.insert(copy.id, copy.fresh_until) > Some(now);
                self.returns += u32::from(was_fresh);
                self.refetches += u32::from(was_fresh && served == Served::Fetched);
            }
            Err(reason) => *self.unstorable.entry(reason).or_default() += 1,
        }
    }

    pub fn stored(&mut self, policy: &Policy) {
        if policy.freshness.span() > LONG_LIFETIME {
            (self.long_lived, self.lifetime) = (self.long_lived + 1, policy.freshness.lifetime);
        }
        self.by_agent += u32::from(policy.vary.names().contains(&USER_AGENT));
    }

    pub fn personal<'a>(&mut self, visitor: VisitorId, cookies: impl Iterator<Item = &'a str>) {
        // Only names that are safe in a log and in YAML are kept.
        let is_plain = |name: &&str| {
            (1..=MAX_NAME_BYTES).contains(&name.len())
                && name
                    .bytes()
                    .all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte))
        };
        let mut names: Vec<&str> = cookies.take(MAX_COOKIES).filter(is_plain).collect();
        names.sort_unstable();
        names.dedup();
        for name in names {
            if self.cookies.len() < MAX_COOKIES || self.cookies.contains_key(name) {
                self.cookies.entry(name.into()).or_default().add(visitor);
            }
        }
    }

    pub fn judge(&mut self, given: &Circumstances) -> Vec<Finding> {
        let mut findings = Vec::new();
        let common = (self.cookies.iter()).filter(|(_, crowd)| crowd.has_over(self.views / 2));
        let cookies = wording::cookies(
            common.map(|(name, _)| name.as_str()).collect(),
            |name| self.http_only.contains_key(name),
            given.site.cache.session_cookies.is_some(),
        );
        // Where cookies leave few views anonymous, those few must show what else is in the way.
        let has_enough = self.anonymous >= if cookies.is_some() { 1 } else { MIN_VIEWS };
        let refused: u32 = self.unstorable.values().sum();
        if let Some((first, _)) = self.unstorable.iter().max_by_key(|(_, count)| **count)
            && has_enough
            && refused > self.anonymous * 3 / 4
        {
            let others = self
                .blockers
                .get(first)
                .into_iter()
                .flatten()
                .filter(|other| *other != first);
            let reasons: Vec<_> = [first].into_iter().chain(others).copied().collect();
            findings.push(wording::unstorable(&reasons, refused, self.anonymous));
        }
        findings.extend(cookies);
        let is_usual = |count: u32| has_enough && count > self.anonymous / 2;
        let is_meant = !given.site.purge_from.is_empty() || given.site.cache.max_ttl.is_some();
        findings.extend(
            (is_usual(self.long_lived) && !is_meant).then(|| wording::long_lifetime(self.lifetime)),
        );
        findings.extend(is_usual(self.by_agent).then(wording::varies_by_agent));
        if let Some((address, run)) = &self.address
            && run.has_over(self.views * 9 / 10)
            && !given.trusted.iter().any(|range| range.contains(address))
        {
            findings.push(wording::one_address(*address));
        }
        if let Some(size) = given.full_cache
            && self.returns >= MIN_VIEWS
            && self.refetches > self.returns / 4
        {
            findings.push(wording::small_cache(size, self.refetches, self.returns));
        }
        findings.extend(self.landings.judge(given.now, given.origin));
        self.fade();
        findings
    }

    fn fade(&mut self) {
        if self.cookies.len() == MAX_COOKIES {
            self.cookies
                .retain(|_, crowd| crowd.has_over(self.views / 4));
        }
        if self.views >= MEMORY {
            self.landings.halve();
            let crowds = self
                .cookies
                .values_mut()
                .chain(self.address.iter_mut().map(|(_, run)| run));
            [
                &mut self.views,
                &mut self.anonymous,
                &mut self.long_lived,
                &mut self.by_agent,
                &mut self.returns,
                &mut self.refetches,
            ]
            .into_iter()
            .chain(self.unstorable.values_mut())
            .chain(crowds.map(|crowd| &mut crowd.views))
            .for_each(|count| *count /= 2);
        }
    }
}
