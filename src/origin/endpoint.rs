//! How a server is reached: its addresses, TLS and timeouts.

use std::hash::BuildHasher;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use percent_encoding::percent_decode_str;
use pingora::protocols::tls::CaType;
use pingora::upstreams::peer::HttpPeer;
use pingora::utils::tls::{WrappedX509, parse_x509};
use pingora::{ErrorType, OkOrErr, OrErr, Result};
use url::{Host, Url};

use crate::config;
use crate::time::Timestamp;

/// How long the addresses of a name are used before it is resolved again.
const RESOLVED_FOR: Duration = Duration::from_secs(10);
/// Shorter than the 5 s of Apache and Node.js, so that the backend seldom closes first.
const IDLE_CONNECTION_FOR: Duration = Duration::from_secs(4);
/// The same for a request that could not be sent again if the backend closed just then. Backends
/// count their keep-alive time in whole seconds, whether or not they announce it.
const FRESH_CONNECTION_FOR: Duration = Duration::from_millis(500);
const MAX_H2_STREAMS: u32 = 100;
/// How far a response may run ahead of its reader. The connection's window has room for every
/// stream's, so that paused downloads cannot use it up.
const H2_STREAM_WINDOW: u32 = 1 << 20;

pub struct Endpoint {
    pub url: Url,
    server_name: String,
    ca_certs: Option<Arc<CaType>>,
    /// A hash of the CA certificates, so that a connection is never reused under different ones.
    trust: u64,
    http2: bool,
    timeouts: config::Timeouts,
    addresses: Mutex<Addresses>,
}

impl Endpoint {
    /// `url` is the backend's own, or that of its status page.
    pub fn new(
        url: &Url,
        backend: &config::Backend,
        timeouts: &config::Timeouts,
    ) -> Result<Self, config::Error> {
        let certificates = backend.ca_certs()?;
        let own = url.host() == backend.url.host();
        let host = url.host_str().unwrap_or_default().trim_matches(['[', ']']);
        let server_name = backend.server_name.as_deref().filter(|_| own);
        let parse = |der| WrappedX509::new(der, parse_x509);
        Ok(Self {
            url: url.clone(),
            server_name: server_name.unwrap_or(host).into(),
            trust: foldhash::quality::FixedState::default().hash_one(&certificates),
            ca_certs: certificates.map(|all| all.into_iter().map(parse).collect()),
            http2: backend.http2 && url == &backend.url,
            timeouts: timeouts.clone(),
            addresses: Mutex::default(),
        })
    }

    pub async fn peer(&self) -> Result<HttpPeer> {
        let mut peer = if self.url.scheme() == "unix" {
            let path = percent_decode_str(self.url.path()).decode_utf8_lossy();
            HttpPeer::new_uds(&path, false, String::new())?
        } else {
            let is_tls = self.url.scheme() == "https";
            HttpPeer::new(self.address().await?, is_tls, self.server_name.clone())
        };
        peer.group_key = self.trust ^ u64::from(self.http2);
        peer.options.ca = self.ca_certs.clone();
        peer.options.total_connection_timeout = Some(self.timeouts.connect);
        peer.options.read_timeout = Some(self.timeouts.read);
        peer.options.write_timeout = Some(self.timeouts.write);
        peer.options.idle_timeout = Some(IDLE_CONNECTION_FOR);
        if self.http2 {
            peer.options.set_http_version(2, 2);
            peer.options.max_h2_streams = MAX_H2_STREAMS as usize;
            peer.options.h2_stream_window_size = Some(H2_STREAM_WINDOW);
            // The library gives the connection's window back only once half of it has been read.
            peer.options.h2_connection_window_size = Some(2 * MAX_H2_STREAMS * H2_STREAM_WINDOW);
        }
        Ok(peer)
    }

    /// A peer with a pool of its own, whose connections have never been idle for long.
    pub async fn fresh_peer(&self) -> Result<HttpPeer> {
        let mut peer = self.peer().await?;
        peer.group_key ^= 0b10;
        peer.options.idle_timeout = Some(FRESH_CONNECTION_FOR);
        Ok(peer)
    }

    /// Switches to the next address after a failed connection. Returns the number of addresses.
    pub fn unreachable(&self, peer: &HttpPeer) -> usize {
        let mut addresses = self.addresses.lock();
        if let Some(address) = peer._address.as_inet() {
            addresses.demote(*address);
        }
        addresses.list.len()
    }

    async fn address(&self) -> Result<SocketAddr> {
        let port = self.url.port_or_known_default().unwrap_or(80);
        let name = match self.url.host() {
            Some(Host::Ipv4(address)) => return Ok((address, port).into()),
            Some(Host::Ipv6(address)) => return Ok((address, port).into()),
            _ => self.url.host_str().unwrap_or_default(),
        };
        if self.addresses.lock().claim_lookup(Timestamp::now()) {
            let lookup =
                tokio::time::timeout(self.timeouts.connect, tokio::net::lookup_host((name, port)));
            let found = lookup.await.unwrap_or_else(|elapsed| Err(elapsed.into()));
            let mut addresses = self.addresses.lock();
            // When the resolver fails, the addresses that it gave last are the best guess.
            if found.is_ok() || addresses.list.is_empty() {
                let found = found.or_err(ErrorType::ConnectNoRoute, "resolving")?;
                addresses.replace(found.collect());
            }
        }
        let first = self.addresses.lock().list.first().copied();
        first.or_err(ErrorType::ConnectNoRoute, "its name has no address")
    }
}

/// A name's addresses, the one in use first.
#[derive(Default)]
struct Addresses {
    list: Vec<SocketAddr>,
    until: Timestamp,
}

impl Addresses {
    /// Whether the caller should resolve the name. Only one does, unless no address is known.
    fn claim_lookup(&mut self, now: Timestamp) -> bool {
        let due = now >= self.until || self.list.is_empty();
        if due {
            self.until = now + RESOLVED_FOR;
        }
        due
    }

    fn replace(&mut self, mut list: Vec<SocketAddr>) {
        let in_use = list
            .iter()
            .position(|address| Some(address) == self.list.first());
        list.rotate_left(in_use.unwrap_or(0));
        self.list = list;
    }

    /// Moves a failed address to the end, and has the name resolved again in case it changed.
    fn demote(&mut self, address: SocketAddr) {
        if self.list.first() == Some(&address) {
            self.list.rotate_left(1);
            self.until = Timestamp::default();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_is_resolved_again_in_time_or_on_failure_and_a_working_address_stays_first() {
        let [a, b, c] = [1, 2, 3].map(|last| SocketAddr::from(([192, 0, 2, last], 80)));
        let (mut addresses, start) = (Addresses::default(), Timestamp::default());
        assert!(addresses.claim_lookup(start));
        addresses.replace(vec![a, b]);
        assert!(!addresses.claim_lookup(start + RESOLVED_FOR / 2));
        addresses.demote(a);
        addresses.demote(a);
        assert!(addresses.claim_lookup(start + RESOLVED_FOR / 2));
        addresses.replace(vec![a, b]);
        assert_eq!(addresses.list, [b, a]);
        assert!(addresses.claim_lookup(start + RESOLVED_FOR * 2));
        addresses.replace(vec![c]);
        assert_eq!(addresses.list, [c]);
    }
}
