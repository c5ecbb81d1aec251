//! Candidates that wait for an idle backend: best first, bounded in number and age.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use hashlink::LinkedHashMap;

use super::Skip;
use crate::model::{Candidate, UrlId};
use crate::observation::Variant;
use crate::time::Timestamp;

const MAX_QUEUED: usize = 1024;
/// By then the visitor has often moved on, and a backend that stayed busy needs no more work.
const MAX_AGE: Duration = Duration::from_secs(5);

pub type Key = (UrlId, Arc<Variant>);
/// The bits of a positive float sort as it does. Among equals, the earlier comes first.
type Priority = (u32, Reverse<u64>);

#[derive(Clone, Debug)]
pub struct Task {
    pub candidate: Candidate,
    pub variant: Arc<Variant>,
    /// How many prefetches and redirects lie between it and a visitor's request.
    pub depth: u8,
    /// A copy that expires within this time is renewed.
    pub lead: Duration,
    /// Equal for the candidates that came from one view or one prefetched document.
    pub round: u64,
}

impl Task {
    pub fn new(candidate: Candidate, variant: &Arc<Variant>, depth: u8) -> Self {
        Self {
            candidate,
            variant: Arc::clone(variant),
            depth,
            lead: Duration::ZERO,
            round: 0,
        }
    }

    pub fn key(&self) -> Key {
        (self.candidate.url, Arc::clone(&self.variant))
    }
}

#[derive(Default)]
pub struct Queue {
    tasks: BTreeMap<Priority, Task>,
    /// Oldest first.
    places: LinkedHashMap<Key, (Priority, Timestamp)>,
    pushed: u64,
}

impl Queue {
    pub fn len(&self) -> usize {
        self.tasks.len()
    }

    /// Fails if a task was dropped: the worst of a full queue, or the worse of two duplicates.
    pub fn push(&mut self, now: Timestamp, mut task: Task) -> Result<(), Skip> {
        let key = task.key();
        let place = self.places.remove(&key);
        let duplicate = place.and_then(|(priority, _)| self.tasks.remove(&priority));
        if let Some(duplicate) =
            duplicate.filter(|t| t.candidate.probability > task.candidate.probability)
        {
            task = duplicate;
        }
        self.pushed += 1;
        let priority = (task.candidate.probability.to_bits(), Reverse(self.pushed));
        self.places.insert(key, (priority, now));
        self.tasks.insert(priority, task);
        if self.len() > MAX_QUEUED
            && let Some((_, worst)) = self.tasks.pop_first()
        {
            self.places.remove(&worst.key());
            return Err(Skip::QueueFull);
        }
        place.map_or(Ok(()), |_| Err(Skip::Pending))
    }

    pub fn pop(&mut self) -> Option<Task> {
        let (_, best) = self.tasks.pop_last()?;
        self.places.remove(&best.key());
        Some(best)
    }

    /// Drops the candidates that have grown old, and returns how many.
    pub fn expire(&mut self, now: Timestamp) -> u64 {
        let mut dropped = 0;
        while let Some((_, &(priority, since))) = self.places.front()
            && now.since(since) > MAX_AGE
        {
            self.places.pop_front();
            self.tasks.remove(&priority);
            dropped += 1;
        }
        dropped
    }
}
