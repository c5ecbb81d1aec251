//! Visits: the pages that each visitor went through, until 30 idle minutes have passed.

use std::time::Duration;

use hashlink::LinkedHashMap;

use super::pool::UrlId;
use crate::observation::VisitorId;
use crate::time::Timestamp;

const IDLE: Duration = Duration::from_secs(30 * 60);
const MAX_VISITS: usize = 50_000;
const MAX_TRAIL: usize = 16;
const MAX_REQUESTS: usize = 64;

/// What a request says about where it came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Referrer {
    Absent,
    /// A URL of the site that the model has not seen, such as a personal page.
    Unknown,
    Known(UrlId),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Arrival {
    /// A click on the last page of the trail.
    Click,
    /// From outside, or at the end of a redirect whose click is already counted.
    Entry,
    /// A reload, or a move through the browser's history.
    Repeat,
}

#[derive(Debug, Default)]
pub struct Visit {
    /// The pages that led to the current one, oldest first. Going back removes pages from it.
    trail: Vec<UrlId>,
    /// The latest requests as they arrived, assets included.
    requests: Vec<UrlId>,
    number: u64,
    redirected_to: Option<UrlId>,
    last_seen: Timestamp,
}

impl Visit {
    pub fn trail(&self) -> &[UrlId] {
        &self.trail
    }

    /// Cuts the trail back to the page from which `page` was reached.
    pub fn arrive(&mut self, page: UrlId, referrer: Referrer) -> Arrival {
        if self.redirected_to.take() == Some(page) {
            return Arrival::Entry;
        }
        if self.trail.last() == Some(&page) {
            self.trail.pop();
            return Arrival::Repeat;
        }
        match referrer {
            Referrer::Absent => {}
            Referrer::Known(from) if from != page => {
                if let Some(at) = self.trail.iter().rposition(|p| *p == from) {
                    let taken_before = self.trail.get(at + 1) == Some(&page);
                    self.trail.truncate(at + 1);
                    if taken_before {
                        return Arrival::Repeat;
                    }
                } else {
                    self.trail.clear();
                    self.trail.push(from);
                }
            }
            Referrer::Known(_) | Referrer::Unknown => self.trail.clear(),
        }
        if self.trail.is_empty() {
            Arrival::Entry
        } else {
            Arrival::Click
        }
    }

    pub fn view(&mut self, page: UrlId) {
        if self.trail.len() == MAX_TRAIL {
            self.trail.remove(0);
        }
        self.trail.push(page);
    }

    /// Returns the visit's number and its latest requests, unless this one only repeats the last.
    pub fn request(&mut self, url: UrlId) -> Option<(u64, &[UrlId])> {
        if self.requests.last() == Some(&url) {
            return None;
        }
        if self.requests.len() == MAX_REQUESTS {
            self.requests.remove(0);
        }
        self.requests.push(url);
        Some((self.number, &self.requests))
    }

    pub fn redirect(&mut self, to: Option<UrlId>) {
        self.redirected_to = to;
    }
}

#[derive(Default)]
pub struct Visits {
    /// Least recently seen first.
    open: LinkedHashMap<VisitorId, Visit>,
    begun: u64,
}

impl Visits {
    pub fn len(&self) -> usize {
        self.open.len()
    }

    /// Returns the visitor's open visit, or starts a new one.
    pub fn resume(&mut self, visitor: VisitorId, now: Timestamp) -> &mut Visit {
        self.expire(now);
        if self.open.to_back(&visitor).is_none() && self.len() == MAX_VISITS {
            self.open.pop_front();
        }
        let visit = self.open.entry(visitor).or_insert_with(|| {
            self.begun += 1;
            Visit {
                number: self.begun,
                ..Visit::default()
            }
        });
        visit.last_seen = visit.last_seen.max(now);
        visit
    }

    pub fn expire(&mut self, now: Timestamp) {
        while (self.open.front()).is_some_and(|(_, visit)| now.since(visit.last_seen) >= IDLE) {
            self.open.pop_front();
        }
    }
}
