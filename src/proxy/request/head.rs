//! Questions about a request's head alone, and small changes to it.

use std::net::{IpAddr, Ipv4Addr};

use http::header::{UPGRADE, USER_AGENT};
use http::uri::PathAndQuery;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Uri, Version};
use pingora::http::RequestHeader;
use pingora::proxy::Session;
use pingora::{ErrorType::HTTPStatus, OrErr, Result};

use crate::agent::is_bot;
use crate::fields::members;
use crate::observation::Agent;
use crate::proxy::site::SPECULATIVE;
use crate::target::Target;

pub fn peer(session: &Session) -> IpAddr {
    let peer = session.client_addr().and_then(|address| address.as_inet());
    peer.map_or(IpAddr::V4(Ipv4Addr::UNSPECIFIED), |address| {
        address.ip().to_canonical()
    })
}

pub fn path_and_query(head: &RequestHeader) -> &str {
    head.uri.path_and_query().map_or("/", PathAndQuery::as_str)
}

pub fn set_target(head: &mut RequestHeader, target: &Target) -> Result<()> {
    let target = PathAndQuery::try_from(target.as_str());
    head.set_uri(Uri::from(
        target.or_err(HTTPStatus(400), "The URL is malformed.")?,
    ));
    Ok(())
}

pub fn remove_where(head: &mut RequestHeader, unwanted: impl Fn(&HeaderName) -> bool) {
    let names: Vec<HeaderName> = head
        .headers
        .keys()
        .filter(|n| unwanted(n))
        .cloned()
        .collect();
    for name in names {
        head.remove_header(&name);
    }
}

/// Whether the request may change something at the origin.
pub fn is_unsafe(head: &RequestHeader) -> bool {
    const OVERRIDES: [&str; 3] = [
        "x-http-method-override",
        "x-http-method",
        "x-method-override",
    ];
    let in_query = |query: &str| query.split('&').any(|pair| pair.starts_with("_method="));
    !head.method.is_safe()
        || head
            .headers
            .keys()
            .any(|name| OVERRIDES.contains(&name.as_str()))
        || head.uri.query().is_some_and(in_query)
}

/// Whether applications use this method to purge a Varnish cache.
pub fn is_purge(method: &Method) -> bool {
    matches!(
        method.as_str(),
        "PURGE"
            | "BAN"
            | "PURGEKEYS"
            | "SOFTPURGE"
            | "URLPURGE"
            | "URIBAN"
            | "FULLBAN"
            | "PURGEALL"
    )
}

pub fn is_websocket(head: &RequestHeader) -> bool {
    head.method == Method::GET
        && head.version == Version::HTTP_11
        && members(&head.headers, UPGRADE).any(|name| name.eq_ignore_ascii_case(b"websocket"))
}

pub fn user_agent(headers: &HeaderMap) -> &[u8] {
    headers
        .get(USER_AGENT)
        .map_or(&[][..], HeaderValue::as_bytes)
}

pub fn agent(headers: &HeaderMap) -> Agent {
    if is_bot(user_agent(headers)) {
        Agent::Bot
    } else if headers
        .keys()
        .any(|name| SPECULATIVE.contains(&name.as_str()))
    {
        Agent::Speculative
    } else {
        Agent::Person
    }
}
