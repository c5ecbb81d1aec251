//! What does not change about a backend, and the requests that wait on it.

use std::collections::HashMap;
use std::hash::{Hash, Hasher};
use std::net::Shutdown;
use std::os::fd::RawFd;

use filedescriptor::FileDescriptor;
use parking_lot::Mutex;
use siphasher::sip::SipHasher13;
use socket2::SockRef;

use super::endpoint::Endpoint;
use crate::config;
use crate::metrics::BackendMetrics;

pub struct Backend {
    pub name: String,
    /// Names it in a sticky cookie without giving its address away.
    pub token: String,
    pub config: config::Backend,
    pub endpoint: Endpoint,
    pub metrics: BackendMetrics,
    /// By lease, the connections of requests that could go elsewhere if this backend freezes.
    movable: Mutex<HashMap<u64, FileDescriptor>>,
}

impl Backend {
    pub fn new(
        config: &config::Backend,
        timeouts: &config::Timeouts,
        metrics: BackendMetrics,
    ) -> Result<Self, config::Error> {
        let mut hasher = SipHasher13::new();
        config.name().hash(&mut hasher);
        Ok(Self {
            name: config.name(),
            token: format!("{:08x}", hasher.finish() as u32),
            config: config.clone(),
            endpoint: Endpoint::new(&config.url, config, timeouts)?,
            metrics,
            movable: Mutex::default(),
        })
    }

    /// The descriptor is duplicated, so that it cannot come to mean another socket.
    pub(super) fn watch(&self, lease: u64, connection: RawFd) {
        if let Ok(copy) = FileDescriptor::dup(&connection) {
            self.movable.lock().insert(lease, copy);
        }
    }

    pub(super) fn unwatch(&self, lease: u64) {
        self.movable.lock().remove(&lease);
    }

    /// Pingora cannot abandon an exchange, but it takes a closed connection as a cue to retry.
    pub(super) fn release_waiting(&self) {
        for (_, connection) in self.movable.lock().drain() {
            // An error means that it is closed already.
            drop(SockRef::from(&connection).shutdown(Shutdown::Both));
        }
    }
}
