//! Decides whether a known URL needs a fetch now, and otherwise when to look at it again.

use std::sync::Arc;
use std::time::Duration;

use super::schedule::{Entry, Place, Standing};
use super::{WarmCache, Warming};
use crate::cache::rooms::Worth;
use crate::model::UrlId;
use crate::observation::{CopyInfo, Variant};
use crate::planner::Skip;
use crate::target::Target;
use crate::time::Timestamp;

/// Every URL is looked at this often, since its copy may have been evicted, or its back-off ended.
pub const RECHECK: Duration = Duration::from_secs(3600);
const RECHECK_WITHOUT_ROOM: Duration = Duration::from_secs(300);
const RECHECK_AFTER_FAILURE: Duration = Duration::from_secs(31);
/// A copy that lasts less cannot be kept fresh.
const MIN_LIFETIME: Duration = Duration::from_secs(1);
/// The learner may wake this late.
const TICK: Duration = Duration::from_millis(250);
/// A copy is renewed no earlier than this part of its lifetime before it expires.
const LEADS_IN_LIFETIME: u32 = 3;
/// In times the cost of a typical page.
const UNUSUALLY_SLOW: u32 = 4;
/// Idle copies are released at most this often, since that reads the whole cache.
const RELEASE_INTERVAL: Duration = Duration::from_secs(600);
/// The bounds, in seconds, on how long a copy must have been idle to make way for a warmed one.
const IDLE_RANGE: (f32, f32) = (3600.0, 7.0 * 86_400.0);

/// A fetch that is wanted now.
pub struct Need {
    pub target: Target,
    pub variant: Arc<Variant>,
    pub lead: Duration,
}

impl Warming<'_> {
    /// Takes an entry that is in hand. If no fetch is needed, it is put back or forgotten.
    pub(super) fn examine(
        &mut self,
        now: Timestamp,
        id: UrlId,
        cache: &impl WarmCache,
    ) -> Option<Need> {
        let url = self.model.url(id);
        let Some(url) = url.filter(|url| self.warmer.eligibility.check(id, url).is_ok()) else {
            self.warmer.schedule.remove(id);
            return None;
        };
        let (target, is_unused) = (url.target.clone(), self.unused.is_stopped(url));
        let (mut until, mut standing) = (now + RECHECK, None);
        for variant in Arc::clone(self.warmer.variants.chosen()).iter() {
            let (copy, is_main) = (cache.copy(&target, variant), standing.is_none());
            if is_main {
                self.look_at(now, id, copy.as_ref());
            }
            let entry = *self.warmer.schedule.entries.get(id)?;
            let lead = self.lead(id, &target, &entry);
            let due = copy.as_ref().map(|copy| copy.fresh_until - lead);
            let barred = self.backoffs.check(now, &target, variant).err();
            let (time, found) = match (due, barred) {
                _ if copy.is_some_and(|c| c.lifetime < MIN_LIFETIME) => (until, Standing::Skipped),
                (Some(due), _) if due > now => (due, Standing::Wanted),
                (_, Some(Skip::Failed)) => (now + RECHECK_AFTER_FAILURE, Standing::Failed),
                _ if barred.is_some() || is_unused || self.is_too_slow(id, &entry) => {
                    (until, Standing::Skipped)
                }
                (None, _) if !self.finds_room(now, id, &entry, cache) => {
                    (now + RECHECK_WITHOUT_ROOM, Standing::NoRoom)
                }
                _ => {
                    let variant = Arc::clone(variant);
                    return Some(Need {
                        target,
                        variant,
                        lead,
                    });
                }
            };
            (until, standing) = (until.min(time), standing.or(Some(found)));
        }
        self.set_aside(id, until, standing.unwrap_or(Standing::Wanted));
        None
    }

    /// Ends an entry's part in this round, until its next time comes.
    pub(super) fn set_aside(&mut self, id: UrlId, until: Timestamp, standing: Standing) {
        let warmer = &mut *self.warmer;
        warmer.schedule.put(id, Place::Until(until));
        if let Some(entry) = warmer.schedule.entries.get_mut(id) {
            entry.standing = standing;
            warmer.round.finish(entry);
        }
    }

    /// Reads the main variant's copy if it is new. A visitor or another node may have fetched it.
    fn look_at(&mut self, now: Timestamp, id: UrlId, copy: Option<&CopyInfo>) {
        let Some(entry) = self.warmer.schedule.entries.get_mut(id) else {
            return;
        };
        match copy {
            Some(copy) if copy.fresh_until != entry.fresh_until => self.read(now, id, copy),
            Some(_) => {}
            None => entry.fresh_until = Timestamp::default(),
        }
    }

    /// How long before expiry a copy is renewed. It allows for a wait behind other renewals. In a
    /// fleet, a node leaves time for the page's own node to go first.
    fn lead(&self, id: UrlId, target: &Target, entry: &Entry) -> Duration {
        let turn = (self.warmer.allowance).time_to_earn(self.cost(id, entry.kind));
        let wait = turn.max(self.warmer.longest_turn);
        let lead = (TICK + entry.lifetime / 200).saturating_add(turn.saturating_add(wait));
        let is_ours = (self.warmer.is_ours)(target);
        lead.min(entry.lifetime / LEADS_IN_LIFETIME) / if is_ours { 1 } else { 2 }
    }

    /// Whether paying for an unusually slow URL would take so long that the other pages expire.
    fn is_too_slow(&self, id: UrlId, entry: &Entry) -> bool {
        let (typical, cost) = (&self.warmer.typical, self.cost(id, entry.kind));
        let turn = self.warmer.allowance.time_to_earn(cost).as_secs_f32();
        self.costs.of(id).is_some()
            && cost / UNUSUALLY_SLOW > typical.cost()
            && turn * LEADS_IN_LIFETIME as f32 > typical.lifetime()
    }

    fn finds_room(
        &mut self,
        now: Timestamp,
        id: UrlId,
        entry: &Entry,
        cache: &impl WarmCache,
    ) -> bool {
        let rate = self.rate(now, id);
        // Guessing high costs a little space, and guessing low a fetch that cannot be kept.
        let size = match entry.size {
            0 => self.warmer.typical.size().saturating_mul(2),
            known => known,
        };
        let has_room = cache.has_room(size, Worth::of(rate));
        if !has_room && now >= self.warmer.next_release {
            self.warmer.next_release = now + RELEASE_INTERVAL;
            // A copy is worth less than this URL if it has been idle for longer than this URL will be.
            let idle = rate.recip().clamp(IDLE_RANGE.0, IDLE_RANGE.1);
            cache.release_idle(Duration::from_secs(idle as u64));
        }
        has_room
    }
}
