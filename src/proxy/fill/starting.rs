//! Finds the fill that a request can join, or starts one.

use std::sync::Arc;

use http::HeaderMap;
use http::header::RANGE;
use tokio::task::JoinHandle;

use super::state::{Fill, Reader};
use super::table::{Lead, Role, Table};
use super::writer::{Order, Writer};
use crate::cache::{
    Audience, Found, Lookup, Policy, RequestDirectives, Store, Usability, Vary, answers,
};
use crate::coding::{Accepted, Coding};
use crate::fleet;
use crate::prefetch::Observer;
use crate::proxy::fleet::FleetCache;
use crate::proxy::hit::Recall;
use crate::proxy::request::Request;
use crate::proxy::upstream::Subrequests;
use crate::time::Timestamp;

#[derive(Clone)]
pub struct Fills {
    pub store: &'static Store,
    pub fleet: Option<FleetCache>,
    pub observer: Observer,
    subrequests: Arc<Subrequests>,
    table: Arc<Table>,
}

impl Fills {
    pub fn new(
        store: &'static Store,
        fleet: Option<FleetCache>,
        observer: Observer,
        subrequests: Arc<Subrequests>,
    ) -> Self {
        Self {
            store,
            fleet,
            observer,
            subrequests,
            table: Arc::default(),
        }
    }

    /// Asks the fleet for the copy. If the fetch falls to this node, `order` gets the claim on it,
    /// and this returns `None`, as it does for a single node.
    pub(super) async fn ask_fleet(&self, order: &mut Order) -> Option<fleet::Answer<Found>> {
        let fleet = self.fleet.as_ref()?;
        match fleet
            .seek(&order.request, &order.head.headers, order.purpose)
            .await
        {
            fleet::Answer::Fetch(claim) => {
                order.claim = Some(claim);
                None
            }
            answer => Some(answer),
        }
    }

    /// Joins the oldest fill that may answer `order`, if it `may_join`. Otherwise it leads a new one.
    pub(super) fn enter(&self, order: &Order, may_join: bool) -> Role {
        let choose = |fills: &[Arc<Fill>]| {
            if !may_join || fills.is_empty() {
                return None;
            }
            let announced = |fill: &Arc<Fill>| {
                let state = fill.state.borrow();
                Some(state.answer.as_ref()?.verdict.as_ref().ok()?.vary.clone())
            };
            let vary = fills.iter().find_map(announced);
            let vary = vary.unwrap_or_else(|| self.store.vary(&order.request.key));
            let suits = |fill: &&Arc<Fill>| fill.is_open() && self.may_answer(fill, order, &vary);
            fills.iter().find(suits).cloned()
        };
        self.table
            .enter(order.request.key.id(), choose, || self.new_fill(order))
    }

    /// Leads a fill that nobody can join.
    pub(super) fn lead_alone(&self, order: &Order) -> Lead {
        self.table
            .unlisted(order.request.key.id(), self.new_fill(order))
    }

    pub(super) fn start(&self, lead: Lead, order: Order) -> JoinHandle<()> {
        let writer = Writer::new(self.store, self.fleet.clone(), lead, order);
        tokio::spawn(writer.run(Arc::clone(&self.subrequests)))
    }

    /// Starts a fill with its leader as the first reader.
    pub(super) fn start_reading(&self, lead: Lead, order: Order) -> Reader {
        let reader = Reader::new(&lead.fill);
        self.start(lead, order);
        reader
    }

    pub(super) fn lookup(&self, order: &Order) -> Lookup {
        let (key, headers, now) = (&order.request.key, &order.head.headers, Timestamp::now());
        match self.store.lookup(key, headers, Audience::Anonymous, now) {
            found @ Lookup::Found(_) => found,
            missing => self.recall(order).queued().map_or(missing, Lookup::Found),
        }
    }

    /// Looks for the order's copy on the disk.
    pub(super) fn recall<'a>(&self, order: &'a Order) -> Recall<'a> {
        Recall::of(
            self.store,
            &order.request,
            &order.request.key,
            &order.head.headers,
        )
    }

    /// A usable copy that was stored after the request's own lookup.
    pub(super) fn newer_copy(&self, order: &Order) -> Option<Found> {
        self.lookup(order).found().filter(|Found { entry, .. }| {
            let is_old = order.old.as_ref().is_some_and(|old| {
                old.entry.policy.freshness.received == entry.policy.freshness.received
            });
            let directives = directives_for(&order.request, Some(entry.policy.requested()));
            !is_old && is_usable(entry.freshness().usability(Timestamp::now(), &directives))
        })
    }

    /// Whether the response of `fill` answers `order`, as far as is known yet. Until the response
    /// names its own `Vary`, `likely_vary` is assumed.
    pub(super) fn may_answer(&self, fill: &Fill, order: &Order, likely_vary: &Vary) -> bool {
        let (sent, answer) = {
            let state = fill.state.borrow();
            (state.sent, state.answer.clone())
        };
        let directives = directives_for(&order.request, sent);
        let is_for_us = |vary: &Vary, response: &HeaderMap| {
            let select = |headers| vary.select(headers, Audience::Anonymous);
            // A request for a late range must not wait for the whole body, nor the reverse.
            fill.headers.contains_key(RANGE) == order.head.headers.contains_key(RANGE)
                && select(&fill.headers) == select(&order.head.headers)
                && !self
                    .store
                    .is_purged(fill.began, &order.request.key, response)
        };
        match answer {
            None => !directives.is_reload() && is_for_us(likely_vary, &HeaderMap::new()),
            Some(answer) => answer.verdict.as_ref().is_ok_and(|policy| {
                let now = Timestamp::now();
                is_usable(policy.freshness.usability(now, &directives))
                    && is_for_us(&policy.vary, &answer.head.headers)
                    && answers(
                        &order.request.key,
                        Some(&fill.headers),
                        &answer.head.headers,
                        &order.head.headers,
                    )
                    && conversion_deadline(policy, order).is_none_or(|deadline| now < deadline)
            }),
        }
    }

    fn new_fill(&self, order: &Order) -> Arc<Fill> {
        Fill::new(
            order.head.headers.clone(),
            order.purpose,
            self.store.purge_mark(),
            order.request.line().priority,
        )
    }
}

/// A response that was asked for after `request` arrived is as new as its directives can demand.
/// So reloads share a fetch only while it is still queued.
fn directives_for(request: &Request, sent: Option<Timestamp>) -> RequestDirectives {
    match sent {
        Some(sent) if sent < request.arrived => request.directives,
        _ => RequestDirectives::default(),
    }
}

/// If `order` does not accept the response's coding, until when it waits for the whole copy, which
/// can be converted.
pub fn conversion_deadline(policy: &Policy, order: &Order) -> Option<Timestamp> {
    let coding = policy.coding.filter(|coding| *coding != Coding::Identity)?;
    let limit = order.request.site.config.cache.lock_timeout;
    (!Accepted::of(&order.head.headers).allows(coding)).then(|| policy.freshness.received + limit)
}

pub fn is_usable(usability: Usability) -> bool {
    matches!(usability, Usability::Fresh | Usability::Stale)
}
