//! Predicts a cluster's most important pages (Safronov).
//!
//! A page's score is its rank times its requests. The visitor is taken for PageRank's own surfer,
//! who follows a link with the probability `damping` and else jumps within the cluster, choosing by
//! score either way.

use foldhash::HashMap;

use super::{Candidate, Known, Predictor};
use crate::config;
use crate::model::pool::{Directory, UrlId};
use crate::model::ranking::{Clusters, JobResult};

/// How many of each cluster's best pages a jump may reach.
const TOP_PAGES: usize = 16;

/// One request is added, so that a linked page that nobody has asked for can still win.
pub fn score(url: UrlId, known: Known) -> f32 {
    let page = known.pool.get(known.pool.page(url));
    page.map_or(0.0, |page| page.rank * (page.requests.at(known.now) + 1.0))
}

pub struct PageRank {
    damping: f32,
    clusters: Clusters,
    top_pages: HashMap<Directory, Vec<UrlId>>,
}

impl PageRank {
    pub fn new(settings: &config::PageRank) -> Self {
        Self {
            damping: settings.damping as f32,
            clusters: Clusters::default(),
            top_pages: HashMap::default(),
        }
    }
}

/// Divides `probability` among `urls` by their scores.
fn share(urls: impl Iterator<Item = UrlId>, probability: f32, known: Known) -> Vec<Candidate> {
    let scored = urls.map(|url| Candidate::page(url, score(url, known)));
    let mut candidates: Vec<Candidate> = scored.filter(|c| c.probability > 0.0).collect();
    let total: f32 = candidates.iter().map(|c| c.probability).sum();
    for candidate in &mut candidates {
        candidate.probability *= probability / total;
    }
    candidates
}

impl Predictor for PageRank {
    fn pages(&self, trail: &[UrlId], known: Known) -> Vec<Candidate> {
        let Some(&page) = trail.last() else {
            return Vec::new();
        };
        let links = known.graph.links(page).iter().map(|link| link.url);
        let mut candidates = share(links, self.damping, known);
        let cluster = known.pool.get(page).map(|p| self.clusters.of(p.directory));
        let top_pages = cluster.and_then(|cluster| self.top_pages.get(&cluster));
        let others = top_pages.into_iter().flatten().filter(|id| **id != page);
        for jump in share(others.copied(), 1.0 - self.damping, known) {
            match candidates.iter_mut().find(|c| c.url == jump.url) {
                Some(linked) => linked.probability += jump.probability,
                None => candidates.push(jump),
            }
        }
        candidates
    }

    fn uses_ranks(&self) -> bool {
        true
    }

    fn ranked(&mut self, result: JobResult, known: Known) {
        self.clusters = result.clusters;
        self.top_pages.retain(|c, _| self.clusters.of(*c) == *c);
        for (cluster, mut pages) in result.ranks {
            for (id, value) in &mut pages {
                *value = score(*id, known);
            }
            if pages.len() > TOP_PAGES {
                pages.select_nth_unstable_by(TOP_PAGES, |a, b| b.1.total_cmp(&a.1));
            }
            let top_pages = pages.iter().take(TOP_PAGES).map(|(id, _)| *id);
            self.top_pages.insert(cluster, top_pages.collect());
        }
    }
}
