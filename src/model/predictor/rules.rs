//! Ordered association rules (Umapathi and Raja).
//!
//! A rule's head is any ordered subsequence of a visit's pages, so stray clicks in between do not
//! hide it. The latest visits are mined again, off the learner's thread, whenever a tenth of their
//! pages is new, which keeps the cost per view constant.

mod mining;

use foldhash::HashMap;
use hashlink::LinkedHashMap;
use slotmap::SecondaryMap;

use super::history::MAX_AGE;
use super::{Candidate, Known, Predictor, Stream};
use crate::config;
use crate::model::pool::UrlId;
use crate::observation::Kind;
use crate::time::Timestamp;
pub use mining::{Mining, RuleTree};

const MAX_PAGES_PER_VISIT: usize = 32;

#[derive(Default)]
pub struct Rules {
    settings: config::Rules,
    /// By the visit's number, oldest first, with the time that it began.
    visits: LinkedHashMap<u64, (Timestamp, Vec<UrlId>)>,
    too_large: SecondaryMap<UrlId, ()>,
    tree: RuleTree,
    new_views: usize,
    mined_views: usize,
    is_mining: bool,
}

impl Rules {
    pub fn new(settings: &config::Rules) -> Self {
        Self {
            settings: settings.clone(),
            ..Self::default()
        }
    }

    fn make_room(&mut self, now: Timestamp) {
        while let Some((_, (began, pages))) = self.visits.front()
            && (self.visits.len() > self.settings.visits || now.since(*began) > MAX_AGE)
        {
            self.mined_views = self.mined_views.saturating_sub(pages.len());
            self.visits.pop_front();
        }
    }
}

impl Predictor for Rules {
    fn request(&mut self, stream: Stream, known: Known) -> Vec<Candidate> {
        let (Kind::Page, Some(&page)) = (stream.kind, stream.requests.last()) else {
            return Vec::new();
        };
        if stream.size > self.settings.max_size {
            self.too_large.insert(page, ());
        } else {
            self.too_large.remove(page);
        }
        self.new_views += 1;
        let begin = || (known.now, Vec::new());
        let (_, pages) = self.visits.entry(stream.visit).or_insert_with(begin);
        if pages.len() == MAX_PAGES_PER_VISIT {
            pages.remove(0);
        }
        pages.push(page);
        let bodies = self.tree.bodies(pages, self.settings.confidence as f32);
        let mut candidates: Vec<Candidate> = (bodies.into_iter())
            .filter(|(url, _)| !self.too_large.contains_key(*url))
            .map(|(url, confidence)| Candidate::page(url, confidence))
            .collect();
        candidates
            .sort_by(|a, b| (b.probability.total_cmp(&a.probability)).then(a.url.cmp(&b.url)));
        candidates.truncate(self.settings.candidates);
        self.make_room(known.now);
        candidates
    }

    fn mining(&mut self, known: Known) -> Option<Mining> {
        if self.is_mining || self.new_views <= self.mined_views / 10 {
            return None;
        }
        let visits: Vec<Vec<UrlId>> = self.visits.values().map(|(_, p)| p.clone()).collect();
        let mut links = HashMap::default();
        for &page in visits.iter().flatten() {
            if let Some(document) = known.graph.get(page) {
                links.entry(page).or_insert_with(|| document.links.clone());
            }
        }
        self.is_mining = true;
        self.new_views = 0;
        self.mined_views = visits.iter().map(Vec::len).sum();
        Some(Mining {
            visits,
            links,
            aliases: known.pool.aliases().clone(),
            support: self.settings.support,
        })
    }

    fn mined(&mut self, tree: RuleTree) {
        self.tree = tree;
        self.is_mining = false;
    }
}
