//! Refresh-ahead: how much each copy is wanted by visitors whom no click gives away.
//!
//! A copy that gets `x` such requests in a lifetime costs a plain cache `x / (1 + x)` fetches in
//! that time, each a wait. Keeping it fresh costs one. So that share of its refreshes is of use,
//! and competes for the budget just as the probability of a click does. `x` is the copy's share of
//! the site's traffic over many lifetimes, times the traffic of the last few.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashSet;
use hashlink::LinkedHashMap;
use slotmap::SecondaryMap;

use super::queue::Wish;
use super::traffic::{Span, Traffic};
use crate::model::{Candidate, UrlId};
use crate::observation::{CopyInfo, Kind, Observation, Served, Variant, VisitorId};
use crate::time::Timestamp;

const MAX_COPIES: usize = 50_000;
const MAX_VARIANTS: usize = 256;
/// In lifetimes: long enough to tell a share of one request in ten lifetimes from chance.
const MEMORY: f64 = 100.0;
/// In lifetimes: how soon refreshing follows the site's traffic down.
const PRESENT: f64 = 2.0;
/// In lifetimes: a site that has had no view for this long has none, however busy it was.
const SILENCE: u32 = 4;
/// Spare tokens are no reason to keep rarer copies fresh.
const MIN_CHANCE: f32 = 0.05;
/// The learner wakes this often, so a copy that lasts under two of these cannot be kept fresh.
const TICK: Duration = Duration::from_millis(250);
/// How often in a lifetime a copy that was passed over is offered again.
const OFFERS: u32 = 4;

struct Wanted {
    url: UrlId,
    kind: Kind,
    /// Of the last visitor who got this copy, so it selects the same one.
    variant: Arc<Variant>,
    lifetime: Duration,
    /// [`MEMORY`] and [`PRESENT`] at this lifetime.
    memory: Span,
    present: Span,
    /// How long before its expiry it is renewed.
    lead: Duration,
    /// Requests, each as far as it came unforeseen, as of `last_request`.
    requests: f64,
    last_request: Timestamp,
    /// Sixteen bits, too few to name anyone.
    last_visitor: u16,
    due: Option<Timestamp>,
}

impl Wanted {
    /// That a fetch now takes the place of one that a visitor would wait for.
    fn chance(&self, now: Timestamp, traffic: &Traffic) -> f32 {
        let (memory, present) = (self.memory, self.present);
        let idle = now.since(self.last_request);
        // One request is what brought the copy to notice, and says nothing of a second.
        let requests = self.requests - 1.0;
        let is_over =
            idle.as_secs_f64() > memory.seconds() || traffic.silence(now) / SILENCE > self.lifetime;
        if requests <= 0.0 || is_over {
            return 0.0;
        }
        let share = requests * memory.fade(idle) / traffic.views(now, memory).max(1.0);
        let rate = traffic.views(now, present) / present.seconds();
        let expected = share * rate * self.lifetime.as_secs_f64();
        (expected / (1.0 + expected)) as f32
    }
}

#[derive(Clone, Copy, Default)]
struct Lately {
    /// The copy that its last visitor got.
    copy: u64,
    /// The best probability that a view has given it, and when.
    foretold: (f32, Timestamp),
}

#[derive(Default)]
pub struct Demand {
    traffic: Traffic,
    /// By the copy's id, least recently requested first.
    copies: LinkedHashMap<u64, Wanted>,
    urls: SecondaryMap<UrlId, Lately>,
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
        let (probability, at) = self.urls.get(url).map(|u| u.foretold).unwrap_or_default();
        let foretold = (probability, at);
        let lately = Lately {
            copy: copy.id,
            foretold,
        };
        self.urls.insert(url, lately);
        let in_time = matches!(seen.served, Served::Hit | Served::Prefetched);
        let mut weight = 1.0;
        if in_time && now.since(at) < lifetime {
            weight -= f64::from(probability);
        }
        let VisitorId(visitor) = seen.visitor;
        let mut wanted = Wanted {
            url,
            kind: seen.kind,
            variant: self.shared(&seen.variant),
            lifetime,
            memory: Span::near(lifetime.as_secs_f64() * MEMORY),
            present: Span::near(lifetime.as_secs_f64() * PRESENT),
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
            if before.last_visitor == wanted.last_visitor && idle < lifetime {
                wanted.requests = 0.0;
            }
            wanted.requests += before.requests * wanted.memory.fade(idle);
            wanted.due = before.due;
        }
        let due = copy.fresh_until - wanted.lead;
        let is_worth_it =
            || lifetime >= 2 * TICK && wanted.chance(now, &self.traffic) >= MIN_CHANCE;
        let set_timer = wanted.due.map_or_else(is_worth_it, |set| set > due);
        self.copies.insert(copy.id, wanted);
        if set_timer {
            self.set_timer(copy.id, due);
        }
        if self.copies.len() > MAX_COPIES
            && let Some((id, Wanted { due: Some(due), .. })) = self.copies.pop_front()
        {
            self.timers.remove(&(due, id));
        }
    }

    /// Every request brings a variant of its own, but few differ, so copies share equal ones.
    fn shared(&mut self, variant: &Arc<Variant>) -> Arc<Variant> {
        if let Some(equal) = self.variants.get(variant) {
            return Arc::clone(equal);
        }
        if self.variants.len() == MAX_VARIANTS {
            self.variants.clear();
        }
        self.variants.insert(Arc::clone(variant));
        Arc::clone(variant)
    }

    /// Notes what one view foretells, and adds the chance that another visitor uses each prefetch.
    pub fn widen(&mut self, now: Timestamp, candidates: &mut [Candidate]) {
        // Each step is taken for all before the next, so that their cache misses overlap.
        let copy = |candidate: &Candidate| Some(self.urls.get(candidate.url)?.copy);
        let copies: Vec<_> = candidates.iter().map(copy).collect();
        let wanted: Vec<_> = copies
            .iter()
            .map(|id| self.copies.get(id.as_ref()?))
            .collect();
        for (candidate, wanted) in candidates.iter_mut().zip(wanted) {
            let (Some(wanted), Some(lately)) = (wanted, self.urls.get_mut(candidate.url)) else {
                continue;
            };
            let (best, at) = lately.foretold;
            if candidate.probability >= best || now.since(at) > wanted.lifetime / 2 {
                lately.foretold = (candidate.probability, now);
            }
            candidate.probability +=
                (1.0 - candidate.probability) * wanted.chance(now, &self.traffic);
        }
    }

    /// Brings the timers of purged copies forward, the most wanted first.
    pub fn purged(&mut self, now: Timestamp, copies: &[u64]) {
        /// Spaces them out, so that the queue neither overflows nor lets them expire together.
        const APART: Duration = Duration::from_millis(20);
        let chance = |id: &u64| Some((self.copies.get(id)?.chance(now, &self.traffic), *id));
        let mut wanted: Vec<_> = copies
            .iter()
            .filter_map(chance)
            .filter(|(chance, _)| *chance >= MIN_CHANCE)
            .collect();
        wanted.sort_by(|a, b| b.0.total_cmp(&a.0));
        for (place, (_, id)) in (0..).zip(wanted) {
            self.set_timer(id, now + APART * place);
        }
    }

    pub fn next_due(&self) -> Option<Timestamp> {
        self.timers.first().map(|(due, _)| *due)
    }

    /// Takes the earliest timer, and returns a wish if its copy is still wanted and about to expire.
    pub fn ring(
        &mut self,
        now: Timestamp,
        fresh_until: impl FnOnce(UrlId, &Variant) -> Option<Timestamp>,
    ) -> Option<Wish> {
        let (_, id) = self.timers.pop_first()?;
        let wanted = self.copies.get_mut(&id)?;
        wanted.due = None;
        let probability = wanted.chance(now, &self.traffic);
        if probability < MIN_CHANCE || wanted.lifetime < 2 * TICK {
            return None;
        }
        let due = fresh_until(wanted.url, &wanted.variant).map(|expiry| expiry - wanted.lead);
        if let Some(due) = due.filter(|due| *due > now) {
            self.set_timer(id, due);
            return None;
        }
        let wish = Wish {
            candidate: Candidate {
                url: wanted.url,
                kind: wanted.kind,
                probability,
            },
            variant: Arc::clone(&wanted.variant),
            depth: 0,
            lead: wanted.lead,
        };
        let again = now + wanted.lifetime / OFFERS;
        self.set_timer(id, again);
        Some(wish)
    }

    fn set_timer(&mut self, id: u64, due: Timestamp) {
        if let Some(wanted) = self.copies.get_mut(&id) {
            if let Some(old) = wanted.due.replace(due) {
                self.timers.remove(&(old, id));
            }
            self.timers.insert((due, id));
        }
    }
}
