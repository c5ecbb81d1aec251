//! All that comes before a connection's first request: who it is from, whether it is admitted, and TLS.

use std::io::ErrorKind;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use http::StatusCode;
use tokio::net::TcpStream;

use super::socket::Socket;
use super::{Acceptor, proxy_protocol};
use crate::config::{Limits, is_within};
use crate::proxy::{Counted, Limit};

/// Telling a visitor of the limit holds a connection too, so beyond this many they are just closed.
const MAX_REFUSING_PER_ADDRESS: u32 = 16;

pub struct Opened {
    pub socket: Box<Socket>,
    /// Set if the visitor is only to be told why they are not served.
    pub refusal: Option<(StatusCode, &'static str)>,
    pub counted: Option<Counted>,
}

impl Acceptor {
    /// `has_room` says that the connection is within `limits.connections`. Returns `None` if it is to be closed.
    pub(super) async fn open(
        &self,
        mut stream: TcpStream,
        mut peer: SocketAddr,
        has_room: bool,
        limits: &Limits,
    ) -> Option<Opened> {
        // A proxy that is full does not spend handshakes on saying so.
        if !has_room && self.tls.is_some() {
            return None;
        }
        let mut is_secure = self.tls.is_some();
        if self.proxy_protocol && is_within(&self.proxy.live().trusted_proxies, peer.ip()) {
            let relayed = proxy_protocol::read(&mut stream).await;
            let relayed = relayed
                .inspect_err(|error| warn_once(peer, error.kind()))
                .ok()?;
            (peer, is_secure) = (relayed.source.unwrap_or(peer), is_secure || relayed.tls);
        }
        let admission = &self.proxy.router.admission;
        let counted = admission.connect(peer.ip());
        let surplus = (counted.as_ref().zip(limits.per_address.connections))
            .and_then(|(counted, most)| counted.earlier.checked_sub(most.get()));
        let refusal = match surplus {
            _ if !has_room => Some((
                StatusCode::SERVICE_UNAVAILABLE,
                "There are too many connections.",
            )),
            Some(surplus) => {
                admission.count_refusal(Limit::Connections);
                (surplus < MAX_REFUSING_PER_ADDRESS).then_some(())?;
                Some((
                    StatusCode::TOO_MANY_REQUESTS,
                    "This address has too many connections.",
                ))
            }
            None => None,
        };
        let tls = self.tls.as_ref().map(|tls| {
            if refusal.is_some() {
                &tls.http1_only
            } else {
                &tls.usual
            }
        });
        let socket = Socket::open(stream, peer, tls, is_secure).await.ok()?;
        Some(Opened {
            socket,
            refusal,
            counted,
        })
    }
}

/// A check of the port alone sends nothing, and is no mistake.
fn warn_once(peer: SocketAddr, fault: ErrorKind) {
    static HAS_WARNED: AtomicBool = AtomicBool::new(false);
    if fault == ErrorKind::InvalidData && !HAS_WARNED.swap(true, Relaxed) {
        log::warn!(
            "{} is in `trusted_proxies` and sent no valid PROXY header, so its connection was closed; have it send one, or turn `proxy_protocol` off. This is logged only once",
            peer.ip()
        );
    }
}
