//! The fills that no visitor waits for: renewals, prefetches, and Foresail's own reads.

use std::collections::HashMap;
use std::sync::Arc;

use async_trait::async_trait;
use http::header::{CACHE_CONTROL, COOKIE, HOST, PRAGMA};
use http::{HeaderMap, HeaderName, Method};
use pingora::http::RequestHeader;
use pingora::{ErrorType::InternalError, OkOrErr, Result};

use super::starting::Fills;
use super::state::{End, Fill};
use super::table::Role;
use super::writer::Order;
use crate::cache::{Found, Lookup, Purpose, Unstorable};
use crate::observation::{Kind, Variant};
use crate::origin::Spender;
use crate::prefetch::{FetchRequest, Fetched, Pipeline, request_headers};
use crate::proxy::purge::Purger;
use crate::proxy::request::{Client, Request, keep_keyed_cookies, remove_where, set_target};
use crate::proxy::site::{Settings, Site};
use crate::target::{Target, host_name};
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

/// Fetches the whole of a body, of which a visitor was sent a range.
pub fn fetch_whole(fills: &Fills, order: Order) {
    let fills = fills.clone();
    tokio::spawn(async move { fetch_once(&fills, order).await });
}

/// Fetches an asset that a request with cookies got, for everyone and without them, if a worker is
/// idle. A query may make it a one-time link, so the rules for prefetching must then allow it.
pub fn fetch_asset(
    fills: &Fills,
    request: &Request,
    asked: &RequestHeader,
    got: HeaderMap,
) -> Result<()> {
    let (request, head) = request.without_identity(asked)?;
    let fills = fills.clone();
    tokio::spawn(async move {
        let (site, target) = (&request.site, &request.key.target);
        // The visitor's own keyed values are wanted, however few others have sent them.
        let is_keyed =
            |name: &HeaderName| name == COOKIE || request.keying().key_headers.contains(name);
        let mut variant = request.variant(&head.headers);
        variant.headers.retain(|(name, _)| !is_keyed(name));
        let keyed = head.headers.iter().filter(|(name, _)| is_keyed(name));
        variant
            .headers
            .extend(keyed.map(|(name, value)| (name.clone(), value.clone())));
        let mut order =
            anonymous_order(site, target.clone(), &variant, Purpose::Background).ok()?;
        order.with_cookies = Some(got);
        fills.recall(&order).borrow().await;
        order.old = match fills.lookup(&order) {
            Lookup::Found(old) if old.entry.freshness().fresh_until() <= Timestamp::now() => {
                Some(old)
            }
            Lookup::Missing => None,
            Lookup::Found(_) | Lookup::Uncacheable => return None,
        };
        let is_wanted = request.settings.prefetch || request.keying().session_cookies.is_some();
        let is_safe = match target.query() {
            None => is_wanted && !(site.is_denied)(target),
            Some(_) => {
                is_wanted
                    && fills
                        .observer
                        .is_safe_to_fetch(site.id, target, Kind::Asset, &variant)
                        .await
            }
        };
        order.lease =
            Some(Arc::new(is_safe.then(|| {
                site.pool.lease_spare(target, Spender::Prefetch)
            })??));
        fetch_once(&fills, order).await;
        Some(())
    });
    Ok(())
}

/// If the fetch stores nothing, the URL is marked hit-for-miss, so that each further request does
/// not cause another attempt.
async fn fetch_once(fills: &Fills, order: Order) {
    let (key, room) = (order.request.key.clone(), order.request.room(order.purpose));
    if let Some(fill) = run_unless_needless(fills, order).await
        && fill.state.borrow().written().is_none()
    {
        let reason = fill.state.borrow().unstorable.unwrap_or(Unstorable::Status);
        fills.store.set_hit_for_miss(&key, Some(reason), room);
    }
}

fn anonymous_order(
    site: &Arc<Site>,
    target: Target,
    variant: &Variant,
    purpose: Purpose,
) -> Result<Order> {
    let mut head = RequestHeader::build(Method::GET, b"/", None)?;
    set_target(&mut head, &target)?;
    head.insert_header(HOST, &*variant.host)?;
    for (name, value) in &request_headers(variant) {
        head.append_header(name, value)?;
    }
    let settings = site.config.settings_for(target.path());
    keep_keyed_cookies(&mut head, &site.config.keying(&settings))?;
    let client = Client::nobody(variant.https);
    let request = Request::new(site, client, variant.host.as_ref().into(), target, &head);
    Ok(Order::new(&Arc::new(request), head, purpose, None))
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
        let (fills, purpose) = (&self.fills, wanted.purpose);
        let mut order = self.order(wanted)?;
        let Some(lease) = order.lease.clone() else {
            return Ok(Fetched::default());
        };
        let request = Arc::clone(&order.request);
        if matches!(purpose, Purpose::Read { afresh: false, .. }) {
            fills.recall(&order).borrow().await;
        }
        order.old = fills.lookup(&order).found();
        if order.old.is_none() && !purpose.is_awaited() {
            // The planner cannot know of a copy on the disk until the index has been loaded.
            order.old = fills.recall(&order).read().await;
            let until = Timestamp::now() + purpose.lead();
            if (order.old.as_ref()).is_some_and(|old| old.entry.freshness().fresh_until() > until) {
                return Ok(Fetched::default());
            }
        }
        let falls_to_us = purpose.avoids_cache() || fills.ask_fleet(&mut order).await.is_none();
        if let Purpose::Read { limit, .. } = purpose
            && !purpose.avoids_cache()
            && let Some(copy) = fills.lookup(&order).found()
            && copy.entry.file.is_none()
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
        // On a host with several sites, `robots.txt` and the sitemaps may be another one's.
        let owner = live.sites.choose(host_name(&variant.host), target.path());
        let (site, lease) = match owner.filter(|_| !site.config.serves(target.path())) {
            Some(owner) if owner.id != site.id => (
                owner,
                owner.pool.lease_spare(&target, lease.spender).map(Arc::new),
            ),
            _ => (site, Some(lease)),
        };
        Ok(Order {
            lease,
            ..anonymous_order(site, target, &variant, purpose)?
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
