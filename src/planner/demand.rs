//! Refresh-ahead: renews popular copies that no click predicts, such as landing pages.
//!
//! A copy that gets `x` unpredicted requests per lifetime costs a plain cache `x / (1 + x)` waits
//! per lifetime, and keeping it fresh costs one fetch. So `x / (1 + x)` is the probability that a
//! refresh removes a wait, and it competes for the budget as a click's probability does. `x` is the
//! copy's long-term share of the site's page views, times the site's recent page views.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashSet;
use hashlink::LinkedHashMap;
use slotmap::SecondaryMap;

use super::queue::Task;
use super::traffic::{Traffic, Window};
use crate::model::{Candidate, UrlId};
use crate::observation::{CopyInfo, Kind, Observation, Served, Variant, VisitorId};
use crate::time::Timestamp;

const MAX_COPIES: usize = 50_000;
const MAX_VARIANTS: usize = 256;
/// In lifetimes. It is long enough to measure one request in ten lifetimes.
const SHARE_WINDOW: f64 = 100.0;
/// In lifetimes. It is short, so that refreshing slows soon after the site's traffic does.
const RATE_WINDOW: f64 = 2.0;
/// Refreshing stops after this many lifetimes without a page view on the site.
const MAX_IDLE_LIFETIMES: u32 = 4;
/// Rarer copies are not refreshed, even with tokens to spare.
const MIN_CHANCE: f32 = 0.05;
/// The learner wakes this often, so a copy that lasts under two ticks cannot be kept fresh.
const TICK: Duration = Duration::from_millis(250);
/// How often in a lifetime a copy that was skipped is offered again.
const OFFERS: u32 = 4;

struct CopyDemand {
    url: UrlId,
    kind: Kind,
    /// The last visitor's variant, which makes a refresh select the same copy.
    variant: Arc<Variant>,
    lifetime: Duration,
    share_window: Window,
    rate_window: Window,
    /// How long before expiry the refresh starts. It allows for a tick and a slow fetch.
    lead: Duration,
    /// The decayed count as of `last_request`. A request predicted at 30% counts as 0.7.
    requests: f64,
    last_request: Timestamp,
    /// Detects a visitor's repeats. Sixteen bits are too few to identify anyone.
    last_visitor: u16,
    due: Option<Timestamp>,
}

impl CopyDemand {
    /// The probability that a refresh now saves a visitor a wait.
    fn chance(&self, now: Timestamp, traffic: &Traffic) -> f32 {
        let (long, short) = (self.share_window, self.rate_window);
        let idle = now.since(self.last_request);
        // The first request does not count, since every known copy has had one.
        let requests = self.requests - 1.0;
        let is_over = idle.as_secs_f64() > long.seconds()
            || traffic.silence(now) / MAX_IDLE_LIFETIMES > self.lifetime;
        if requests <= 0.0 || is_over {
            return 0.0;
        }
        let share = requests * long.decay(idle) / traffic.views(now, long).max(1.0);
        let rate = traffic.views(now, short) / short.seconds();
        let expected = share * rate * self.lifetime.as_secs_f64();
        (expected / (1.0 + expected)) as f32
    }
}

#[derive(Clone, Copy, Default)]
struct UrlDemand {
    /// The copy that its last visitor got.
    copy: u64,
    /// The highest probability that a recent page view predicted for it, and when.
    predicted: (f32, Timestamp),
}

#[derive(Default)]
pub struct Demand {
    traffic: Traffic,
    /// By the copy's id, least recently requested first.
    copies: LinkedHashMap<u64, CopyDemand>,
    urls: SecondaryMap<UrlId, UrlDemand>,
    timers: BTreeSet<(Timestamp, u64)>,
    variants: HashSet<Arc<Variant>>,
}

impl Demand {
    /// Counts a person's request that was answered with a good copy.
    pub fn request(&mut self, url: UrlId, seen: &Observation, copy: &CopyInfo) {
        let (now, lifetime) = (seen.at, copy.lifetime);
        if seen.kind == Kind::Page {
            self.traffic.add_view(now);
        }
        let mut recent = self.urls.get(url).copied().unwrap_or_default();
        recent.copy = copy.id;
        self.urls.insert(url, recent);
        let (probability, at) = recent.predicted;
        let in_time = matches!(seen.served, Served::Hit | Served::Prefetched);
        let mut weight = 1.0;
        if in_time && now.since(at) < lifetime {
            weight -= f64::from(probability);
        }
        let VisitorId(visitor) = seen.visitor;
        let mut entry = CopyDemand {
            url,
            kind: seen.kind,
            variant: self.intern(&seen.variant),
            lifetime,
            share_window: Window::near(lifetime.as_secs_f64() * SHARE_WINDOW),
            rate_window: Window::near(lifetime.as_secs_f64() * RATE_WINDOW),
            lead: (TICK + lifetime / 100)
                .saturating_add(copy.origin_time.saturating_mul(2))
                .min(lifetime / 3),
            requests: weight,
            last_request: now,
            last_visitor: visitor as u16,
            due: None,
        };
        if let Some(before) = self.copies.get(&copy.id) {
            let idle = now.since(before.last_request);
            if before.last_visitor == entry.last_visitor && idle < lifetime {
                entry.requests = 0.0;
            }
            entry.requests += before.requests * entry.share_window.decay(idle);
            entry.due = before.due;
        }
        let due = copy.fresh_until - entry.lead;
        let is_worth_it = || lifetime >= 2 * TICK && entry.chance(now, &self.traffic) >= MIN_CHANCE;
        let set_timer = entry.due.map_or_else(is_worth_it, |set| set > due);
        self.copies.insert(copy.id, entry);
        if set_timer {
            self.set_timer(copy.id, due);
        }
        if self.copies.len() > MAX_COPIES
            && let Some((id, CopyDemand { due: Some(due), .. })) = self.copies.pop_front()
        {
            self.timers.remove(&(due, id));
        }
    }

    /// Lets copies share one allocation for equal variants, since few variants differ.
    fn intern(&mut self, variant: &Arc<Variant>) -> Arc<Variant> {
        if let Some(equal) = self.variants.get(variant) {
            return Arc::clone(equal);
        }
        if self.variants.len() == MAX_VARIANTS {
            self.variants.clear();
        }
        self.variants.insert(Arc::clone(variant));
        Arc::clone(variant)
    }

    /// Records a view's predictions, and adds the chance that another visitor uses each prefetch.
    pub fn boost(&mut self, now: Timestamp, candidates: &mut [Candidate]) {
        // Separate passes let the CPU overlap the cache misses of the lookups.
        let copy = |candidate: &Candidate| Some(self.urls.get(candidate.url)?.copy);
        let copies: Vec<_> = candidates.iter().map(copy).collect();
        let entries: Vec<_> = copies
            .iter()
            .map(|id| self.copies.get(id.as_ref()?))
            .collect();
        for (candidate, entry) in candidates.iter_mut().zip(entries) {
            let (Some(entry), Some(recent)) = (entry, self.urls.get_mut(candidate.url)) else {
                continue;
            };
            let (best, at) = recent.predicted;
            if candidate.probability >= best || now.since(at) > entry.lifetime / 2 {
                recent.predicted = (candidate.probability, now);
            }
            candidate.probability +=
                (1.0 - candidate.probability) * entry.chance(now, &self.traffic);
        }
    }

    /// Schedules purged copies for a refresh now, the most popular first.
    pub fn purged(&mut self, now: Timestamp, copies: &[u64]) {
        /// Keeps the refreshes from overflowing the queue or expiring in it together.
        const SPACING: Duration = Duration::from_millis(20);
        let chance = |id: &u64| Some((self.copies.get(id)?.chance(now, &self.traffic), *id));
        let mut popular: Vec<_> = copies.iter().filter_map(chance).collect();
        popular.retain(|(chance, _)| *chance >= MIN_CHANCE);
        popular.sort_by(|a, b| b.0.total_cmp(&a.0));
        for (place, (_, id)) in (0..).zip(popular) {
            self.set_timer(id, now + SPACING * place);
        }
    }

    pub fn next_due(&self) -> Option<Timestamp> {
        self.timers.first().map(|(due, _)| *due)
    }

    /// Takes the earliest timer. Returns a task if its copy is still popular and expires soon.
    pub fn pop_due(
        &mut self,
        now: Timestamp,
        fresh_until: impl FnOnce(UrlId, &Variant) -> Option<Timestamp>,
    ) -> Option<Task> {
        let (_, id) = self.timers.pop_first()?;
        let entry = self.copies.get_mut(&id)?;
        entry.due = None;
        let probability = entry.chance(now, &self.traffic);
        if probability < MIN_CHANCE || entry.lifetime < 2 * TICK {
            return None;
        }
        let due = fresh_until(entry.url, &entry.variant).map(|expiry| expiry - entry.lead);
        if let Some(due) = due.filter(|due| *due > now) {
            self.set_timer(id, due);
            return None;
        }
        let task = Task {
            candidate: Candidate {
                url: entry.url,
                kind: entry.kind,
                probability,
            },
            variant: Arc::clone(&entry.variant),
            depth: 0,
            lead: entry.lead,
            round: 0,
        };
        let again = now + entry.lifetime / OFFERS;
        self.set_timer(id, again);
        Some(task)
    }

    fn set_timer(&mut self, id: u64, due: Timestamp) {
        if let Some(entry) = self.copies.get_mut(&id) {
            if let Some(old) = entry.due.replace(due) {
                self.timers.remove(&(old, id));
            }
            self.timers.insert((due, id));
        }
    }
}
