//! Gets and renews a certificate for each named host from an ACME authority (RFC 8555).
//!
//! Each host has a certificate of its own, so one whose DNS is wrong holds no other up.

mod certificate;
mod challenges;
mod order;
mod renewal;
mod storage;

use std::sync::Arc;
use std::time::SystemTime;

use hashlink::LinkedHashMap;
use parking_lot::RwLock;
use tokio_rustls::rustls::sign::CertifiedKey;

use certificate::Certificate;
pub use challenges::{CHALLENGE_PATH, CHALLENGE_PROTOCOL, Challenges};
pub use renewal::{Renewer, Wanted};

/// The certificates in use, which handshakes read and the renewer replaces.
#[derive(Debug, Default)]
pub struct Issued {
    by_host: RwLock<LinkedHashMap<String, Certificate>>,
    pub challenges: Arc<Challenges>,
}

impl Issued {
    /// A host's certificate, and whether it is still valid.
    pub fn of(&self, host: &str) -> Option<(Arc<CertifiedKey>, bool)> {
        let by_host = self.by_host.read();
        let Certificate { key, expires, .. } = by_host.get(host)?;
        Some((Arc::clone(key), *expires > SystemTime::now()))
    }

    /// For a client that names no host, or an unknown one.
    pub fn first(&self) -> Option<Arc<CertifiedKey>> {
        Some(Arc::clone(&self.by_host.read().values().next()?.key))
    }
}
