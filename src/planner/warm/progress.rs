//! How much of the known site is fresh, and how far the current round has come.
//!
//! A round deals with every known URL once. One begins at the start, and on the operator's word.

use serde::{Deserialize, Serialize};

use super::Warming;
use super::schedule::{Entry, Standing};
use crate::observation::Kind;
use crate::time::Timestamp;

/// This keeps a few early renewals from being taken for a stall.
const SPARE_RENEWALS: u64 = 8;

pub struct Round {
    number: u32,
    /// The URLs that have been dealt with, and the renewals of those since the last was added.
    finished: u64,
    renewals: u64,
}

impl Round {
    pub fn first() -> Self {
        Self {
            number: 1,
            finished: 0,
            renewals: 0,
        }
    }

    pub fn finish(&mut self, entry: &mut Entry) {
        if std::mem::replace(&mut entry.round, self.number) != self.number {
            (self.finished, self.renewals) = (self.finished + 1, 0);
        }
    }

    pub fn count_fetch(&mut self, entry: &Entry) {
        self.renewals += u64::from(entry.round == self.number);
    }

    /// Whether keeping the better URLs fresh leaves nothing of the budget for the others.
    fn is_stalled(&self) -> bool {
        self.renewals > self.finished + SPARE_RENEWALS
    }
}

/// The fields are documented in `docs/warming.md`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Progress {
    pub known_pages: u64,
    pub fresh_pages: u64,
    pub skipped_pages: u64,
    pub failed_pages: u64,
    pub pages_without_room: u64,
    /// The pages and assets that this round has yet to deal with.
    pub pending: u64,
    pub over_budget: bool,
}

impl Warming<'_> {
    /// Has every known URL looked at again, even those that were not worth fetching last time.
    pub fn begin_round(&mut self, now: Timestamp) {
        self.warmer.round = Round {
            number: self.warmer.round.number.wrapping_add(1),
            ..Round::first()
        };
        self.backoffs.clear_all();
        self.review(now, true);
    }

    /// This reads every entry.
    pub fn progress(&mut self, now: Timestamp) -> Progress {
        self.adopt_model(now);
        let (round, mut progress) = (&self.warmer.round, Progress::default());
        // The share of the budget that all pages need, and whether one has expired for lack of it.
        let (mut needed, mut has_lapsed) = (0.0, false);
        for (id, entry) in &self.warmer.schedule.entries {
            progress.pending += u64::from(entry.round != round.number);
            if entry.kind != Kind::Page {
                continue;
            }
            progress.known_pages += u64::from(entry.standing != Standing::Skipped);
            if entry.standing == Standing::Wanted {
                needed += self.yield_of(id).map_or(0.0, f32::recip);
                has_lapsed |= entry.round == round.number
                    && entry.fresh_until != Timestamp::default()
                    && entry.fresh_until <= now;
            }
            match entry.standing {
                Standing::Skipped => progress.skipped_pages += 1,
                _ if entry.fresh_until > now => progress.fresh_pages += 1,
                Standing::Failed => progress.failed_pages += 1,
                Standing::NoRoom => progress.pages_without_room += 1,
                Standing::Wanted => {}
            }
        }
        progress.over_budget =
            (progress.pending > 0 && round.is_stalled()) || (needed > 1.0 && has_lapsed);
        progress
    }
}
