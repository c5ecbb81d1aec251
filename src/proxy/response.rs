//! The last touches to a response on its way to the visitor.

use std::sync::Arc;

use http::header::{AGE, CONTENT_LENGTH, RANGE, SET_COOKIE, TRANSFER_ENCODING};
use http::{HeaderName, Method, StatusCode, Version};
use pingora::Result;
use pingora::cache::{CachePhase, HttpCache};
use pingora::http::{RequestHeader, ResponseHeader};
use pingora::proxy::{RangeType, Session, range_header_filter};

use super::Proxy;
use super::context::{Context, Route};
use super::hinting::{clear_after_change, keep_to_this_prefetch};
use super::observe::note_response;
use super::status::Outcome;
use crate::cache::is_nonce_policy;
use crate::fields::members;
use crate::time::Timestamp;

impl Proxy {
    /// Not for an interim response.
    pub(super) fn finish_head(
        self: &Arc<Self>,
        asked: &RequestHeader,
        cache: &HttpCache,
        head: &mut ResponseHeader,
        ctx: &mut Context,
    ) -> Result<()> {
        let is_get = asked.method == Method::GET;
        let outcome = Outcome::decide(cache, ctx, self.store, is_get);
        ctx.outcome = Some(outcome);
        let copy = ctx
            .found
            .as_ref()
            .filter(|_| outcome.is_from_cache() || outcome == Outcome::Revalidated);
        if let Some((entry, coding)) = copy.map(|(found, _)| (found.entry.clone(), found.coding)) {
            if !matches!(ctx.route, Route::Hit) {
                entry.describe(coding, head)?;
            }
            note_response(asked, &entry.head, ctx)?;
            if outcome.is_from_cache() {
                head.insert_header(AGE, entry.policy.freshness.age(Timestamp::now()).as_secs())?;
                ctx.fetched.entry = Some(entry);
            }
        }
        // Pingora's own merge of a 304, used when that is not stored, leaves the cookies out.
        if let (CachePhase::RevalidatedNoCache(_), Some(origin)) =
            (cache.phase(), &ctx.not_modified)
        {
            for cookie in origin.headers.get_all(SET_COOKIE) {
                head.append_header(SET_COOKIE, cookie)?;
            }
        }
        // On a shared response it would bind a visitor for nothing, and keep caches in front from storing it.
        if let Some(cookie) = ctx
            .attempts
            .sticky_cookie
            .take()
            .filter(|_| matches!(outcome, Outcome::Bypass | Outcome::Uncacheable))
        {
            head.append_header(SET_COOKIE, cookie)?;
        }
        head.append_header("Cache-Status", outcome.cache_status(cache, ctx))?;
        let request = ctx.request()?;
        let is_stored = matches!(
            cache.phase(),
            CachePhase::Miss | CachePhase::Expired | CachePhase::Revalidated
        );
        if is_stored || outcome.is_from_cache() {
            self.add_hints(asked, &request, ctx.fetched.entry.as_ref(), head)?;
        }
        clear_after_change(asked, &request, head)?;
        request.edit_response(head)?;
        if request.hinted {
            keep_to_this_prefetch(head)?;
        }
        Ok(())
    }
}

/// Pingora's range handling, for fewer than `limit` ranges. It miscounts an empty suffix or body,
/// so those get the whole response, as any range may.
pub fn apply_range(request: &RequestHeader, head: &mut ResponseHeader, limit: usize) -> RangeType {
    let is_zero = |digits: &[u8]| digits.iter().all(|digit| *digit == b'0');
    let is_empty_suffix = |range: &[u8]| {
        let range = range
            .rsplit(|byte| *byte == b'=')
            .next()
            .unwrap_or_default();
        range.trim_ascii().strip_prefix(b"-").is_some_and(is_zero)
    };
    let is_empty = head
        .headers
        .get(CONTENT_LENGTH)
        .is_some_and(|length| is_zero(length.as_bytes()));
    if members(&request.headers, RANGE).any(|range| is_empty || is_empty_suffix(range)) {
        return RangeType::None;
    }
    range_header_filter(request, head, Some(limit))
}

/// The browser would lay these over a body of its own, which has another nonce.
fn remove_nonce_policies(head: &mut ResponseHeader) {
    let policies = head
        .headers
        .iter()
        .filter(|(name, value)| is_nonce_policy(name, value));
    for name in policies
        .map(|(name, _)| name.clone())
        .collect::<Vec<HeaderName>>()
    {
        head.remove_header(&name);
    }
}

pub fn fit_to_any_client(head: &mut ResponseHeader) {
    head.set_version(Version::HTTP_11);
    if head.status == StatusCode::NOT_MODIFIED {
        remove_nonce_policies(head);
    }
}

pub fn fit_to_client(session: &mut Session, head: &mut ResponseHeader) {
    fit_to_any_client(head);
    // An HTTP/1.0 client knows no chunks: the body ends when the connection does.
    if session.req_header().version == Version::HTTP_10
        && !head.headers.contains_key(CONTENT_LENGTH)
    {
        head.remove_header(&TRANSFER_ENCODING);
        session.set_keepalive(None);
    }
}
