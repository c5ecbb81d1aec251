//! A visitor's connection as Pingora sees it: one request at a time.
//!
//! Heads are read into this buffer first, so that the limits apply before Pingora is involved.
//! Pingora is then given the bytes of that request and no more; a pipelined one stays here.

use std::io::{self, IoSlice};
use std::net::SocketAddr;
use std::os::fd::{AsRawFd, RawFd};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::{Buf, BytesMut};
use pingora::protocols::SocketDigest;
use pingora::protocols::tls::SslDigest;
use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::server::TlsStream;
use tokio_util::either::Either;

use super::LINGER;
use super::framing::Framing;
use super::handshake::Handshake;

const READ_BYTES: usize = 4096;
/// TLS takes this much at once.
const MAX_BATCH_BYTES: usize = 60 << 10;
/// A batch begins this far into its allocation. TLS copies it to just past the start of a page, and AMD's Zen
/// processors copy many times slower where the source is at the start of one.
const BATCH_OFFSET: usize = 256;
/// How much of later requests is read while one is being answered.
const MAX_AHEAD: usize = 16 << 10;
/// How long the rest of a request is read after its answer. This is nginx's `lingering_time`.
const LONGEST_DRAIN: Duration = Duration::from_secs(30);
/// How long its sender may pause meanwhile. This is nginx's `lingering_timeout`.
const LONGEST_PAUSE: Duration = Duration::from_secs(5);

pub type Transport = Either<TcpStream, Box<TlsStream<TcpStream>>>;

pub struct Socket {
    pub io: Transport,
    /// Read, and not yet handed on.
    pub unread: BytesMut,
    pub peer: SocketAddr,
    pub http2: bool,
    framing: Framing,
    /// What is kept back until the connection has to wait, so that it shares a packet with what follows:
    /// a response's head, or the frames of several HTTP/2 streams.
    held: BytesMut,
    hold_next: bool,
    /// What was kept back has not all been flushed yet.
    is_releasing: bool,
    pub descriptor: RawFd,
    pub digest: Arc<SocketDigest>,
    pub tls: Option<Arc<SslDigest>>,
}

impl Socket {
    pub async fn open(
        stream: TcpStream,
        peer: SocketAddr,
        tls: Option<&Handshake>,
        is_secure: bool,
    ) -> io::Result<Box<Self>> {
        stream.set_nodelay(true)?;
        let descriptor = stream.as_raw_fd();
        let digest = SocketDigest::from_raw_fd(descriptor);
        digest.peer_addr.get_or_init(|| Some(peer.into()));
        let io = match tls {
            Some(handshake) => Either::Right(Box::new(handshake.accept(stream).await?)),
            None => Either::Left(stream),
        };
        Ok(Box::new(Self {
            io,
            unread: BytesMut::new(),
            peer,
            http2: false,
            framing: Framing::open(),
            held: BytesMut::new(),
            hold_next: false,
            is_releasing: false,
            descriptor,
            digest: Arc::new(digest),
            // The digest is empty, since it serves only to show that the visitor uses TLS.
            tls: is_secure.then(|| Arc::new(SslDigest::new("", "", None, None, Vec::new()))),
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

    /// Drops the line ends that some clients send after a body (RFC 9112, section 2.2).
    /// Returns whether there were any.
    pub fn skip_line_ends(&mut self) -> bool {
        let count = self
            .unread
            .iter()
            .take_while(|byte| is_line_end(byte))
            .count();
        self.unread.advance(count);
        count > 0
    }

    /// Sends what is kept back, if anything is. The next write reports any error.
    pub fn release_held(&mut self, cx: &mut Context<'_>) {
        if self.is_releasing || !self.held.is_empty() {
            self.is_releasing = self.poll_release(cx).is_pending();
        }
    }

    pub fn poll_release(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_held(cx))?;
        // An idle connection is not to keep the room for a batch.
        if self.http2 || self.held.capacity() > READ_BYTES {
            self.held = BytesMut::new();
        }
        Pin::new(&mut self.io).poll_flush(cx)
    }

    /// Ends the connection in good order.
    pub async fn close(&mut self) {
        // The visitor may be gone, or may never read the last bytes.
        drop(timeout(LINGER, self.shutdown()).await);
    }

    /// Reads and drops the rest of a request that was answered early.
    pub async fn drain(&mut self) {
        let stream = match &self.io {
            Either::Left(stream) => stream,
            Either::Right(tls) => tls.get_ref().0,
        };
        // A reset is how an HTTP/1.0 client is told that its response was cut short.
        if !self.framing.is_done() && matches!(SockRef::from(stream).linger(), Ok(None)) {
            timeout(LONGEST_DRAIN, self.linger()).await.ok();
        }
    }

    /// Closes this side, and drops what the visitor sends until they close or pause. Closing with
    /// bytes unread would reset the connection, and a client that is still sending would lose the answer.
    pub async fn linger(&mut self) {
        self.close().await;
        let mut scrap = vec![0; MAX_AHEAD];
        while let Ok(Ok(1..)) = timeout(LONGEST_PAUSE, self.io.read(&mut scrap)).await {}
    }

    fn poll_held(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while !self.held.is_empty() {
            match ready!(Pin::new(&mut self.io).poll_write(cx, &self.held))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                written => self.held.advance(written),
            }
        }
        Poll::Ready(Ok(()))
    }
}

fn is_line_end(byte: &u8) -> bool {
    matches!(byte, b'\r' | b'\n')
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
            let read = match ready!(this.poll_fill(cx)) {
                // A whole request stands, however abruptly its sender leaves.
                Err(_) if is_done => 0,
                read => read?,
            };
            if read == 0 {
                // A client that has sent more requests and closed its side still wants the answers.
                return if is_done && !this.unread.iter().all(is_line_end) {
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
        let length = data.iter().map(|slice| slice.len()).sum();
        if this.http2 && this.held.len() + length > MAX_BATCH_BYTES {
            ready!(this.poll_held(cx))?;
        }
        if std::mem::take(&mut this.hold_next) || (this.http2 && length <= MAX_BATCH_BYTES) {
            // A batch gets all its room at once, since growing would copy it.
            if length > READ_BYTES && this.held.capacity() < this.held.len() + length {
                let mut batch = BytesMut::with_capacity(BATCH_OFFSET + MAX_BATCH_BYTES);
                batch.resize(BATCH_OFFSET, 0);
                batch.advance(BATCH_OFFSET);
                batch.extend_from_slice(&this.held);
                this.held = batch;
            }
            data.iter()
                .for_each(|slice| this.held.extend_from_slice(slice));
            this.is_releasing = this.http2;
            return Poll::Ready(Ok(length));
        }
        if !this.held.is_empty() {
            let both: Vec<IoSlice<'_>> = [IoSlice::new(&this.held)]
                .into_iter()
                .chain(data.iter().copied())
                .collect();
            let written = ready!(Pin::new(&mut this.io).poll_write_vectored(cx, &both))?;
            let of_head = written.min(this.held.len());
            this.held.advance(of_head);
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
        // HTTP/2 flushes after each frame of a body, which would make a system call of each.
        if self.http2 {
            self.is_releasing = true;
            return Poll::Ready(Ok(()));
        }
        self.poll_release(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_held(cx))?;
        Pin::new(&mut self.io).poll_shutdown(cx)
    }
}
