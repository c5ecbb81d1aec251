//! Warming: keeps a site's known pages fresh, the best first, on a budget of origin time.
//!
//! A URL waits until its copy is about to expire, and is then ready. Whenever the budget allows a
//! request, the ready URL with the highest priority is fetched. So a budget that is too small for
//! the whole site keeps its best pages fresh, and nothing has to work out how many those are.

mod allowance;
mod discovery;
mod examination;
mod priority;
mod progress;
mod schedule;
mod variants;

use std::sync::Arc;
use std::time::Duration;

use allowance::Allowance;
use examination::{Need, RECHECK};
use priority::{Typical, or_assumed};
pub use progress::Progress;
use progress::Round;
use schedule::{Place, Schedule, Standing};
use variants::Variants;

use super::arc::Controller;
use super::backoff::Backoffs;
use super::costs::Costs;
use super::eligibility::Eligibility;
use super::queue::Task;
use super::unused::UnusedAssets;
use super::{Plan, Planner};
use crate::cache::rooms::Worth;
use crate::config;
use crate::model::{Candidate, Model, UrlId};
use crate::observation::{CopyInfo, Kind, Prefetched, Variant};
use crate::target::Target;
use crate::time::Timestamp;

/// The most URLs that one call wakes, and the most that it examines.
const MAX_STEPS: usize = 1024;
/// A priority fades while its URL is ready. Below this share of what it was, it is sorted again.
const FADED: f32 = 0.9;
/// ARC weighs a fetch's chance of use against the origin's load. Most warmed pages have a tiny
/// chance, and the operator has chosen to pay for them, so each counts as at least this likely.
const MIN_CHANCE: f64 = 0.1;
/// The wait after an attempt that brought no copy. It doubles each time.
const FIRST_RETRY: Duration = Duration::from_millis(250);
/// After this many attempts that were not even sent, a round stops waiting for the URL.
const MAX_UNSENT: u8 = 5;

/// A page that had a copy and is now missing may be back soon, as after a deployment. It is tried
/// again until it has failed this often, with each failure counting twice.
const MAX_RELAPSES: u8 = 12;
/// A slow fetch is remembered for about this many others.
const TURN_MEMORY: u32 = 1024;

/// What warming needs to know about the real cache.
pub trait WarmCache {
    /// The copy may have expired.
    fn copy(&self, target: &Target, variant: &Variant) -> Option<CopyInfo>;

    /// Whether a new warmed copy would be kept.
    fn has_room(&self, size: u64, worth: Worth) -> bool;

    /// Frees some of what no visitor has asked for in the time `idle`.
    fn release_idle(&self, idle: Duration);
}

/// What sets a warming plan apart from a prefetch.
#[derive(Clone, Copy, Debug)]
pub struct WarmFetch {
    pub worth: Worth,
    began: Timestamp,
}

/// Tells whether a URL is dealt to this node.
pub type Dealer = Box<dyn Fn(&Target) -> bool + Send>;

pub struct Warmer {
    pub(super) eligibility: Eligibility,
    home: Target,
    allowance: Allowance,
    variants: Variants,
    schedule: Schedule,
    typical: Typical,
    round: Round,
    is_ours: Dealer,
    max_urls: usize,
    /// Something that the priorities rest on has changed.
    pub(super) is_outdated: bool,
    next_review: Timestamp,
    next_release: Timestamp,
    /// The model's counts when they were last acted on.
    evictions: u64,
    merges: Option<u64>,
    /// The origin time that has been spent since it was last taken.
    spent: Duration,
    /// About the longest that one recent fetch has kept the others waiting for the budget.
    longest_turn: Duration,
}

impl Warmer {
    pub fn new(site: &config::Site) -> Self {
        Self {
            eligibility: Eligibility::even_without_prefetching(site),
            home: site.home().into(),
            allowance: Allowance::new(&site.warm),
            variants: Variants::new(&site.hosts),
            schedule: Schedule::default(),
            typical: Typical::default(),
            round: Round::first(),
            is_ours: Box::new(|_| true),
            max_urls: site.prefetch.max_urls,
            is_outdated: false,
            next_review: Timestamp::default(),
            next_release: Timestamp::default(),
            evictions: 0,
            merges: None,
            spent: Duration::ZERO,
            longest_turn: Duration::ZERO,
        }
    }
}

/// The warmer, with the parts of the planner that it shares with prefetching.
pub struct Warming<'a> {
    warmer: &'a mut Warmer,
    model: &'a mut Model,
    backoffs: &'a mut Backoffs,
    unused: &'a mut UnusedAssets,
    costs: &'a Costs,
    arc: &'a mut Controller,
    rounds: &'a mut u64,
}

impl Planner {
    /// Returns `None` if the site is not warmed.
    pub fn warming(&mut self) -> Option<Warming<'_>> {
        Some(Warming {
            warmer: self.warmer.as_mut()?,
            model: &mut self.model,
            backoffs: &mut self.backoffs,
            unused: &mut self.unused,
            costs: &self.costs,
            arc: &mut self.arc,
            rounds: &mut self.rounds,
        })
    }

    /// When [`Warming::next`] may have a plan, if nothing happens until then.
    pub fn next_warming(&self) -> Option<Timestamp> {
        let warmer = self.warmer.as_ref()?;
        warmer.variants.chosen().first()?;
        Some((warmer.schedule.next_due()?).max(warmer.allowance.opens_at()?))
    }

    /// Settles the cost of a warming plan, and follows the links that it brought.
    pub fn warmed(
        &mut self,
        now: Timestamp,
        plan: Plan,
        mut outcome: Prefetched,
        cache: &impl WarmCache,
    ) {
        // The warmer reads the links itself, and keeps only those of use.
        if let Prefetched::Stored { copy, .. } = &mut outcome {
            copy.links = None;
        }
        let (cost, _) = self.learn_from(now, &plan, outcome.clone());
        if let Some(mut warming) = self.warming() {
            warming.finished(now, &plan, &outcome, cost, cache);
        }
    }
}

impl Warming<'_> {
    /// Takes the best fetch that is due, if the budget and the origin's load allow one.
    pub fn next(&mut self, now: Timestamp, cache: &impl WarmCache) -> Option<Plan> {
        self.adopt_model(now);
        if !self.warmer.allowance.is_open(now) || self.warmer.variants.chosen().is_empty() {
            return None;
        }
        self.review_if_due(now);
        for _ in 0..MAX_STEPS {
            let Some(id) = self.warmer.schedule.take_due(now) else {
                break;
            };
            self.make_ready(now, id);
        }
        for _ in 0..MAX_STEPS {
            let (id, before) = self.warmer.schedule.take_best()?;
            if (self.priority(now, id)).is_none_or(|priority| priority < FADED * before) {
                self.make_ready(now, id);
            } else if let Some(need) = self.examine(now, id, cache) {
                return self.plan(now, id, need);
            }
        }
        None
    }

    fn plan(&mut self, now: Timestamp, id: UrlId, need: Need) -> Option<Plan> {
        let entry = *self.warmer.schedule.entries.get(id)?;
        let rate = self.rate(now, id);
        let expected = rate * self.lifetime(&entry);
        let probability = expected / (1.0 + expected);
        if !self.suits_load(probability.into()) {
            self.make_ready(now, id);
            return None;
        }
        let (kind, charged) = (entry.kind, self.cost(id, entry.kind));
        self.warmer.allowance.begin(charged);
        self.warmer.round.count_fetch(&entry);
        self.arc.prefetched();
        *self.rounds += 1;
        let candidate = Candidate {
            url: id,
            kind,
            probability,
        };
        Some(Plan {
            task: Task {
                lead: need.lead,
                round: *self.rounds,
                ..Task::new(candidate, &need.variant, 0)
            },
            target: need.target,
            variant: need.variant,
            kind,
            charged,
            warming: Some(WarmFetch {
                worth: Worth::of(rate),
                began: now,
            }),
        })
    }

    fn suits_load(&self, probability: f64) -> bool {
        probability.max(MIN_CHANCE) >= self.arc.load_threshold()
    }

    /// `cost` is the origin's time to the head of its response, if a request was sent.
    fn finished(
        &mut self,
        now: Timestamp,
        plan: &Plan,
        outcome: &Prefetched,
        cost: Option<Duration>,
        cache: &impl WarmCache,
    ) {
        // A worker is held until the body ends.
        let held = plan.warming.map(|fetch| now.since(fetch.began));
        let spent = cost.map(|cost| or_assumed(cost.max(held.unwrap_or_default()), plan.kind));
        self.pay(now, plan.charged, spent.unwrap_or_default());
        let id = plan.task.candidate.url;
        let Some(entry) = self.warmer.schedule.entries.get_mut(id) else {
            return;
        };
        match outcome {
            Prefetched::Stored { kind, .. } if *kind != Kind::Page => entry.kind = Kind::Asset,
            Prefetched::Redirected { location, .. } => {
                if entry.is_home && location.as_ref().is_none_or(|to| *to == plan.target) {
                    (self.warmer.variants).home_moved(&plan.variant, location.is_none());
                }
                self.follow(now, id);
            }
            _ => {}
        }
        let copy = cache.copy(&plan.target, &plan.variant);
        let is_fresh = copy.is_some_and(|copy| copy.fresh_until > now + plan.lead());
        let backoff = self.backoffs.check(now, &plan.target, &plan.variant).err();
        if spent.is_none() && (is_fresh || matches!(outcome, Prefetched::Disallowed)) {
            self.warmer.allowance.refund_request();
        }
        let entry = &mut self.warmer.schedule.entries[id];
        let had_copy = entry.size > 0 && entry.failures < MAX_RELAPSES;
        if had_copy && matches!(outcome, Prefetched::Useless { .. }) {
            entry.failures += 1;
            self.backoffs.clear(&plan.target, &plan.variant);
            self.retry_later(now, id, true);
        } else if is_fresh || backoff.is_some_and(|skip| skip.is_ban()) {
            entry.failures = 0;
            entry.size *= u64::from(is_fresh);
            if self.examine(now, id, cache).is_some() {
                self.make_ready(now, id);
            }
        } else {
            self.retry_later(now, id, spent.is_some());
        }
    }

    fn retry_later(&mut self, now: Timestamp, id: UrlId, was_sent: bool) {
        let failures = &mut self.warmer.schedule.entries[id].failures;
        let wait = FIRST_RETRY.saturating_mul(2u32.saturating_pow((*failures).into()));
        *failures = failures.saturating_add(1);
        let until = now + wait.min(RECHECK);
        if was_sent || *failures >= MAX_UNSENT {
            self.set_aside(id, until, Standing::Failed);
        } else {
            self.warmer.schedule.put(id, Place::Until(until));
        }
    }

    fn pay(&mut self, now: Timestamp, expected: Duration, spent: Duration) {
        self.warmer.allowance.end(now, expected, spent);
        self.warmer.spent += spent;
        let (turn, longest) = (
            self.warmer.allowance.time_to_earn(spent),
            self.warmer.longest_turn,
        );
        self.warmer.longest_turn = turn.max(longest - longest / TURN_MEMORY);
    }

    /// The origin time that has been spent since the last call.
    pub fn take_spent(&mut self) -> Duration {
        std::mem::take(&mut self.warmer.spent)
    }

    /// Whether a request for a sitemap may start now.
    pub fn may_read(&mut self, now: Timestamp) -> bool {
        self.warmer.allowance.is_open(now) && self.suits_load(0.0)
    }

    pub fn begin_read(&mut self) {
        self.warmer.allowance.begin(Duration::ZERO);
    }

    /// Pays for a read, and returns the time in which the budget earns as much.
    pub fn end_read(&mut self, now: Timestamp, spent: Duration) -> Duration {
        self.pay(now, Duration::ZERO, spent);
        self.warmer.allowance.time_to_earn(spent)
    }

    /// Sets the scheme and host to warm for until visitors show theirs.
    pub fn assume(&mut self, place: &Variant) {
        self.warmer.variants.assume(place);
    }

    /// The variant that most visitors use, once there has been one.
    pub fn visitors_variant(&self) -> Option<Arc<Variant>> {
        self.warmer.variants.most_used().cloned()
    }

    /// Gives this node its part of a fleet's budget and pages.
    pub fn share(&mut self, nodes: u32, is_ours: Dealer) {
        self.warmer.allowance.share_among(nodes);
        (self.warmer.is_ours, self.warmer.is_outdated) = (is_ours, true);
    }

    pub(super) fn purged(&mut self, now: Timestamp, target: &Target) {
        let Some(id) = self.model.find(target) else {
            return;
        };
        if let Some(entry) = self.warmer.schedule.entries.get_mut(id) {
            entry.fresh_until = Timestamp::default();
        }
        self.wake(now, id);
    }
}
