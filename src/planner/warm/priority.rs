//! What comes first: the most requests expected in a lifetime, for each second of origin time.

use std::time::Duration;

use super::Warming;
use super::schedule::{Entry, Place};
use crate::model::{Demand, UrlId};
use crate::observation::{CopyInfo, Kind};
use crate::time::Timestamp;

/// The requests per second that are expected of an unvisited page of average rank. It is one in a
/// hundred days, so a page that has had a visitor within some weeks comes first.
const UNVISITED_RATE: f32 = 1.0 / (100.0 * 86_400.0);
/// About the PageRank of a page that nothing links to.
const UNLINKED_RANK: f32 = 0.2;
/// Each link between an unvisited page and a visited or listed one leaves it this much of its rank.
/// Otherwise a calendar, whose pages all link to each other, would outrank the rest of the site.
const PER_LINK: f32 = 0.25;
/// In a fleet, another node's pages are fetched only when this node's own are much less valuable.
const OTHER_NODES_SHARE: f32 = 0.25;
/// What is charged where no time has been measured, as in most logs.
const ASSUMED_PAGE_TIME: Duration = Duration::from_millis(300);
const ASSUMED_ASSET_TIME: Duration = Duration::from_millis(10);
/// Each page moves the typical values by one part in this many, once there have been as many.
const SMOOTHING: u32 = 64;
/// A review of every priority takes place at most once in this time per URL, so that reviews take a
/// constant share of a core.
const REVIEW_PAUSE_PER_URL: Duration = Duration::from_micros(100);

/// What to expect of a page that has not been fetched.
#[derive(Default)]
pub struct Typical {
    /// The mean logarithms of the lifetime, the origin's time and the size.
    means: [f32; 3],
    pages: u32,
    /// The means that priorities are based on. They follow the others in steps, since priorities
    /// from different means cannot be compared.
    in_use: [f32; 3],
}

impl Typical {
    /// Returns whether the values in use have changed.
    pub fn add(&mut self, copy: &CopyInfo) -> bool {
        let cost = or_assumed(copy.origin_time, Kind::Page).as_secs_f32();
        let values = [copy.lifetime.as_secs_f32(), cost, copy.size as f32];
        self.pages = SMOOTHING.min(self.pages + 1);
        for (mean, value) in self.means.iter_mut().zip(values) {
            *mean += (value.max(1e-6).ln() - *mean) / self.pages as f32;
        }
        let has_doubled = |(mean, used): (&f32, f32)| (mean - used).abs() > 2f32.ln();
        let has_moved = self.pages == 1 || self.means.iter().zip(self.in_use).any(has_doubled);
        if has_moved {
            self.in_use = self.means;
        }
        has_moved
    }

    pub fn lifetime(&self) -> f32 {
        self.in_use[0].exp()
    }

    pub fn cost(&self) -> Duration {
        Duration::try_from_secs_f32(self.in_use[1].exp()).unwrap_or(ASSUMED_PAGE_TIME)
    }

    pub fn size(&self) -> u64 {
        self.in_use[2].exp() as u64
    }
}

pub fn or_assumed(time: Duration, kind: Kind) -> Duration {
    match kind {
        _ if !time.is_zero() => time,
        Kind::Asset => ASSUMED_ASSET_TIME,
        Kind::Page | Kind::Data => ASSUMED_PAGE_TIME,
    }
}

impl Warming<'_> {
    /// The requests per second that are expected of a URL.
    pub(super) fn rate(&self, now: Timestamp, id: UrlId) -> f32 {
        let own = |id| {
            let (url, entry) = (self.model.url(id)?, self.warmer.schedule.entries.get(id)?);
            let is_linked = url.linked_by > 0 || entry.is_home;
            let rank = if is_linked { url.rank } else { UNLINKED_RANK };
            let rank = rank * PER_LINK.powi(entry.depth.into());
            // A new page is expected to fare like one that was requested when it appeared.
            let newness = entry.new_since.map(|time| Demand::once(time).rate(now));
            Some(url.demand.rate(now) + newness.unwrap_or(0.0) + UNVISITED_RATE * rank)
        };
        let entry = self.warmer.schedule.entries.get(id);
        let inherited = entry.and_then(|entry| own(entry.needed_by?));
        own(id).unwrap_or(0.0).max(inherited.unwrap_or(0.0))
    }

    /// The origin's expected time for a URL.
    pub(super) fn cost(&self, id: UrlId, kind: Kind) -> Duration {
        or_assumed(self.costs.estimate(id, kind), kind)
    }

    /// In seconds.
    pub(super) fn lifetime(&self, entry: &Entry) -> f32 {
        match entry.lifetime {
            Duration::ZERO => self.warmer.typical.lifetime(),
            known => known.as_secs_f32(),
        }
    }

    /// The seconds of freshness that a second of the budget buys.
    pub(super) fn yield_of(&self, id: UrlId) -> Option<f32> {
        let entry = self.warmer.schedule.entries.get(id)?;
        let measured = self.costs.of(id).map(|time| or_assumed(time, entry.kind));
        let cost = measured.unwrap_or_else(|| self.warmer.typical.cost());
        Some(self.lifetime(entry) / self.warmer.allowance.time_to_earn(cost).as_secs_f32())
    }

    /// Returns `None` for a URL that is no longer known.
    pub(super) fn priority(&self, now: Timestamp, id: UrlId) -> Option<f32> {
        let (url, entry) = (self.model.url(id)?, self.warmer.schedule.entries.get(id)?);
        let mut fresh_time = self.yield_of(id)?;
        // Assets are cheap and last long, so on their own merits they would all precede the pages.
        if entry.kind == Kind::Asset {
            let (typical, allowance) = (&self.warmer.typical, &self.warmer.allowance);
            let usual =
                || typical.lifetime() / allowance.time_to_earn(typical.cost()).as_secs_f32();
            let page = entry.needed_by.and_then(|page| self.yield_of(page));
            fresh_time = page.unwrap_or_else(usual);
        }
        let is_ours = (self.warmer.is_ours)(&url.target);
        let share = if is_ours { 1.0 } else { OTHER_NODES_SHARE };
        Some((self.rate(now, id) * fresh_time * share).max(f32::MIN_POSITIVE))
    }

    /// Has a URL examined when its priority comes up.
    pub(super) fn make_ready(&mut self, now: Timestamp, id: UrlId) {
        match self.priority(now, id) {
            Some(priority) => self.warmer.schedule.put(id, Place::Ready(priority)),
            None => self.warmer.schedule.remove(id),
        }
    }

    /// Works out every priority again, if what they rest on has changed.
    pub(super) fn review_if_due(&mut self, now: Timestamp) {
        let warmer = &mut *self.warmer;
        warmer.is_outdated |= warmer.evictions != self.model.evictions();
        if now >= warmer.next_review {
            let has_new_variant = warmer.variants.take_growth();
            if has_new_variant || warmer.is_outdated {
                self.review(now, has_new_variant);
            }
        }
    }

    /// Drops the URLs that the model has evicted. With `wake_all`, the others stop waiting.
    pub(super) fn review(&mut self, now: Timestamp, wake_all: bool) {
        let (entries, model) = (&mut self.warmer.schedule.entries, &self.model);
        entries.retain(|id, _| model.url(id).is_some());
        let is_ready = |(_, entry): &(UrlId, &Entry)| match entry.place {
            Place::Ready(_) => true,
            Place::Until(_) => wake_all,
            Place::InHand => false,
        };
        let ready: Vec<_> = entries.iter().filter(is_ready).map(|(id, _)| id).collect();
        for id in ready {
            if let Some(priority) = self.priority(now, id) {
                self.warmer.schedule.entries[id].place = Place::Ready(priority);
            }
        }
        let warmer = &mut *self.warmer;
        warmer.schedule.reindex();
        (warmer.is_outdated, warmer.evictions) = (false, self.model.evictions());
        warmer.next_review = now + REVIEW_PAUSE_PER_URL * warmer.schedule.entries.len() as u32;
    }
}
