//! A bounded log of recent requests, each with the ones before it in its visit. The look-back,
//! pattern and subset predictors search it.

use std::collections::VecDeque;
use std::time::Duration;

use foldhash::HashMap;

use crate::model::pool::UrlId;
use crate::time::Timestamp;

const MAX_STEPS: usize = 100_000;
/// Four half-lives of a count.
pub const MAX_AGE: Duration = Duration::from_secs(28 * 24 * 3600);
/// How many of a URL's steps one search looks at.
const MAX_SEARCHED: usize = 256;

pub struct Step {
    /// Later steps have higher numbers.
    pub number: usize,
    pub before: Box<[UrlId]>,
    pub next: UrlId,
    at: Timestamp,
}

#[derive(Default)]
pub struct History {
    /// A step is indexed by this many of the last URLs in its `before`.
    keys: usize,
    steps: VecDeque<Step>,
    numbers: HashMap<UrlId, VecDeque<usize>>,
    added: usize,
}

impl History {
    pub fn new(keys: usize) -> Self {
        Self {
            keys,
            ..Self::default()
        }
    }

    /// Adds the last of `requests` with up to `length` of the ones before it. The first request of
    /// a visit is not added.
    pub fn add(&mut self, requests: &[UrlId], length: usize, now: Timestamp) {
        self.make_room(now);
        let Some((&next, before @ [_, ..])) = requests.split_last() else {
            return;
        };
        for url in before.iter().rev().take(self.keys) {
            self.numbers.entry(*url).or_default().push_back(self.added);
        }
        self.steps.push_back(Step {
            number: self.added,
            before: before[before.len().saturating_sub(length)..].into(),
            next,
            at: now,
        });
        self.added += 1;
    }

    /// The steps that are indexed by `url`, latest first.
    pub fn after(&self, url: UrlId) -> impl Iterator<Item = &Step> {
        let first = self.added - self.steps.len();
        let numbers = self.numbers.get(&url).into_iter().flatten();
        let latest = numbers.rev().take(MAX_SEARCHED);
        latest.filter_map(move |number| self.steps.get(number - first))
    }

    fn make_room(&mut self, now: Timestamp) {
        while (self.steps.front())
            .is_some_and(|step| self.steps.len() >= MAX_STEPS || now.since(step.at) > MAX_AGE)
            && let Some(oldest) = self.steps.pop_front()
        {
            for url in oldest.before.iter().rev().take(self.keys) {
                if let Some(numbers) = self.numbers.get_mut(url) {
                    numbers.pop_front();
                    if numbers.is_empty() {
                        self.numbers.remove(url);
                    } else if numbers.len() < numbers.capacity() / 4 {
                        numbers.shrink_to_fit();
                    }
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::tests::at;

    #[test]
    fn the_oldest_steps_leave_by_number_and_by_age() {
        let mut ids = slotmap::SlotMap::<UrlId, ()>::with_key();
        let [a, b, c] = [(); 3].map(|()| ids.insert(()));
        let mut history = History::new(2);
        history.add(&[a, a, b], 2, at(0));
        for _ in 0..MAX_STEPS {
            history.add(&[b, c], 2, at(0));
        }
        assert_eq!((history.steps.len(), history.numbers.len()), (MAX_STEPS, 1));
        history.add(&[c, a], 2, at(1) + MAX_AGE);
        assert_eq!(history.after(b).count(), 0);
        assert_eq!(history.after(c).map(|s| s.next).collect::<Vec<_>>(), [a]);
    }
}
