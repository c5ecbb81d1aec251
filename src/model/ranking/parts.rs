//! A ranking job taken apart by cluster, so that several proxies can each do some of it.

use std::hash::Hasher;
use std::time::Duration;

use foldhash::HashMap;
use serde::{Deserialize, Serialize};
use siphasher::sip::SipHasher13;

use super::{Job, JobResult};
use crate::model::pool::{Pool, UrlId};
use crate::target::Target;

/// One cluster's ranks, in terms that any model of the site can read.
#[derive(Serialize, Deserialize)]
pub struct Ranks {
    /// The pages and links that they were worked out from.
    size: (usize, usize),
    /// By a hash of the page's target.
    pages: Vec<(u64, f32)>,
}

/// Whoever else might rank a cluster. Clusters have the same numbers in every model.
pub trait Others {
    /// `Err` while another is working on it. With `None`, it is this job's to do.
    fn ask(&mut self, cluster: u32, good_for: Duration) -> Result<Option<Ranks>, Busy>;
    fn offer(&mut self, cluster: u32, ranks: &Ranks, good_for: Duration);
}

pub struct Busy;

/// Ranks that are offered stand for this many pauses between jobs, so that every model meets them.
const GOOD_FOR_PAUSES: u32 = 4;

pub struct Divided {
    job: Job,
    targets: Vec<(UrlId, Target)>,
}

impl Divided {
    pub(in crate::model) fn new(job: Job, pool: &Pool) -> Self {
        let targets = pool
            .iter()
            .map(|(id, url)| (id, url.target.clone()))
            .collect();
        Self { job, targets }
    }

    /// A cluster whose ranks are not yet to be had, or are of another graph, comes up in the next job.
    pub fn run(self, others: &mut impl Others) -> JobResult {
        let Self { job, targets } = self;
        let name = |(id, target): &(UrlId, Target)| {
            let mut hash = SipHasher13::new();
            hash.write(target.as_str().as_bytes());
            (*id, hash.finish())
        };
        let names: HashMap<UrlId, u64> = targets.iter().map(name).collect();
        let ids: HashMap<u64, UrlId> = names.iter().map(|(id, name)| (*name, *id)).collect();
        let (mut ranks, mut postponed, good_for) =
            (Vec::new(), Vec::new(), job.pause * GOOD_FOR_PAUSES);
        for (cluster, pages) in &job.changed {
            let size = (pages.len(), pages.iter().map(|page| page.links.len()).sum());
            match others.ask(cluster.number(), good_for) {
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
                    others.offer(cluster.number(), &Ranks { size, pages }, good_for);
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
