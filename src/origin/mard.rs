//! Memory Aware Request Distribution (Lee, An and Kim): a cluster stays on one backend, whose own
//! caches it keeps warm, for as long as that backend has an idle worker.
//!
//! Each cluster ranks the backends by rendezvous hashing, so adding or losing a backend moves
//! only the clusters that had it first.

use std::hash::{Hash, Hasher};

use siphasher::sip::SipHasher13;

use super::load::Load;
use crate::cluster::ClusterMap;
use crate::target::Target;
use crate::time::Timestamp;

/// The routing key: the target's cluster. A large cluster that exceeds one backend's share of the
/// site is spread by path instead.
pub fn affinity<'a>(clusters: &ClusterMap, backends: usize, target: &'a Target) -> &'a str {
    const LARGE: usize = 1000;
    let cluster = clusters.cluster_of(target.path());
    let size = clusters.size_of(cluster);
    if size >= LARGE && size * backends > clusters.total() {
        target.path()
    } else {
        cluster
    }
}

/// Orders the backends' indexes, best first. The order is the same on every node and restart.
pub fn preference<'a>(
    affinity: &str,
    backends: impl Iterator<Item = (&'a str, u32)>,
) -> Vec<usize> {
    // The smallest exponential draw wins, which picks a backend in proportion to its weight.
    let time = |(name, weight): (&str, u32)| {
        let mut hasher = SipHasher13::new();
        (affinity, name).hash(&mut hasher);
        -(hasher.finish() as f64 / u64::MAX as f64).ln() / f64::from(weight)
    };
    let mut times: Vec<(f64, usize)> = backends.map(time).zip(0..).collect();
    times.sort_by(|a, b| a.0.total_cmp(&b.0));
    times.into_iter().map(|(_, index)| index).collect()
}

/// The backends that one visitor's request may go to.
pub struct Choice {
    pub order: Vec<usize>,
    pub pinned: Option<usize>,
    /// Random, from 0 to 1. A backend in slow start takes the request if this is below its share.
    pub roll: f64,
}

impl Choice {
    /// `None` while the visitor has to wait. With every backend down, they are tried regardless.
    pub fn for_visitor(
        &self,
        loads: &[Load],
        now: Timestamp,
        admits: impl Fn(&Load) -> bool,
    ) -> Option<usize> {
        let is_up = |index: &usize| loads[*index].health.is_up();
        if let Some(pinned) = self.pinned.filter(|i| is_up(i) && self.order.contains(i)) {
            return admits(&loads[pinned]).then_some(pinned);
        }
        let all_down = !self.order.iter().any(is_up);
        let is_open = |i: &usize| (all_down || is_up(i)) && admits(&loads[*i]);
        let open = || self.order.iter().copied().filter(is_open);
        let is_ready =
            |index: &usize| loads[*index].idle(now) > 0 && self.roll < loads[*index].share(now);
        let by_pressure =
            |a: &usize, b: &usize| loads[*a].pressure().total_cmp(&loads[*b].pressure());
        open().find(is_ready).or_else(|| open().min_by(by_pressure))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_large_cluster_splits_by_path() {
        let sizes = [("/wiki/", 5000), ("/blog/", 300), ("/", 20)];
        let clusters = ClusterMap::from_iter(sizes.map(|(name, size)| (name.into(), size)));
        for (target, expected) in [
            ("/wiki/a?x", "/wiki/a"),
            ("/blog/a", "/blog/"),
            ("/b/c", "/"),
        ] {
            assert_eq!(affinity(&clusters, 3, &target.into()), expected);
        }
    }

    #[test]
    fn clusters_follow_the_weights_and_losing_a_backend_moves_only_its_own() {
        let mut shares = [0; 3];
        for cluster in (0..3000).map(|n| format!("/{n}/")) {
            let of_three = preference(&cluster, [("a", 1), ("b", 3), ("c", 2)].into_iter())[0];
            let of_two = preference(&cluster, [("a", 1), ("b", 3)].into_iter())[0];
            assert!(of_three == 2 || of_three == of_two);
            shares[of_three] += 1;
        }
        for (share, due) in shares.iter().zip([500, 1500, 1000]) {
            assert!(i32::abs(share - due) < 80, "{shares:?}");
        }
    }
}
