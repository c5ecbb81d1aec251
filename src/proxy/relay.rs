//! Passes a subrequest's response on to the visitor who caused it.
//!
//! While the response is being stored, the fetch runs ahead at the origin's pace, and goes on if
//! the visitor leaves or has had enough: others may be waiting for it. Otherwise the visitor sets
//! the pace. The fetch always gets the whole response; a 304 or a range is cut from it here.

use std::ops::Range;
use std::sync::{Arc, LazyLock};
use std::time::Instant;

use http::header::{ACCEPT_RANGES, RANGE};
use pingora::http::{RequestHeader, ResponseHeader};
use pingora::protocols::http::HttpTask;
use pingora::protocols::http::conditional_filter::{not_modified_filter, to_304};
use pingora::proxy::{RangeType, Session};
use pingora::{Error, ErrorType, OrErr, Result};
use tokio::sync::{Semaphore, mpsc};

use super::fetch::{Fetch, Purpose, Subrequests, is_interim};
use super::request::Request;
use super::response::{apply_range, fit_to_client};
use crate::fields::text;
use crate::fleet::Claim;

/// Parts of an unstored response that may wait for the visitor.
const WINDOW: usize = 4;
/// The bytes by which all fetches together may run ahead of their visitors.
static AHEAD: LazyLock<Arc<Semaphore>> = LazyLock::new(|| Arc::new(Semaphore::new(32 << 20)));
/// Up to here it is better to read and skip than to ask again: a link may work only once.
const MAX_SKIPPED_BYTES: usize = 1 << 20;

pub enum Relayed {
    Answered,
    /// The visitor wants a late part of a response that is not being stored. Nothing has been sent, and
    /// the origin can cut the part without the rest being read.
    NeedsRange,
}

impl Subrequests {
    pub(super) async fn relay(
        self: &Arc<Self>,
        session: &mut Session,
        request: &Arc<Request>,
        started: Instant,
        claim: Option<Claim>,
    ) -> Result<Relayed> {
        let mut fetch = Fetch::new(
            Purpose::Visitor,
            Arc::clone(request),
            request.keyed_head(session.req_header())?,
        );
        (fetch.started, fetch.claim) = (started, claim.into());
        let (sender, mut parts) = mpsc::unbounded_channel();
        let subrequests = Arc::clone(self);
        let fetching = tokio::spawn(async move {
            let (fetch, window) = (Arc::new(fetch), Arc::new(Semaphore::new(WINDOW)));
            let pass_on = |part| async {
                let (interim, storing) = (is_interim(&part), fetch.is_storing());
                let bytes = if let HttpTask::Body(Some(data), _) = &part {
                    data.len()
                } else {
                    0
                };
                let share = u32::try_from(bytes)
                    .ok()
                    .filter(|_| storing)
                    .and_then(|n| Arc::clone(&AHEAD).try_acquire_many_owned(n).ok());
                let place = match share {
                    Some(share) => Some(share),
                    None => Arc::clone(&window).acquire_owned().await.ok(),
                };
                sender.send((part, storing, place)).is_ok() || storing || interim
            };
            subrequests.run(&fetch, pass_on).await
        });
        // The bytes that the visitor wants, counted from the next part on.
        let mut wanted = 0..usize::MAX;
        while !wanted.is_empty()
            && let Some((part, storing, _place)) = parts.recv().await
        {
            match part {
                HttpTask::Header(mut head, _) => {
                    let origin_can_cut = text(&head.headers, ACCEPT_RANGES) == Some("bytes");
                    wanted = cut(session.req_header(), &mut head);
                    if !storing && origin_can_cut && wanted.start > MAX_SKIPPED_BYTES {
                        return Ok(Relayed::NeedsRange);
                    }
                    fit_to_client(session, &mut head);
                    session
                        .write_response_header(head, false)
                        .await
                        .map_err(|e| e.into_down())?;
                }
                HttpTask::Body(Some(data), _) => {
                    let piece =
                        data.slice(wanted.start.min(data.len())..wanted.end.min(data.len()));
                    wanted = wanted.start.saturating_sub(data.len())
                        ..wanted.end.saturating_sub(data.len());
                    if !piece.is_empty() {
                        session
                            .write_response_body(Some(piece), false)
                            .await
                            .map_err(|e| e.into_down())?;
                    }
                }
                _ => {}
            }
        }
        if wanted.is_empty() {
            return Ok(Relayed::Answered);
        }
        let fetched = fetching
            .await
            .or_err(ErrorType::InternalError, "fetching")??;
        let error_page = fetched.status.is_none() && session.response_written().is_some();
        if fetched.complete || error_page {
            Ok(Relayed::Answered)
        } else {
            // Without its proper end, the visitor can tell that the body is not whole.
            Err(Error::new_up(ErrorType::ConnectionClosed))
        }
    }
}

/// Turns a whole response's head into the answer to the request's conditions and range, and
/// returns the bytes of the body that go with it. Several ranges get the whole, as RFC 9110 allows.
fn cut(request: &RequestHeader, head: &mut ResponseHeader) -> Range<usize> {
    if not_modified_filter(request, head) {
        to_304(head);
        return 0..0;
    }
    if !request.headers.contains_key(RANGE) {
        return 0..usize::MAX;
    }
    // Pingora's limit is exclusive.
    match apply_range(request, head, 2) {
        RangeType::Single(range) => range,
        RangeType::Invalid => 0..0,
        RangeType::None | RangeType::Multi(_) => 0..usize::MAX,
    }
}
