//! The fills that no visitor waits for: renewals, prefetches, and Foresail's own reads.

use std::collections::HashMap;
use std::sync::Arc;

use async_trait::async_trait;
use http::Method;
use http::header::{CACHE_CONTROL, HOST, PRAGMA};
use pingora::http::RequestHeader;
use pingora::{ErrorType::InternalError, OkOrErr, Result};

use super::starting::Fills;
use super::state::{End, Fill};
use super::table::Role;
use super::writer::Order;
use crate::cache::{Found, Purpose, Unstorable};
use crate::prefetch::{FetchRequest, Fetched, Pipeline, request_headers};
use crate::proxy::purge::Purger;
use crate::proxy::request::{Client, Request, remove_where, set_target};
use crate::proxy::site::Settings;
use crate::target::Target;
use crate::time::Timestamp;

/// Fetches a stale copy again, unless that is under way.
pub fn renew(
    fills: &Fills,
    request: &Arc<Request>,
    asked: &RequestHeader,
    stale: &Found,
) -> Result<()> {
    let head = request.keyed_head(asked)?;
    if request.directives.only_if_cached || !stale.entry.begin_renewal() {
        return Ok(());
    }
    let order = Order::new(request, head, Purpose::Background, Some(stale.clone()));
    let (fills, entry) = (fills.clone(), Arc::clone(&stale.entry));
    tokio::spawn(async move {
        run_unless_needless(&fills, order).await;
        entry.end_renewal();
    });
    Ok(())
}

/// Fetches the whole of a body, of which a visitor was sent a range. If that stores nothing, the URL
/// is marked hit-for-miss, so that each further range does not cause another attempt.
pub fn fetch_whole(fills: &Fills, order: Order) {
    let (fills, key) = (fills.clone(), order.request.key.clone());
    tokio::spawn(async move {
        if let Some(fill) = run_unless_needless(&fills, order).await
            && fill.state.borrow().written().is_none()
        {
            let reason = fill.state.borrow().unstorable.unwrap_or(Unstorable::Status);
            fills.store.set_hit_for_miss(&key, Some(reason));
        }
    });
}

async fn run_unless_needless(fills: &Fills, mut order: Order) -> Option<Arc<Fill>> {
    order.purpose = Purpose::Background;
    remove_where(&mut order.head, |name| {
        [CACHE_CONTROL, PRAGMA].contains(name)
    });
    if fills.ask_fleet(&mut order).await.is_some() {
        return None;
    }
    run_here(fills, order).await
}

/// Runs a fill to its end, unless another request is fetching the copy or has just done so.
async fn run_here(fills: &Fills, order: Order) -> Option<Arc<Fill>> {
    match fills.enter(&order, true) {
        Role::Lead(lead) if fills.newer_copy(&order).is_none() => {
            let fill = Arc::clone(&lead.fill);
            fills.start(lead, order).await.ok().map(|()| fill)
        }
        _ => None,
    }
}

/// Carries out the learner's fetch requests.
pub struct Prefetcher {
    pub live: Settings,
    pub fills: Fills,
    pub purger: Purger,
}

#[async_trait]
impl Pipeline for Prefetcher {
    async fn fetch(&self, request: FetchRequest) -> Fetched {
        // A URL that cannot be made into a request is as useless as one that is missing.
        let unusable = Fetched {
            unstorable: true,
            ..Fetched::default()
        };
        self.try_fetch(request).await.unwrap_or(unusable)
    }

    async fn expire(&self, site: usize, changed: HashMap<Target, Timestamp>) {
        self.purger.expire_changed(site, changed).await;
    }
}

impl Prefetcher {
    async fn try_fetch(&self, wanted: FetchRequest) -> Result<Fetched> {
        let (fills, lease, purpose) = (&self.fills, Arc::clone(&wanted.lease), wanted.purpose);
        let mut order = self.order(wanted)?;
        let request = Arc::clone(&order.request);
        order.old = fills.lookup(&order).found();
        let falls_to_us = purpose.avoids_cache() || fills.ask_fleet(&mut order).await.is_none();
        if let Purpose::Read { limit, .. } = purpose
            && !purpose.avoids_cache()
            && let Some(copy) = fills.lookup(&order).found()
            && copy.entry.freshness().fresh_until() > Timestamp::now()
        {
            return Ok(read_copy(&order, &copy, limit));
        }
        if !falls_to_us && !purpose.is_awaited() {
            return Ok(Fetched::default());
        }
        let _slot = match &fills.fleet {
            Some(cache) => match cache.fleet.slot(&request.site.name, &lease).await {
                None if !purpose.is_awaited() => return Ok(Fetched::default()),
                slot => slot,
            },
            None => None,
        };
        if let Purpose::Read { limit, .. } = purpose {
            return Ok(read_from_origin(fills, order, limit).await);
        }
        let fill = run_here(fills, order).await;
        Ok(fill
            .map(|fill| fetched(&fill, &request))
            .unwrap_or_default())
    }

    fn order(&self, wanted: FetchRequest) -> Result<Order> {
        let FetchRequest {
            site,
            target,
            variant,
            lease,
            purpose,
        } = wanted;
        let live = self.live.load();
        let site = live.sites.get(site).or_err(InternalError, "no such site")?;
        let mut head = RequestHeader::build(Method::GET, b"/", None)?;
        set_target(&mut head, &target)?;
        head.insert_header(HOST, &*variant.host)?;
        for (name, value) in &request_headers(&variant) {
            head.append_header(name, value)?;
        }
        let client = Client::nobody(variant.https);
        let request = Request::new(site, client, variant.host.as_ref().into(), target, &head);
        Ok(Order {
            lease: Some(lease),
            ..Order::new(&Arc::new(request), head, purpose, None)
        })
    }
}

fn read_copy(order: &Order, copy: &Found, limit: usize) -> Fetched {
    let (head, body) = (&copy.entry.head, &copy.entry.body);
    Fetched {
        headers: head.headers.clone(),
        status: Some(head.status),
        location: order.request.summarize(&order.head.headers, head).location,
        complete: true,
        body: body[..body.len().min(limit)].to_vec(),
        ..Fetched::default()
    }
}

/// A read joins no other fill, since that fill may be queued for the worker which the read holds.
/// It does not revalidate either, since it needs the body.
async fn read_from_origin(fills: &Fills, order: Order, limit: usize) -> Fetched {
    let (lead, request) = (fills.lead_alone(&order), Arc::clone(&order.request));
    let mut reader = fills.start_reading(lead, Order { old: None, ..order });
    let mut body = Vec::new();
    while body.len() < limit
        && let Ok(Some(data)) = reader.read().await
    {
        body.extend_from_slice(&data[..data.len().min(limit - body.len())]);
    }
    let mut fetched = fetched(&reader.fill, &request);
    fetched.complete |= body.len() == limit;
    if let Some(answer) = &reader.fill.state.borrow().answer {
        fetched.headers = answer.head.headers.clone();
    }
    Fetched { body, ..fetched }
}

fn fetched(fill: &Fill, request: &Request) -> Fetched {
    let state = fill.state.borrow();
    let answer = state.answer.as_ref();
    // A copy that a purge overtook was not stored, and is worth another try later.
    let is_lost = !fill.purpose.is_awaited()
        && state
            .written()
            .is_some_and(|written| written.kept.is_none());
    let waited = state.sent.map(|sent| Timestamp::now().since(sent));
    Fetched {
        sent: state.sent.is_some(),
        status: answer.map(|answer| answer.head.status),
        complete: matches!(state.end, Some(End::Stored(_) | End::Complete)) && !is_lost,
        unstorable: state.unstorable.is_some(),
        entry: state.written().map(|written| Arc::clone(&written.entry)),
        location: answer.and_then(|answer| request.summarize(&fill.headers, &answer.head).location),
        origin_time: answer.map_or(waited.unwrap_or_default(), |answer| {
            answer.arrival.origin_time
        }),
        ..Fetched::default()
    }
}
