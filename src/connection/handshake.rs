//! The TLS handshake, with the key exchange that the visitor can begin at once.
//!
//! rustls picks P-384 whenever both sides have it. Browsers list it, but send a key for X25519 only, so it would cost
//! every visitor a round trip, and several times the CPU. It is therefore kept for clients that have nothing else.

use std::io;
use std::sync::Arc;

use tokio::net::TcpStream;
use tokio_rustls::LazyConfigAcceptor;
use tokio_rustls::rustls::crypto::{CryptoProvider, ring};
use tokio_rustls::rustls::server::{Acceptor, ResolvesServerCert};
use tokio_rustls::rustls::{NamedGroup, ServerConfig};
use tokio_rustls::server::TlsStream;

use crate::config::crypto_provider;

const USUAL_GROUPS: [NamedGroup; 2] = [NamedGroup::X25519, NamedGroup::secp256r1];

#[derive(Clone)]
pub struct Handshake {
    usual: Arc<ServerConfig>,
    with_every_group: Arc<ServerConfig>,
}

impl Handshake {
    /// `protocols` are offered through ALPN, in that order.
    pub fn new(
        certificates: Arc<dyn ResolvesServerCert>,
        protocols: &[&[u8]],
    ) -> anyhow::Result<Self> {
        let config = |provider: CryptoProvider| -> anyhow::Result<_> {
            let builder = ServerConfig::builder_with_provider(Arc::new(provider))
                .with_safe_default_protocol_versions()?;
            let mut config = builder
                .with_no_client_auth()
                .with_cert_resolver(Arc::clone(&certificates));
            config.ticketer = ring::Ticketer::new()?;
            config.alpn_protocols = protocols.iter().copied().map(Vec::from).collect();
            Ok(Arc::new(config))
        };
        let every = CryptoProvider::clone(crypto_provider()?);
        let mut usual = every.clone();
        usual
            .kx_groups
            .retain(|group| USUAL_GROUPS.contains(&group.name()));
        Ok(Self {
            usual: config(usual)?,
            with_every_group: config(every)?,
        })
    }

    pub async fn accept(&self, stream: TcpStream) -> io::Result<TlsStream<TcpStream>> {
        let start = LazyConfigAcceptor::new(Acceptor::default(), stream).await?;
        let offered = start.client_hello().named_groups().unwrap_or_default();
        let config = match offered.iter().any(|group| USUAL_GROUPS.contains(group)) {
            true => &self.usual,
            false => &self.with_every_group,
        };
        start.into_stream(Arc::clone(config)).await
    }
}
