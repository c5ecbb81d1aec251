//! PageRank of each cluster's link graph (Safronov), computed away from the learner.
//!
//! Only clusters whose links changed are ranked, in parallel, each from its previous ranks. One
//! iteration costs one pass over the cluster's links.

pub mod parts;

use std::sync::Arc;
use std::time::Duration;

use foldhash::{HashMap, HashSet};
use rayon::prelude::*;

use super::graph::{Graph, Link};
use super::link_matrix::LinkMatrix;
use super::pool::{Directory, Pool, UrlId};
use crate::cluster::REMAINDER;
use crate::time::Timestamp;

/// The mean change of a rank at which iteration stops.
const TOLERANCE: f64 = 1e-5;
const MAX_ITERATIONS: usize = 200;
/// The pause between jobs grows with the graph, which keeps their share of a core level.
const MIN_PAUSE: Duration = Duration::from_secs(1);
const PAUSE_PER_LINK: Duration = Duration::from_micros(20);

/// The directories that are clusters of their own.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Clusters(HashSet<Directory>);

impl Clusters {
    pub fn of(&self, directory: Directory) -> Directory {
        let own = self.0.get(&directory).copied();
        own.unwrap_or_else(|| Directory::of(REMAINDER))
    }
}

/// Decides when to rank, and what.
pub struct Ranking {
    damping: f64,
    clusters: Clusters,
    outstanding: bool,
    not_before: Timestamp,
    postponed: Vec<Directory>,
}

struct Page {
    id: UrlId,
    rank: f32,
    links: Arc<[Link]>,
}

pub struct Job {
    at: Timestamp,
    /// Until the next job.
    pause: Duration,
    damping: f64,
    clusters: Clusters,
    aliases: HashMap<UrlId, UrlId>,
    changed: Vec<(Directory, Vec<Page>)>,
}

pub struct JobResult {
    pub(super) at: Timestamp,
    pub(super) clusters: Clusters,
    pub(super) ranks: Vec<(Directory, Vec<(UrlId, f32)>)>,
    postponed: Vec<Directory>,
}

impl Ranking {
    pub fn new(damping: f64) -> Self {
        Self {
            damping,
            clusters: Clusters::default(),
            outstanding: false,
            not_before: Timestamp::default(),
            postponed: Vec::new(),
        }
    }

    pub fn job(&mut self, now: Timestamp, pool: &Pool, graph: &mut Graph) -> Option<Job> {
        if self.outstanding || now < self.not_before {
            return None;
        }
        let map = pool.clusters();
        let clusters = Clusters(map.sizes().map(|(name, _)| Directory::of(name)).collect());
        let mut directories = graph.take_changed();
        directories.extend(self.postponed.drain(..));
        for moved in clusters.0.symmetric_difference(&self.clusters.0) {
            directories.extend([*moved, Directory::of(REMAINDER)]);
        }
        self.clusters = clusters.clone();
        let empty = |directory| (clusters.of(directory), Vec::new());
        let mut changed: HashMap<_, Vec<Page>> = directories.into_iter().map(empty).collect();
        if changed.is_empty() || graph.documents().len() == 0 {
            return None;
        }
        for (&id, document) in graph.documents() {
            if let Some(pages) = changed.get_mut(&clusters.of(document.directory))
                && !document.links.is_empty()
            {
                let rank = pool.get(id).map_or(1.0, |url| url.rank);
                let links = Arc::clone(&document.links);
                pages.push(Page { id, rank, links });
            }
        }
        self.outstanding = true;
        self.not_before = now + MIN_PAUSE.max(PAUSE_PER_LINK.mul_f64(graph.size() as f64));
        Some(Job {
            at: now,
            pause: self.not_before.since(now),
            damping: self.damping,
            clusters,
            aliases: pool.aliases().clone(),
            changed: changed.into_iter().collect(),
        })
    }

    pub fn apply(&mut self, result: &JobResult, pool: &mut Pool) {
        self.outstanding = false;
        self.postponed.clone_from(&result.postponed);
        for (id, rank) in result.ranks.iter().flat_map(|(_, ranks)| ranks) {
            if let Some(url) = pool.get_mut(*id) {
                url.rank = *rank;
            }
        }
    }
}

impl Job {
    pub fn run(self) -> JobResult {
        let rank =
            |(cluster, pages): &(Directory, Vec<Page>)| (*cluster, self.rank(*cluster, pages));
        JobResult {
            at: self.at,
            ranks: self.changed.par_iter().map(rank).collect(),
            clusters: self.clusters,
            postponed: Vec::new(),
        }
    }

    /// Ranks the pages that were read and those in the same cluster that they link to.
    fn rank(&self, cluster: Directory, pages: &[Page]) -> Vec<(UrlId, f32)> {
        let mut ids: Vec<UrlId> = pages.iter().map(|page| page.id).collect();
        let mut rows: HashMap<UrlId, u32> = ids.iter().copied().zip(0..).collect();
        let mut matrix = LinkMatrix::with_capacity(pages.iter().map(|page| page.links.len()).sum());
        // Only the remainder has several directories.
        let is_remainder = cluster == Directory::of(REMAINDER);
        let inside = |link: &&Link| {
            link.directory == cluster || is_remainder && !self.clusters.0.contains(&link.directory)
        };
        for page in pages {
            matrix.add_page(page.links.iter().filter(inside).map(|link| {
                let id = *self.aliases.get(&link.url).unwrap_or(&link.url);
                *rows.entry(id).or_insert_with(|| {
                    ids.push(id);
                    ids.len() as u32 - 1
                })
            }));
        }
        let mut start: Vec<f64> = pages.iter().map(|page| page.rank.into()).collect();
        // Pages that were only linked to get what is left of the total, in even parts.
        let rest =
            (ids.len() as f64 - start.iter().sum::<f64>()) / (ids.len() - pages.len()) as f64;
        start.resize(ids.len(), rest.max(1.0 - self.damping));
        let ranks = iterate(&matrix, start, self.damping);
        ids.into_iter()
            .zip(ranks.iter().map(|r| *r as f32))
            .collect()
    }
}

/// Iterates `R = d·M·R + (1 − d)`. Pages without links spread their rank evenly.
fn iterate(matrix: &LinkMatrix, mut ranks: Vec<f64>, damping: f64) -> Vec<f64> {
    let pages = ranks.len() as f64;
    let mut next = vec![0.0; ranks.len()];
    for _ in 0..MAX_ITERATIONS {
        matrix.multiply(&ranks, &mut next);
        // Whatever did not follow a link, the tax and the dangling pages' rank alike.
        let even = 1.0 - damping * next.iter().sum::<f64>() / pages;
        let mut change = 0.0;
        for (rank, linked) in ranks.iter_mut().zip(&next) {
            let new = damping * linked + even;
            change += (new - *rank).abs();
            *rank = new;
        }
        if change <= TOLERANCE * pages {
            break;
        }
    }
    ranks
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_thesis_example_comes_out_from_any_start() {
        let (n, m, a) = (0, 1, 2);
        let mut matrix = LinkMatrix::with_capacity(5);
        for links in [vec![a, n], vec![m], vec![n, m]] {
            matrix.add_page(links.into_iter());
        }
        for start in [vec![1.0; 3], vec![9.0, 0.0, 0.2]] {
            let ranks = iterate(&matrix, start, 0.8);
            for (rank, elevenths) in ranks.iter().zip([7.0, 21.0, 5.0]) {
                assert!((rank - elevenths / 11.0).abs() < 1e-4, "{ranks:?}");
            }
        }
    }
}
