//! The last touches to a response's head. Every route and the fast path go through here.

use std::sync::Arc;

use http::header::{LINK, SET_COOKIE};
use http::{HeaderName, HeaderValue, StatusCode, Version};
use pingora::Result;
use pingora::http::{RequestHeader, ResponseHeader};

use crate::cache::{Entry, is_nonce_policy};
use crate::proxy::hints::{
    Chooser, add_rules, clear_after_change, keep_to_this_prefetch, links, match_equal_links,
    takes_links,
};
use crate::proxy::report::{CACHE_STATUS, Outcome, Report};
use crate::proxy::request::Request;

#[derive(Clone)]
pub struct Finisher {
    pub hints: Chooser,
}

impl Finisher {
    /// Finishes the head of a final response. `sticky_cookie` names the backend that sent it.
    pub fn finish(
        &self,
        request: &Arc<Request>,
        asked: &RequestHeader,
        report: &Report,
        sticky_cookie: Option<&str>,
        head: &mut ResponseHeader,
    ) -> Result<()> {
        self.finish_fixed(request, asked, report, sticky_cookie, head)?;
        if let Some(entry) = report
            .entry
            .as_ref()
            .filter(|entry| report.is_public() && takes_links(request, entry))
        {
            for value in self.links(request, asked, entry).into_iter().flatten() {
                head.append_header(LINK, value)?;
            }
        }
        Ok(())
    }

    pub fn links(
        &self,
        request: &Arc<Request>,
        asked: &RequestHeader,
        entry: &Arc<Entry>,
    ) -> [Option<HeaderValue>; 2] {
        links(&self.hints, asked, request, entry)
    }

    /// Does the part that is the same for every such request, which is all but the `Link` hints.
    pub fn finish_fixed(
        &self,
        request: &Arc<Request>,
        asked: &RequestHeader,
        report: &Report,
        sticky_cookie: Option<&str>,
        head: &mut ResponseHeader,
    ) -> Result<()> {
        // On a shared response the cookie would serve no purpose, and caches in front would not store it.
        let is_unshared = matches!(report.outcome, Outcome::Bypass | Outcome::Uncacheable);
        if let Some(cookie) = sticky_cookie.filter(|_| is_unshared) {
            head.append_header(SET_COOKIE, cookie)?;
        }
        head.append_header(CACHE_STATUS, &*report.cache_status())?;
        if report.is_public() {
            add_rules(asked, request, report.entry.as_ref(), head)?;
        }
        clear_after_change(asked, request, head)?;
        request.edit_response(head)?;
        if request.hinted {
            keep_to_this_prefetch(head)?;
            match_equal_links(asked, request, head)?;
        }
        if head.status == StatusCode::NOT_MODIFIED {
            remove_nonce_policies(head);
        }
        head.set_version(Version::HTTP_11);
        Ok(())
    }
}

/// A browser applies a 304's headers to the body that it has, which was sent with another nonce.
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
