//! What the sampled page views had in common. Old views fade, so advice that is taken goes away.

use std::collections::{BTreeMap, HashMap};
use std::net::IpAddr;

use hashlink::LruCache;
use ipnet::IpNet;

use super::crowd::Crowd;
use super::finding::Finding;
use super::landings::Landings;
use super::wording;
use crate::cache::Unstorable;
use crate::observation::{CopyInfo, OriginLoad, Served, VisitorId};
use crate::time::Timestamp;

/// All counts are halved at this many views.
const MEMORY: u32 = 400;
/// No share is judged from fewer views.
const MIN_VIEWS: u32 = 10;
const MAX_COOKIES: usize = 64;
const MAX_NAME_BYTES: usize = 64;
const MAX_COPIES: usize = 4096;

/// What a sample is judged against.
pub struct Circumstances<'a> {
    pub now: Timestamp,
    /// The cache's size, if it is full.
    pub full_cache: Option<u64>,
    pub trusted: &'a [IpNet],
    pub origin: OriginLoad,
}

pub struct Sample {
    views: u32,
    anonymous: u32,
    unstorable: HashMap<Unstorable, u32>,
    cookies: BTreeMap<String, Crowd>,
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
            cookies: BTreeMap::new(),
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
        let refused: u32 = self.unstorable.values().sum();
        if let Some((reason, _)) = self.unstorable.iter().max_by_key(|(_, count)| **count)
            && self.anonymous >= MIN_VIEWS
            && refused > self.anonymous * 3 / 4
        {
            findings.push(wording::unstorable(*reason, refused, self.anonymous));
        }
        let common = self
            .cookies
            .iter()
            .filter(|(_, crowd)| crowd.has_over(self.views / 2));
        findings.extend(wording::cookies(
            common.map(|(name, _)| name.as_str()).collect(),
        ));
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
