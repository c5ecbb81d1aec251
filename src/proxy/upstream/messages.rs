//! The changes to a request on its way to a backend, and to the head that comes back.

use http::header::{CONNECTION, HOST, TRANSFER_ENCODING, VIA};
use http::{HeaderMap, HeaderName, StatusCode};
use pingora::http::{RequestHeader, ResponseHeader};
use pingora::{Error, ErrorType, Result};

use crate::cache::fixed_value;
use crate::coding::Coding;
use crate::fields::members;
use crate::proxy::request::{Request, is_websocket, path_and_query, set_target, via};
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

pub fn prepare_request(request: &Request, head: &mut RequestHeader) -> Result<()> {
    if head.uri.authority().is_some() {
        set_target(head, &Target::from(path_and_query(head)))?;
    }
    request.client.introduce(head, &request.key.host)?;
    if let Some(host) = &request.site.config.origin_host {
        head.insert_header(HOST, host)?;
    }
    request.edit_request(head)
}

/// Gives each header of `ignore_vary` one value for all, in a fetch that may be stored.
pub fn fix_ignored_vary(request: &Request, head: &mut RequestHeader) -> Result<()> {
    for name in request.keying().ignore_vary {
        head.remove_header(name);
        if let Some(value) = fixed_value(name) {
            head.insert_header(name, value)?;
        }
    }
    Ok(())
}

/// Refuses a response that could not be passed on safely, and removes what belongs to the hop.
pub fn accept_response(asked: &RequestHeader, head: &mut ResponseHeader) -> Result<()> {
    let is_compression =
        |coding: &[u8]| Coding::named(coding).is_some_and(|coding| coding != Coding::Identity);
    let is_unasked = head.status == StatusCode::SWITCHING_PROTOCOLS && !is_websocket(asked);
    if is_unasked || members(&head.headers, TRANSFER_ENCODING).any(is_compression) {
        return Err(Error::new_up(ErrorType::InvalidHTTPHeader));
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
    Ok(())
}

pub fn hop_by_hop(headers: &HeaderMap) -> Vec<HeaderName> {
    let named = members(headers, CONNECTION).filter_map(|name| HeaderName::from_bytes(name).ok());
    let usual = headers
        .keys()
        .filter(|name| HOP_BY_HOP.contains(&name.as_str()));
    named.chain(usual.cloned()).collect()
}
