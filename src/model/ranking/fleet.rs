//! Splits a ranking job by cluster, so that the nodes of a fleet share the work.

use std::hash::Hasher;
use std::time::Duration;

use foldhash::HashMap;
use serde::{Deserialize, Serialize};
use siphasher::sip::SipHasher13;

use super::{Job, JobResult};
use crate::model::pool::{Pool, UrlId};
use crate::target::Target;

/// One cluster's ranks, without any node's own ids, so that every node can use them.
#[derive(Serialize, Deserialize)]
pub struct Ranks {
    /// How many pages and links the ranks were computed from.
    size: (usize, usize),
    /// Each page's rank, keyed by a hash of its target.
    pages: Vec<(u64, f32)>,
}

/// The other nodes of the fleet. A cluster has the same number on every node.
pub trait Peers {
    /// Returns the ranks that another node has published, or `Busy` while one is computing them.
    /// `None` means that the caller should compute them.
    fn ask(&mut self, cluster: u32, ttl: Duration) -> Result<Option<Ranks>, Busy>;
    fn offer(&mut self, cluster: u32, ranks: &Ranks, ttl: Duration);
}

pub struct Busy;

/// Published ranks last for this many pauses between jobs, so that every node reads them in time.
const TTL_IN_PAUSES: u32 = 4;

pub struct FleetJob {
    job: Job,
    targets: Vec<(UrlId, Target)>,
}

impl FleetJob {
    pub(in crate::model) fn new(job: Job, pool: &Pool) -> Self {
        let targets = pool
            .iter()
            .map(|(id, url)| (id, url.target.clone()))
            .collect();
        Self { job, targets }
    }

    /// A cluster is tried again in the next job if another node is still ranking it, or ranked a
    /// different graph.
    pub fn run(self, peers: &mut impl Peers) -> JobResult {
        let Self { job, targets } = self;
        let name = |(id, target): &(UrlId, Target)| {
            let mut hash = SipHasher13::new();
            hash.write(target.as_str().as_bytes());
            (*id, hash.finish())
        };
        let names: HashMap<UrlId, u64> = targets.iter().map(name).collect();
        let ids: HashMap<u64, UrlId> = names.iter().map(|(id, name)| (*name, *id)).collect();
        let (mut ranks, mut postponed, ttl) = (Vec::new(), Vec::new(), job.pause * TTL_IN_PAUSES);
        for (cluster, pages) in &job.changed {
            let size = (pages.len(), pages.iter().map(|page| page.links.len()).sum());
            match peers.ask(cluster.number(), ttl) {
                Err(Busy) => postponed.push(*cluster),
                Ok(Some(theirs)) => {
                    postponed.extend((theirs.size != size).then_some(*cluster));
                    let known = |(name, rank): &(u64, f32)| {
                        Some((*ids.get(name)?, *rank)).filter(|_| (0.0..1e9).contains(rank))
                    };
                    ranks.push((*cluster, theirs.pages.iter().filter_map(known).collect()));
                }
                Ok(None) => {
                    let own = job.rank(*cluster, pages);
                    let pages = own
                        .iter()
                        .filter_map(|(id, rank)| Some((*names.get(id)?, *rank)))
                        .collect();
                    peers.offer(cluster.number(), &Ranks { size, pages }, ttl);
                    ranks.push((*cluster, own));
                }
            }
        }
        JobResult {
            at: job.at,
            clusters: job.clusters,
            ranks,
            postponed,
        }
    }
}
