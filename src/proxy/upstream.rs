//! What is sent to a backend, and what is made of its response's head.

use std::time::Instant;

use http::header::{
    CONNECTION, CONTENT_LENGTH, CONTENT_LOCATION, HOST, LOCATION, TRANSFER_ENCODING, VIA,
};
use http::{HeaderMap, HeaderName, StatusCode, Version};
use pingora::cache::HttpCache;
use pingora::http::{RequestHeader, ResponseHeader};
use pingora::{Error, ErrorType, Result};

use super::Proxy;
use super::context::Context;
use super::forwarding::via;
use super::request::{Request, path_and_query, set_target};
use super::route::is_unsafe;
use super::tunnel::is_websocket;
use crate::cache::{Purge, Scope};
use crate::coding::Coding;
use crate::fields::{members, text};
use crate::target::Target;

/// These describe one connection (RFC 9110, section 7.6.1). Pingora frames each hop itself.
const HOP_BY_HOP: [&str; 9] = [
    "connection",
    "keep-alive",
    "proxy-connection",
    "proxy-authenticate",
    "proxy-authentication-info",
    "proxy-authorization",
    "te",
    "transfer-encoding",
    "upgrade",
];

impl Proxy {
    pub(super) fn prepare_request(&self, head: &mut RequestHeader, ctx: &Context) -> Result<()> {
        let request = ctx.request()?;
        if head.uri.authority().is_some() {
            set_target(head, &Target::from(path_and_query(head)))?;
        }
        request.client.introduce(head, &request.key.host)?;
        if let Some(host) = &request.site.config.origin_host {
            head.insert_header(HOST, host)?;
        }
        request.edit_request(head)
    }

    pub(super) fn receive_response(
        &self,
        asked: &RequestHeader,
        cache: &HttpCache,
        head: &mut ResponseHeader,
        ctx: &mut Context,
    ) -> Result<()> {
        let is_compression =
            |coding: &[u8]| Coding::named(coding).is_some_and(|coding| coding != Coding::Identity);
        let is_unasked = head.status == StatusCode::SWITCHING_PROTOCOLS && !is_websocket(asked);
        if is_unasked || members(&head.headers, TRANSFER_ENCODING).any(is_compression) {
            return Err(Error::new_up(ErrorType::InvalidHTTPHeader));
        }
        if !head.status.is_informational() && !head.headers.contains_key(CONTENT_LENGTH) {
            ctx.open_ended_since = Some(Instant::now());
            let ends_at_close =
                head.version != Version::HTTP_2 && !head.headers.contains_key(TRANSFER_ENCODING);
            ctx.fill
                .iter()
                .filter(|_| ends_at_close)
                .for_each(|fill| fill.distrust_end());
        }
        if head.status != StatusCode::SWITCHING_PROTOCOLS {
            for name in hop_by_hop(&head.headers) {
                head.remove_header(&name);
            }
            if head.status.is_informational() {
                return Ok(());
            }
        }
        head.append_header(VIA, via(head.version))?;
        ctx.backend_answered(asked, head)?;
        if head.status == StatusCode::NOT_MODIFIED && ctx.found.is_some() && cache.enabled() {
            ctx.not_modified = Some(head.clone());
            ctx.attempts.lease = None;
        } else {
            super::observe::note_response(asked, head, ctx)?;
        }
        if is_unsafe(asked) && head.status.as_u16() < 400 {
            let request = ctx.request()?;
            let named = [LOCATION, CONTENT_LOCATION].map(|name| same_host(&request, head, name));
            for target in named.iter().flatten().chain([&request.key.target]) {
                let (site, host) = (
                    request.key.site.clone(),
                    Some(request.key.public_host().clone()),
                );
                self.purge(
                    &request.site,
                    &Purge {
                        site,
                        host,
                        scope: Scope::Url(target.clone()),
                        soft: false,
                    },
                );
            }
        }
        Ok(())
    }
}

/// The target that a response's header names, if that is on the request's host.
pub fn same_host(request: &Request, response: &ResponseHeader, name: HeaderName) -> Option<Target> {
    let reference = text(&response.headers, name)?;
    let url = request.key.url()?;
    request
        .site
        .ignored
        .same_host(&url, &url.join(reference).ok()?)
}

pub fn hop_by_hop(headers: &HeaderMap) -> Vec<HeaderName> {
    let named = members(headers, CONNECTION).filter_map(|name| HeaderName::from_bytes(name).ok());
    let usual = headers
        .keys()
        .filter(|name| HOP_BY_HOP.contains(&name.as_str()));
    named.chain(usual.cloned()).collect()
}
