//! A socket on loan to Pingora, which wants to own its stream and drops it after any error.

use std::fmt;
use std::io::{self, IoSlice};
use std::os::fd::RawFd;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use async_trait::async_trait;
use parking_lot::Mutex;
use pingora::protocols::raw_connect::ProxyDigest;
use pingora::protocols::tls::SslDigest;
use pingora::protocols::{
    ALPN, GetProxyDigest, GetSocketDigest, GetTimingDigest, Peek, Shutdown, SocketDigest, Ssl,
    TimingDigest, UniqueID,
};
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, ReadBuf};

use super::socket::Socket;

/// One task uses all the clones, so the lock is never contended.
#[derive(Clone)]
pub struct Lent(Arc<Mutex<Box<Socket>>>);

impl Lent {
    pub fn new(socket: Box<Socket>) -> Self {
        Self(Arc::new(Mutex::new(socket)))
    }

    /// Runs Pingora's `handling`, and sends what was kept back as soon as that has to wait.
    pub async fn during<F: Future>(&self, handling: F) -> F::Output {
        let mut handling = std::pin::pin!(handling);
        std::future::poll_fn(|cx| {
            let polled = handling.as_mut().poll(cx);
            if polled.is_pending() {
                self.0.lock().release_held(cx);
            }
            polled
        })
        .await
    }

    /// Returns `None` if another clone is left.
    pub fn take_back(self) -> Option<Box<Socket>> {
        Arc::into_inner(self.0).map(Mutex::into_inner)
    }

    fn with<T>(&self, call: impl FnOnce(Pin<&mut Socket>) -> T) -> T {
        call(Pin::new(&mut **self.0.lock()))
    }
}

impl AsyncRead for Lent {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        out: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.with(|socket| socket.poll_read(cx, out))
    }
}

impl AsyncWrite for Lent {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        data: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.with(|socket| socket.poll_write(cx, data))
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        data: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.with(|socket| socket.poll_write_vectored(cx, data))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.with(|socket| socket.poll_flush(cx))
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.with(|socket| socket.poll_shutdown(cx))
    }
}

#[async_trait]
impl Shutdown for Lent {
    async fn shutdown(&mut self) {
        // The visitor may be gone, or may never read the last bytes.
        drop(tokio::time::timeout(super::LINGER, AsyncWriteExt::shutdown(self)).await);
    }
}

impl UniqueID for Lent {
    fn id(&self) -> RawFd {
        self.0.lock().descriptor
    }
}

impl Ssl for Lent {
    fn get_ssl_digest(&self) -> Option<Arc<SslDigest>> {
        self.0.lock().tls.clone()
    }

    fn selected_alpn_proto(&self) -> Option<ALPN> {
        self.0.lock().http2.then_some(ALPN::H2)
    }
}

impl GetSocketDigest for Lent {
    fn get_socket_digest(&self) -> Option<Arc<SocketDigest>> {
        Some(Arc::clone(&self.0.lock().digest))
    }
}

impl GetTimingDigest for Lent {
    fn get_timing_digest(&self) -> Vec<Option<TimingDigest>> {
        Vec::new()
    }
}

impl GetProxyDigest for Lent {
    fn get_proxy_digest(&self) -> Option<Arc<ProxyDigest>> {
        None
    }
}

impl Peek for Lent {}

impl fmt::Debug for Lent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "connection from {}", self.0.lock().peer)
    }
}
