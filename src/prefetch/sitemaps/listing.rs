//! The pages that the sitemaps list, and what their `lastmod` says has changed.

use std::collections::HashMap;
use std::time::Duration;

use super::lastmod::Lastmod;
use crate::target::Target;
use crate::time::Timestamp;

/// One edit moves a page and perhaps the home page, even where those are most of the file.
const MIN_MASS: usize = 3;
/// Values this close together were written by one run of a generator.
const ONE_RUN: Duration = Duration::from_secs(60);
/// At the first reading, older values are taken to be older than every copy.
const RECENT: Duration = Duration::from_secs(24 * 3600);

struct Listed {
    /// The latest value so far, since two files may give a page different ones.
    lastmod: Option<Lastmod>,
    is_seen: bool,
}

pub struct Listing {
    pages: HashMap<Target, Listed>,
    max_pages: usize,
    /// The sitemaps have been read before, so what they add is new.
    has_history: bool,
}

/// What one file says.
#[derive(Debug, Default)]
pub struct Update {
    /// Each page, with the time at which it was new, if that is news.
    pub pages: Vec<(Target, Option<Timestamp>)>,
    /// A copy of one of these is out of date if it was fetched before the time given.
    pub changed: HashMap<Target, Timestamp>,
    /// Some pages were left out, because the listing is full.
    pub is_cut: bool,
}

impl Listing {
    pub fn new(max_pages: usize) -> Self {
        Self {
            pages: HashMap::new(),
            max_pages,
            has_history: false,
        }
    }

    pub fn len(&self) -> usize {
        self.pages.len()
    }

    pub fn update(&mut self, now: Timestamp, mut file: Vec<(Target, Option<Lastmod>)>) -> Update {
        for (_, lastmod) in &mut file {
            lastmod.take_if(|lastmod| lastmod.is_future(now));
        }
        let dated = || {
            file.iter()
                .filter_map(|(page, time)| Some((page, (*time)?)))
        };
        let has_moved = |(page, time): &(&Target, Lastmod)| {
            (self.pages.get(*page)).is_some_and(|known| known.lastmod < Some(*time))
        };
        let is_mass = |count: usize| count >= MIN_MASS && 2 * count > dated().count();
        let is_mass_move = is_mass(dated().filter(has_moved).count());
        let is_uniform = is_mass(largest_run(dated().map(|(_, time)| time.start).collect()));

        let mut update = Update::default();
        for (page, lastmod) in file {
            let before = self.pages.get(&page).map(|known| known.lastmod);
            if before.is_none() && self.pages.len() >= self.max_pages {
                update.is_cut = true;
                continue;
            }
            let news = lastmod.filter(|_| match before {
                Some(before) => before < lastmod && !is_mass_move,
                None => !is_uniform,
            });
            let is_added = before.is_none() && self.has_history;
            // Copies outlast a reload, so even the first reading may show an edit.
            let is_recent = |news: &Lastmod| now.since(news.end) < RECENT;
            if let Some(news) = news.filter(|n| before.is_some() || is_added || is_recent(n)) {
                update.changed.insert(page.clone(), news.end);
            }
            let new_since = news.map(|news| news.start.min(now));
            let listed = Listed {
                lastmod: lastmod.max(before.flatten()),
                is_seen: true,
            };
            self.pages.insert(page.clone(), listed);
            (update.pages).push((page, new_since.or(is_added.then_some(now))));
        }
        update
    }

    /// Ends a reading of all files. If it was complete, returns the pages that have left them.
    pub fn end_reading(&mut self, is_complete: bool) -> Vec<Target> {
        let gone = (self.pages).extract_if(|_, page| {
            let was_seen = std::mem::take(&mut page.is_seen);
            is_complete && !was_seen
        });
        let gone = gone.map(|(page, _)| page).collect();
        self.has_history |= is_complete && !self.pages.is_empty();
        gone
    }
}

/// The most times that lie within [`ONE_RUN`] of each other.
fn largest_run(mut times: Vec<Timestamp>) -> usize {
    times.sort_unstable();
    let run = |(at, first): (usize, &Timestamp)| {
        times[at..].partition_point(|time| *time <= *first + ONE_RUN)
    };
    times.iter().enumerate().map(run).max().unwrap_or(0)
}
