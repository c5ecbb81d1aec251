//! Safronov's baseline: a few pages of the visitor's cluster, drawn at random.
//!
//! A cluster's pages are those that were viewed or linked to. The seed is fixed, so that a
//! simulation can be repeated.

use hashlink::LruCache;
use slotmap::SecondaryMap;

use super::{Candidate, Known, Predictor, Stream};
use crate::config;
use crate::model::pool::UrlId;
use crate::observation::Kind;

const MAX_CLUSTERS: usize = 256;
const MAX_PAGES: usize = 16_384;

pub struct Random {
    candidates: usize,
    pages: LruCache<Box<str>, Vec<UrlId>>,
    listed: SecondaryMap<UrlId, ()>,
    rng: fastrand::Rng,
}

impl Random {
    pub fn new(settings: &config::Random) -> Self {
        Self {
            candidates: settings.candidates,
            pages: LruCache::new(MAX_CLUSTERS),
            listed: SecondaryMap::new(),
            rng: fastrand::Rng::with_seed(0),
        }
    }

    fn list(&mut self, cluster: &str, page: UrlId) {
        self.listed.insert(page, ());
        let Some(pages) = self.pages.get_mut(cluster) else {
            self.pages.insert(cluster.into(), vec![page]);
            return;
        };
        if pages.len() == MAX_PAGES {
            let leaving = pages.swap_remove(self.rng.usize(..MAX_PAGES));
            self.listed.remove(leaving);
        }
        pages.push(page);
    }
}

impl Predictor for Random {
    fn request(&mut self, stream: Stream, known: Known) -> Vec<Candidate> {
        let (Kind::Page, Some(&page)) = (stream.kind, stream.requests.last()) else {
            return Vec::new();
        };
        let clusters = known.pool.clusters();
        let cluster = |id| Some(clusters.cluster_of(known.pool.get(id)?.target.path()));
        let links = known.graph.links(page).iter().map(|link| link.url);
        for id in links.chain([page]) {
            if !self.listed.contains_key(id)
                && let Some(cluster) = cluster(id)
            {
                self.list(cluster, id);
            }
        }
        let Some(pages) = cluster(page).and_then(|cluster| self.pages.get(cluster)) else {
            return Vec::new();
        };
        let mut drawn: Vec<UrlId> = (0..self.candidates)
            .map(|_| pages[self.rng.usize(..pages.len())])
            .filter(|id| *id != page)
            .collect();
        drawn.sort_unstable();
        drawn.dedup();
        // The true probability is below the planner's minimum, so the baseline would never
        // prefetch.
        let probability = 1.0 / self.candidates as f32;
        let candidate = |url| Candidate::page(url, probability);
        drawn.into_iter().map(candidate).collect()
    }
}
