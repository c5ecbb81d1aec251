//! A backend's fixed properties, and the connections that are waiting for its response.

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
    /// For each lease, the connection of a request that can be retried if this backend freezes.
    retryable: Mutex<HashMap<u64, FileDescriptor>>,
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
            retryable: Mutex::default(),
        })
    }

    /// Duplicates the descriptor, so that its number cannot be reused for another socket.
    pub(super) fn watch(&self, lease: u64, connection: RawFd) {
        if let Ok(copy) = FileDescriptor::dup(&connection) {
            self.retryable.lock().insert(lease, copy);
        }
    }

    pub(super) fn unwatch(&self, lease: u64) {
        self.retryable.lock().remove(&lease);
    }

    /// Closes the connections. Pingora cannot cancel a request, but retries when one is closed.
    pub(super) fn cut_waiting(&self) {
        for (_, connection) in self.retryable.lock().drain() {
            // An error means that it is closed already.
            drop(SockRef::from(&connection).shutdown(Shutdown::Both));
        }
    }
}
