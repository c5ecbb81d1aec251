//! PageRank of each cluster's link graph (Safronov), computed away from the learner.
//!
//! Only clusters whose links changed are ranked, in parallel, each from its previous ranks. One
//! iteration costs one pass over the cluster's links.

pub mod fleet;

use std::sync::Arc;
use std::time::Duration;

use foldhash::{HashMap, HashSet};
use rayon::prelude::*;
use sprs::{CsMat, TriMat};

use super::graph::{Graph, Link};
use super::pool::{Directory, Pool, UrlId};
use crate::cluster::REMAINDER;
use crate::time::Timestamp;

/// The mean change of a rank at which iteration stops.
const TOLERANCE: f64 = 1e-5;
const MAX_ITERATIONS: usize = 200;
/// The pause between jobs grows with the graph, so that ranking takes a constant share of a core.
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
#[derive(Default)]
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
    /// The time until the next job may start.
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
            ..Self::default()
        }
    }

    pub fn job(&mut self, now: Timestamp, pool: &Pool, graph: &mut Graph) -> Option<Job> {
        if self.outstanding || now < self.not_before || graph.documents().len() == 0 {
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
        if changed.is_empty() {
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
        let mut rows: HashMap<UrlId, usize> = ids.iter().copied().zip(0..).collect();
        let inside = |link: &&Link| self.clusters.of(link.directory) == cluster;
        let mut edges = Vec::new();
        for (from, page) in pages.iter().enumerate() {
            for link in page.links.iter().filter(inside) {
                let id = *self.aliases.get(&link.url).unwrap_or(&link.url);
                let to = *rows.entry(id).or_insert_with(|| {
                    ids.push(id);
                    ids.len() - 1
                });
                edges.push((from, to));
            }
        }
        let mut start: Vec<f64> = pages.iter().map(|page| page.rank.into()).collect();
        // Pages that are linked to but unread share the rest of the total rank evenly.
        let rest =
            (ids.len() as f64 - start.iter().sum::<f64>()) / (ids.len() - pages.len()) as f64;
        start.resize(ids.len(), rest.max(1.0 - self.damping));
        let ranks = iterate(&link_matrix(ids.len(), &edges), start, self.damping);
        ids.into_iter()
            .zip(ranks.iter().map(|r| *r as f32))
            .collect()
    }
}

/// Builds `M` from `(from, to)` pairs. Column `j` divides page `j`'s rank evenly among its links.
fn link_matrix(pages: usize, edges: &[(usize, usize)]) -> CsMat<f64> {
    let mut out_degrees = vec![0.0; pages];
    for &(from, _) in edges {
        out_degrees[from] += 1.0;
    }
    let mut matrix = TriMat::with_capacity((pages, pages), edges.len());
    for &(from, to) in edges {
        matrix.add_triplet(to, from, 1.0 / out_degrees[from]);
    }
    matrix.to_csc()
}

/// Iterates `R = d·M·R + (1 − d)`. Pages without links spread their rank evenly.
fn iterate(matrix: &CsMat<f64>, mut ranks: Vec<f64>, damping: f64) -> Vec<f64> {
    let pages = ranks.len() as f64;
    let mut next = vec![0.0; ranks.len()];
    for _ in 0..MAX_ITERATIONS {
        next.fill(0.0);
        sprs::prod::mul_acc_mat_vec_csc(matrix.view(), &ranks[..], &mut next[..]);
        // Rank that followed no link, lost to damping or to pages without links, is spread evenly.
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
        let matrix = link_matrix(3, &[(a, n), (a, m), (n, a), (n, n), (m, m)]);
        for start in [vec![1.0; 3], vec![9.0, 0.0, 0.2]] {
            let ranks = iterate(&matrix, start, 0.8);
            for (rank, elevenths) in ranks.iter().zip([7.0, 21.0, 5.0]) {
                assert!((rank - elevenths / 11.0).abs() < 1e-4, "{ranks:?}");
            }
        }
    }
}
