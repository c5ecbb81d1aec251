//! Who the client is, and what the origin is told about it.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use http::header::{COOKIE, FORWARDED, HOST, VIA};
use http::{HeaderMap, HeaderName, HeaderValue, Version};
use ipnet::IpNet;
use pingora::http::RequestHeader;
use pingora::{ErrorType::InternalError, OrErr, Result};

use super::head::remove_where;
use crate::cache::is_keyed_forwarding;
use crate::config::is_within;
use crate::fields::{X_FORWARDED_HOST, is_ordinary, members};

const FOR: &str = "x-forwarded-for";
const PROTO: &str = "x-forwarded-proto";

/// Prefetches come from this address. It is reserved for documentation, so no origin privileges it.
const NOBODY: IpAddr = IpAddr::V4(Ipv4Addr::new(192, 0, 2, 1));

#[derive(Clone, Copy, Debug)]
pub struct Client {
    /// The other end of the connection.
    pub peer: IpAddr,
    /// The visitor's address, which is the peer's unless the peer is a trusted proxy.
    pub address: IpAddr,
    pub https: bool,
    pub version: Version,
    /// An untrusted peer said that it speaks for someone else.
    pub relayed: bool,
}

impl Client {
    /// If an untrusted peer sent forwarding headers, this also returns the head without them.
    pub fn identify(
        head: &RequestHeader,
        peer: IpAddr,
        tls: bool,
        trusted: &[IpNet],
    ) -> (Self, Option<Box<RequestHeader>>) {
        let peer = peer.to_canonical();
        let trusts = |address: &IpAddr| is_within(trusted, *address);
        let mut client = Self {
            peer,
            address: peer,
            https: tls,
            version: head.version,
            relayed: false,
        };
        if !trusts(&peer) {
            let is_claim =
                |name: &HeaderName| !is_ordinary(name.as_str()) && is_forwarding(name.as_str());
            if !head.headers.keys().any(is_claim) {
                return (client, None);
            }
            client.relayed = [FOR, "forwarded", "x-real-ip"]
                .iter()
                .any(|name| head.headers.contains_key(*name));
            let mut cleaned = head.clone();
            remove_where(&mut cleaned, is_claim);
            return (client, Some(Box::new(cleaned)));
        }
        // Each trusted proxy vouches for the entry before its own, and for no earlier one.
        for address in members(&head.headers, FOR).rev().map_while(parse_address) {
            client.address = address;
            if !trusts(&address) {
                break;
            }
        }
        if let Some(scheme) = members(&head.headers, PROTO).next() {
            client.https = scheme.eq_ignore_ascii_case(b"https");
        }
        (client, None)
    }

    pub fn nobody(https: bool) -> Self {
        Self {
            peer: NOBODY,
            address: NOBODY,
            https,
            version: Version::HTTP_11,
            relayed: false,
        }
    }

    /// Adds the headers by which the origin knows the visitor, and this proxy.
    pub fn introduce(&self, head: &mut RequestHeader, host: &str) -> Result<()> {
        let peer =
            HeaderValue::try_from(self.peer.to_string()).or_err(InternalError, "an address")?;
        append_to_line(head, const { HeaderName::from_static(FOR) }, peer)?;
        let scheme = if self.https { "https" } else { "http" };
        head.insert_header("X-Forwarded-Proto", HeaderValue::from_static(scheme))?;
        if !head.headers.contains_key(X_FORWARDED_HOST) {
            head.insert_header("X-Forwarded-Host", host)?;
        }
        if head.headers.get(HOST).is_none_or(|sent| sent != host) {
            head.insert_header(HOST, host)?;
        }
        append_to_line(head, VIA, via(self.version))?;
        // HTTP/2 may split cookies over several fields, which an HTTP/1.1 origin must get as one.
        if head.headers.get_all(COOKIE).iter().nth(1).is_some() {
            head.insert_header(COOKIE, lines(&head.headers, &COOKIE).join(&b"; "[..]))?;
        }
        Ok(())
    }
}

/// This proxy's entry in `Via`, for a message that it received in `version`.
pub fn via(version: Version) -> HeaderValue {
    HeaderValue::from_static(match version {
        Version::HTTP_10 => "1.0 Foresail",
        Version::HTTP_2 => "2 Foresail",
        _ => "1.1 Foresail",
    })
}

/// A header about the request's way here that is not in the cache key, and so must not reach a
/// fetch that may be stored. The address headers are exempt: no page may vary by them.
pub fn is_unkeyed(name: &HeaderName) -> bool {
    is_forwarding(name.as_str())
        && !is_keyed_forwarding(name)
        && !matches!(name.as_str(), FOR | PROTO | "x-real-ip")
}

/// CGI and PHP read `_` in a header's name as `-`.
fn is_forwarding(name: &str) -> bool {
    if name.contains('_') {
        return is_forwarding(&name.replace('_', "-"));
    }
    name.starts_with("x-forwarded")
        || name == FORWARDED
        || matches!(
            name,
            "x-real-ip"
                | "x-original-url"
                | "x-original-uri"
                | "x-rewrite-url"
                | "x-original-host"
                | "x-host"
                | "x-url-scheme"
                | "front-end-https"
                | "proxy"
        )
}

fn parse_address(member: &[u8]) -> Option<IpAddr> {
    let text = std::str::from_utf8(member).ok()?;
    let with_port = || text.parse().ok().map(|address: SocketAddr| address.ip());
    text.parse()
        .ok()
        .or_else(with_port)
        .map(|address| address.to_canonical())
}

fn lines<'a>(headers: &'a HeaderMap, name: &HeaderName) -> Vec<&'a [u8]> {
    headers
        .get_all(name)
        .iter()
        .map(|value| value.as_bytes())
        .collect()
}

/// Appends to a header and joins its lines, since many origins read only the first line.
fn append_to_line(head: &mut RequestHeader, name: HeaderName, member: HeaderValue) -> Result<()> {
    if !head.headers.contains_key(&name) {
        return head.insert_header(name, member);
    }
    let mut members = lines(&head.headers, &name);
    members.push(member.as_bytes());
    let line = members.join(&b", "[..]);
    head.insert_header(name, line)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn identify(peer: &str, forwarded_for: &str) -> (String, bool, usize) {
        let mut head = RequestHeader::build("GET", b"/", None).unwrap();
        head.insert_header(FOR, forwarded_for).unwrap();
        head.insert_header(PROTO, "https").unwrap();
        head.insert_header("X_Forwarded_Host", "evil").unwrap();
        let trusted = ["10.0.0.0/8".parse().unwrap()];
        let (client, cleaned) = Client::identify(&head, peer.parse().unwrap(), false, &trusted);
        (
            client.address.to_string(),
            client.https,
            cleaned.as_deref().unwrap_or(&head).headers.len(),
        )
    }

    #[test]
    fn only_trusted_proxies_are_believed_and_only_about_their_own_peer() {
        assert_eq!(
            identify("203.0.113.9", "10.0.0.1"),
            ("203.0.113.9".into(), false, 0)
        );
        let chain = "127.0.0.1, 198.51.100.7:4711, 10.0.0.2";
        assert_eq!(
            identify("::ffff:10.0.0.1", chain),
            ("198.51.100.7".into(), true, 3)
        );
        assert_eq!(identify("10.0.0.1", "198.51.100.7, junk").0, "10.0.0.1");
    }
}
