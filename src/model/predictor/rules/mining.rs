//! Finds the ordered subsequences that enough visits share, shortest first.
//!
//! Each sequence remembers where it ends in the visits that hold it, so growing it reads only the
//! rest of those. It grows only along a link, where its last page's links are known.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use crate::model::graph::Link;
use crate::model::pool::UrlId;

const MAX_SEQUENCES: usize = 200_000;
/// The most pages read in one mining, which bounds its time and its memory.
const MAX_WORK: usize = 8_000_000;
/// The most sequences looked at for one view.
const MAX_SEARCHED: usize = 16_384;

pub struct Mining {
    pub(super) visits: Vec<Vec<UrlId>>,
    pub(super) links: HashMap<UrlId, Arc<[Link]>>,
    pub(super) aliases: HashMap<UrlId, UrlId>,
    pub(super) support: usize,
}

struct Sequence {
    last: UrlId,
    /// How many visits hold it.
    support: f32,
    /// The indexes of the sequences that extend this one by a page.
    longer: Range<usize>,
}

/// Any sequence here is a rule's head, and the rest of any longer one its body.
#[derive(Default)]
pub struct RuleTree {
    sequences: Vec<Sequence>,
    single: HashMap<UrlId, usize>,
}

impl Mining {
    pub fn run(self) -> RuleTree {
        let page = |link: &Link| *self.aliases.get(&link.url).unwrap_or(&link.url);
        let edges: HashSet<(UrlId, UrlId)> = (self.links.iter())
            .flat_map(|(from, links)| links.iter().map(move |link| (*from, page(link))))
            .collect();
        let mut tree = RuleTree::default();
        let whole: Vec<&[UrlId]> = self.visits.iter().map(Vec::as_slice).collect();
        let mut growing = VecDeque::from([(None::<usize>, whole)]);
        let mut work = 0;
        while let Some((parent, rests)) = growing.pop_front()
            && work < MAX_WORK
        {
            let last = parent.map(|at| tree.sequences[at].last);
            let read = last.filter(|last| self.links.contains_key(last));
            let mut steps = Vec::new();
            for rest in rests {
                work += rest.len();
                for (at, &next) in rest.iter().enumerate() {
                    let is_path = read.is_none_or(|from| edges.contains(&(from, next)));
                    if is_path && !rest[..at].contains(&next) {
                        steps.push((next, &rest[at + 1..]));
                    }
                }
            }
            steps.sort_by_key(|(next, _)| *next);
            let start = tree.sequences.len();
            let frequent = (steps.chunk_by(|a, b| a.0 == b.0)).filter(|s| s.len() >= self.support);
            for steps in frequent.take(MAX_SEQUENCES - start) {
                let (last, at) = (steps[0].0, tree.sequences.len());
                tree.sequences.push(Sequence {
                    last,
                    support: steps.len() as f32,
                    longer: 0..0,
                });
                if parent.is_none() {
                    tree.single.insert(last, at);
                }
                growing.push_back((Some(at), steps.iter().map(|(_, rest)| *rest).collect()));
            }
            if let Some(parent) = parent {
                tree.sequences[parent].longer = start..tree.sequences.len();
            }
        }
        tree
    }
}

impl RuleTree {
    /// The unseen pages in the bodies of the rules whose heads `visit` holds, each with the
    /// highest confidence of any.
    pub(super) fn bodies(&self, visit: &[UrlId], least: f32) -> HashMap<UrlId, f32> {
        // Each item is a sequence and its head's support. While the whole sequence is the head, it
        // also has the part of the visit that is still unmatched.
        let mut open: Vec<(&Sequence, f32, &[UrlId])> = Vec::new();
        for (at, page) in visit.iter().enumerate() {
            if let Some(&single) = self.single.get(page) {
                let head = &self.sequences[single];
                open.push((head, head.support, &visit[at + 1..]));
            }
        }
        let mut bodies = HashMap::<UrlId, f32>::default();
        let mut searched = 0;
        while let Some((sequence, head_support, rest)) = open.pop()
            && searched < MAX_SEARCHED
        {
            searched += sequence.longer.len();
            for longer in &self.sequences[sequence.longer.clone()] {
                let confidence = longer.support / head_support;
                if let Some(at) = rest.iter().position(|page| *page == longer.last) {
                    open.push((longer, longer.support, &rest[at + 1..]));
                } else if confidence >= least {
                    open.push((longer, head_support, &[]));
                    if !visit.contains(&longer.last) {
                        let best = bodies.entry(longer.last).or_default();
                        *best = best.max(confidence);
                    }
                }
            }
        }
        bodies
    }
}
