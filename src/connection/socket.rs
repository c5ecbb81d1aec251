//! A visitor's connection as Pingora sees it: one request at a time.
//!
//! Heads are read into this buffer first, so that the limits apply before Pingora is involved.
//! Pingora is then given the bytes of that request and no more; a pipelined one stays here.

use std::fmt;
use std::io::{self, IoSlice};
use std::net::SocketAddr;
use std::os::fd::{AsRawFd, RawFd};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use async_trait::async_trait;
use bytes::{Buf, BytesMut};
use pingora::protocols::raw_connect::ProxyDigest;
use pingora::protocols::tls::SslDigest;
use pingora::protocols::{
    ALPN, GetProxyDigest, GetSocketDigest, GetTimingDigest, Peek, Shutdown, SocketDigest, Ssl,
    TimingDigest, UniqueID,
};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio::net::TcpStream;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;
use tokio_util::either::Either;

use super::framing::Framing;

const READ_BYTES: usize = 4096;
/// How much of later requests is read while one is being answered.
const MAX_AHEAD: usize = 16 << 10;

pub type Transport = Either<TcpStream, Box<TlsStream<TcpStream>>>;

pub struct Socket {
    pub io: Transport,
    /// Read, and not yet handed on.
    pub unread: BytesMut,
    pub peer: SocketAddr,
    http2: bool,
    framing: Framing,
    /// A response's head, kept back so that it shares a packet with the start of the body.
    held: Vec<u8>,
    hold_next: bool,
    descriptor: RawFd,
    digest: Arc<SocketDigest>,
    tls: Option<Arc<SslDigest>>,
}

impl Socket {
    pub async fn open(
        stream: TcpStream,
        peer: SocketAddr,
        tls: Option<&TlsAcceptor>,
    ) -> io::Result<Box<Self>> {
        stream.set_nodelay(true)?;
        let descriptor = stream.as_raw_fd();
        let digest = SocketDigest::from_raw_fd(descriptor);
        digest.peer_addr.get_or_init(|| Some(peer.into()));
        let io = match tls {
            Some(acceptor) => Either::Right(Box::new(acceptor.accept(stream).await?)),
            None => Either::Left(stream),
        };
        Ok(Box::new(Self {
            io,
            unread: BytesMut::new(),
            peer,
            http2: false,
            framing: Framing::open(),
            held: Vec::new(),
            hold_next: false,
            descriptor,
            digest: Arc::new(digest),
            // The digest is empty, since it serves only to show that the connection has TLS.
            tls: tls.map(|_| Arc::new(SslDigest::new("", "", None, None, Vec::new()))),
        }))
    }

    /// Reads more into the buffer. Zero bytes mean that the visitor has closed its side.
    pub fn poll_fill(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<usize>> {
        if self.unread.capacity() - self.unread.len() < READ_BYTES / 4 {
            self.unread.reserve(READ_BYTES);
        }
        std::pin::pin!(self.io.read_buf(&mut self.unread)).poll(cx)
    }

    /// Lets Pingora read the request at the start of the buffer.
    pub fn hand_over(&mut self, framing: Framing) {
        (self.framing, self.hold_next) = (framing, true);
    }

    /// Takes a request of `length` from the buffer. Reading then ends only if the visitor hangs up.
    pub fn take_request(&mut self, mut framing: Framing, length: usize) {
        self.unread.advance(length);
        framing.consume(length);
        self.framing = framing;
    }

    /// Lets Pingora read all that follows, as HTTP/2.
    pub fn hand_over_for_good(&mut self) {
        (self.framing, self.http2) = (Framing::open(), true);
    }

    /// Whether the buffer starts at the next request.
    pub fn is_between_requests(&self) -> bool {
        self.framing.is_done()
    }

    fn poll_held(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while !self.held.is_empty() {
            match ready!(Pin::new(&mut self.io).poll_write(cx, &self.held))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                written => drop(self.held.drain(..written)),
            }
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        out: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        loop {
            let allowed = this.framing.allowance(&this.unread)?;
            let length = usize::try_from(allowed)
                .unwrap_or(usize::MAX)
                .min(out.remaining());
            if allowed > 0 && !this.unread.is_empty() {
                let length = length.min(this.unread.len());
                out.put_slice(&this.unread[..length]);
                this.unread.advance(length);
                this.framing.consume(length);
                return Poll::Ready(Ok(()));
            }
            if allowed > 0 && length == out.remaining() {
                let before = out.filled().len();
                ready!(Pin::new(&mut this.io).poll_read(cx, out))?;
                this.framing.consume(out.filled().len() - before);
                return Poll::Ready(Ok(()));
            }
            // Past the request's end, Pingora reads only to notice a visitor who hangs up.
            let is_done = this.framing.is_done();
            if is_done && this.unread.len() >= MAX_AHEAD {
                return Poll::Pending;
            }
            if ready!(this.poll_fill(cx))? == 0 {
                // A client that has sent more requests and closed its side still wants the answers.
                return if is_done && !this.unread.is_empty() {
                    Poll::Pending
                } else {
                    Poll::Ready(Ok(()))
                };
            }
        }
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        data: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(data)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        data: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let this = self.get_mut();
        if std::mem::take(&mut this.hold_next) {
            data.iter()
                .for_each(|slice| this.held.extend_from_slice(slice));
            return Poll::Ready(Ok(this.held.len()));
        }
        if !this.held.is_empty() {
            let both: Vec<IoSlice<'_>> = [IoSlice::new(&this.held)]
                .into_iter()
                .chain(data.iter().copied())
                .collect();
            let written = ready!(Pin::new(&mut this.io).poll_write_vectored(cx, &both))?;
            let of_head = this.held.drain(..written.min(this.held.len())).len();
            if written > of_head {
                return Poll::Ready(Ok(written - of_head));
            }
            ready!(this.poll_held(cx))?;
        }
        Pin::new(&mut this.io).poll_write_vectored(cx, data)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_held(cx))?;
        Pin::new(&mut self.io).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_held(cx))?;
        Pin::new(&mut self.io).poll_shutdown(cx)
    }
}

#[async_trait]
impl Shutdown for Socket {
    async fn shutdown(&mut self) {
        // The visitor may be gone, or may never read the last bytes.
        drop(tokio::time::timeout(super::LINGER, AsyncWriteExt::shutdown(self)).await);
    }
}

impl UniqueID for Socket {
    fn id(&self) -> RawFd {
        self.descriptor
    }
}

impl Ssl for Socket {
    fn get_ssl_digest(&self) -> Option<Arc<SslDigest>> {
        self.tls.clone()
    }

    fn selected_alpn_proto(&self) -> Option<ALPN> {
        self.http2.then_some(ALPN::H2)
    }
}

impl GetSocketDigest for Socket {
    fn get_socket_digest(&self) -> Option<Arc<SocketDigest>> {
        Some(Arc::clone(&self.digest))
    }
}

impl GetTimingDigest for Socket {
    fn get_timing_digest(&self) -> Vec<Option<TimingDigest>> {
        Vec::new()
    }
}

impl GetProxyDigest for Socket {
    fn get_proxy_digest(&self) -> Option<Arc<ProxyDigest>> {
        None
    }
}

impl Peek for Socket {}

impl fmt::Debug for Socket {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "connection from {}", self.peer)
    }
}
