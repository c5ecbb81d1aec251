//! Fuzzes the values that other nodes put in Redis.

use std::sync::Arc;

use super::history::History;
use super::peers::Peers;
use super::{PeerEvent, Position, SharedCopy, events, purge_batch};
use crate::cache::fuzz::judge;
use crate::config::Site;
use crate::fuzz::key;
use crate::observation::Variant;
use crate::planner::{CacheView, Planner, Shadow};
use crate::target::Target;
use crate::time::Timestamp;
use crate::wire;

/// The input has its checksum put right, and is read as each kind of value.
pub fn redis_values(data: &[u8]) {
    let value = wire::sealed(data.into());
    if let Some(copy) = SharedCopy::read(&value, 1000) {
        judge(copy.head.status, &copy.head.headers, copy.timing);
        assert!(copy.timing.made() <= Timestamp::now());
    }
    if let Some(batch) = purge_batch::Batch::decode(&value) {
        let mut history = History::default();
        batch
            .purges
            .iter()
            .for_each(|purge| history.add(Position(1, 0), purge));
        history.covers(
            Position(0, 1),
            &key("/", &Default::default()),
            &Default::default(),
        );
        let again = purge_batch::Batch::decode(&batch.encode());
        assert_eq!(again.map(|again| again.purges), Some(batch.purges));
    }
    if let Some(batch) = wire::decode::<events::Batch>(&value) {
        learn(&batch);
    }
}

struct EmptyCache;

impl CacheView for EmptyCache {
    fn fresh_until(&self, _: &Target, _: &Variant) -> Option<Timestamp> {
        None
    }
}

fn learn(batch: &events::Batch) {
    let (now, mut peers) = (
        Timestamp::from_micros(1_800_000_000_000_000),
        Peers::default(),
    );
    let (mut planner, mut shadow) = (
        Planner::new(&Site::default(), 1 << 20),
        Shadow::new(1 << 20),
    );
    for _ in 0..2 {
        peers.update(now, 1, batch.report.clone());
        peers.load(now, &Arc::from("default"));
        for (_, event) in batch.events(now).flatten() {
            match event {
                PeerEvent::Seen(seen) => planner.observed_elsewhere(&seen, &mut shadow),
                PeerEvent::Prefetched(target, variant, outcome) => {
                    planner.prefetched_elsewhere(now, &target, &variant, outcome)
                }
            }
        }
    }
    if let Some(job) = planner.job(now) {
        planner.apply(job.run());
    }
    planner.next(planner.next_refresh().unwrap_or(now), &EmptyCache);
    assert!(planner.stats().tokens.is_finite());
}
