//! What is known: the home page, what visitors asked for, what the sitemaps list, and what those
//! pages link to and need.

use std::collections::VecDeque;
use std::sync::Arc;

use super::Warming;
use super::schedule::{Entry, Place, Standing};
use crate::links::Links;
use crate::model::{UrlId, Visitors};
use crate::observation::{Agent, CopyInfo, Kind, Observation};
use crate::target::Target;
use crate::time::Timestamp;

/// This ends a crawl of an endless calendar.
const MAX_DEPTH: u8 = 10;
/// Unvisited pages are added until this share of `prefetch.max_urls` is known, and unvisited assets
/// until the second. The rest is left to what visitors ask for.
const PAGE_SHARE: f64 = 0.9;
const ASSET_SHARE: f64 = 0.6;

impl Warming<'_> {
    /// Adds a page from a sitemap. Returns false if too many URLs are known already.
    pub fn list(&mut self, now: Timestamp, target: &Target, new_since: Option<Timestamp>) -> bool {
        if self.model.find(target).is_none() && !self.has_room_for(Kind::Page) {
            return false;
        }
        let id = self.model.intern(target);
        if let Some(url) = self.model.url_mut(id) {
            url.listed = true;
        }
        if self.add(now, id, Kind::of(None, None, target.path()), 0) {
            self.follow(now, id);
        }
        if let Some(entry) = self.warmer.schedule.entries.get_mut(id)
            && new_since > entry.new_since
        {
            entry.new_since = new_since;
            for variant in self.warmer.variants.chosen().iter() {
                self.backoffs.clear(target, variant);
            }
            self.wake(now, id);
        }
        self.model.trim();
        true
    }

    /// Notes that a page has left the sitemaps.
    pub fn unlist(&mut self, target: &Target) {
        if let Some(url) = self
            .model
            .find(target)
            .and_then(|id| self.model.url_mut(id))
        {
            url.listed = false;
        }
    }

    /// Learns from a request, after the model has.
    pub(in crate::planner) fn observe(&mut self, seen: &Observation) {
        let is_wanted = seen.agent == Agent::Person && seen.kind != Kind::Data && seen.status < 400;
        let found = seen.copy.as_ref().zip(self.model.find(&seen.target));
        let Some((copy, id)) = found.filter(|_| is_wanted) else {
            return;
        };
        if (seen.kind, seen.status) == (Kind::Page, 200) {
            self.warmer.variants.count(&seen.variant, seen.visitor);
        }
        let is_nearer = self.add(seen.at, id, seen.kind, 0);
        let Some(entry) = self.warmer.schedule.entries.get(id).copied() else {
            // A page that may be a one-time link is no start for a crawl either.
            return;
        };
        if is_nearer || copy.fresh_until > entry.fresh_until {
            self.note_copy(id, copy);
            self.follow(seen.at, id);
        }
        let is_in_order = matches!(entry.place, Place::Until(time) if time < copy.fresh_until);
        if !is_in_order || entry.standing != Standing::Wanted {
            self.wake(seen.at, id);
        }
    }

    /// Adds the home page, and what a saved or shared model knows visitors to have asked for.
    pub(super) fn adopt_model(&mut self, now: Timestamp) {
        if self.warmer.merges.replace(self.model.merges()) == Some(self.model.merges()) {
            return;
        }
        let urls = self.model.all_urls();
        let visited =
            urls.filter(|(_, url)| url.visitors != Visitors::None || !url.demand.is_none());
        let mut roots: Vec<_> = visited.map(|(id, url)| (id, url.likely_kind())).collect();
        let home = self.model.intern(&self.warmer.home);
        self.make_home(now, home, 0);
        roots.retain(|(id, kind)| self.add(now, *id, *kind, 0));
        self.follow_all(now, roots.iter().map(|(id, _)| *id).chain([home]).collect());
        self.warmer.is_outdated = true;
    }

    fn make_home(&mut self, now: Timestamp, id: UrlId, depth: u8) {
        if let Some(url) = self.model.url_mut(id) {
            url.counts_as_linked = true;
        }
        self.add(now, id, Kind::Page, depth);
        if let Some(entry) = self.warmer.schedule.entries.get_mut(id)
            && !entry.is_home
        {
            (entry.is_home, entry.new_since) = (true, Some(now));
            self.wake(now, id);
        }
    }

    /// Adds a URL if the safety rules allow it. Returns whether it is new, or less deep than before.
    fn add(&mut self, now: Timestamp, id: UrlId, kind: Kind, depth: u8) -> bool {
        let warmer = &mut *self.warmer;
        if let Some(entry) = warmer.schedule.entries.get_mut(id) {
            let is_nearer = depth < entry.depth;
            entry.depth = entry.depth.min(depth);
            if is_nearer && matches!(entry.place, Place::Ready(_)) {
                self.make_ready(now, id);
            }
            return is_nearer;
        }
        let url = self.model.url(id);
        let is_allowed = url.is_some_and(|url| warmer.eligibility.check(id, url).is_ok());
        if is_allowed {
            warmer.schedule.entries.insert(id, Entry::new(kind, depth));
            self.make_ready(now, id);
        }
        is_allowed
    }

    /// Has a URL examined again, unless that is happening.
    pub(super) fn wake(&mut self, now: Timestamp, id: UrlId) {
        let entry = self.warmer.schedule.entries.get(id);
        if entry.is_some_and(|entry| entry.place != Place::InHand) {
            self.make_ready(now, id);
        }
    }

    fn has_room_for(&self, kind: Kind) -> bool {
        let share = match kind {
            Kind::Asset => ASSET_SHARE,
            Kind::Page | Kind::Data => PAGE_SHARE,
        };
        (self.warmer.schedule.entries.len() as f64) < share * self.warmer.max_urls as f64
    }

    pub(super) fn note_copy(&mut self, id: UrlId, copy: &CopyInfo) {
        let warmer = &mut *self.warmer;
        let Some(entry) = warmer.schedule.entries.get_mut(id) else {
            return;
        };
        if entry.kind == Kind::Page && entry.size == 0 {
            warmer.is_outdated |= warmer.typical.add(copy);
        }
        (entry.fresh_until, entry.lifetime) = (copy.fresh_until, copy.lifetime);
        entry.size = copy.size;
    }

    /// Reads a copy's links into the model, and adds what they lead to.
    pub(super) fn read(&mut self, now: Timestamp, id: UrlId, copy: &CopyInfo) {
        self.note_copy(id, copy);
        if let Some(links) = &copy.links {
            let useful = self.useful_links(id, links);
            self.model.read_copy(id, Some(&useful));
        }
        self.follow(now, id);
    }

    /// Leaves out the unknown URLs that would never be warmed. A crawl meets so many of them that
    /// they would push out of the model what visitors taught it.
    fn useful_links(&self, id: UrlId, links: &Arc<Links>) -> Arc<Links> {
        let entry = self.warmer.schedule.entries.get(id);
        let goes_on = entry.is_some_and(|e| e.depth < MAX_DEPTH) && self.has_room_for(Kind::Page);
        let is_known = |target| self.model.find(target).is_some();
        let anchors = links.anchors.iter().filter(|anchor| {
            is_known(&anchor.target)
                || ((goes_on || anchor.forbidden)
                    && self.warmer.eligibility.allows_if_linked(&anchor.target))
        });
        let takes_assets = self.has_room_for(Kind::Asset);
        let assets = links.assets.iter();
        let assets = assets.filter(|a| (takes_assets && !a.optional) || is_known(&a.target));
        let (anchors, assets): (Vec<_>, Vec<_>) = (anchors.collect(), assets.collect());
        if (anchors.len(), assets.len()) == (links.anchors.len(), links.assets.len()) {
            return Arc::clone(links);
        }
        Arc::new(Links {
            anchors: anchors.into_iter().cloned().collect(),
            assets: assets.into_iter().cloned().collect(),
            canonical: links.canonical.clone(),
            wildcard_params: Vec::new(),
        })
    }

    pub(super) fn follow(&mut self, now: Timestamp, id: UrlId) {
        self.follow_all(now, [id].into());
    }

    /// Adds what the model knows these URLs to lead to, breadth first.
    fn follow_all(&mut self, now: Timestamp, mut open: VecDeque<UrlId>) {
        while let Some(id) = open.pop_front() {
            let Some(from) = self.warmer.schedule.entries.get_mut(id) else {
                continue;
            };
            let mut leads: Vec<_> = self.model.leads(id).collect();
            let was_read = from.is_read;
            from.is_read |= !leads.is_empty();
            let from = *from;
            let redirect = self.model.url(id).and_then(|url| url.redirect);
            leads.extend(redirect.map(|to| (to, from.kind)));
            if let Some(to) = redirect.filter(|_| from.is_home && from.depth < MAX_DEPTH) {
                self.make_home(now, to, from.depth + 1);
            }
            let page = from.needed_by.unwrap_or(id);
            for (to, kind) in leads {
                let is_known = self.warmer.schedule.entries.contains_key(to);
                // The last page's assets, and their imports, may lie deeper than any page.
                let most = MAX_DEPTH + super::super::MAX_DEPTH * u8::from(kind == Kind::Asset);
                if from.depth >= most || !(is_known || self.has_room_for(kind)) {
                    continue;
                }
                if self.add(now, to, kind, from.depth + 1) {
                    open.push_back(to);
                }
                if kind == Kind::Asset {
                    self.note_need(now, to, page);
                } else if was_read
                    && !is_known
                    && let Some(entry) = self.warmer.schedule.entries.get_mut(to)
                {
                    entry.new_since = Some(now);
                    self.wake(now, to);
                }
            }
        }
    }

    fn note_need(&mut self, now: Timestamp, asset: UrlId, page: UrlId) {
        let Some(entry) = self.warmer.schedule.entries.get(asset).copied() else {
            return;
        };
        let is_better = |old| old != page && self.rate(now, page) > self.rate(now, old);
        if entry.kind == Kind::Asset && entry.needed_by.is_none_or(is_better) {
            self.warmer.schedule.entries[asset].needed_by = Some(page);
            if matches!(entry.place, Place::Ready(_)) {
                self.make_ready(now, asset);
            }
        }
    }
}
