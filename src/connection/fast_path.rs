//! Writes the fast path's hits, in HTTP/1.1 and HTTP/2.

use std::io::{self, IoSlice};
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use http::header::{AGE, LINK};
use http::response::Parts;
use pingora::apps::{HttpServerApp, HttpServerOptions, ReusedHttpStream};
use pingora::protocols::http::v2::server::{H2Options, default_h2_options};
use pingora::protocols::http::{HttpTask, ServerSession};
use pingora::server::ShutdownWatch;
use smallvec::SmallVec;
use socket2::SockRef;
use tokio::io::{AsyncWriteExt, Interest};
use tokio_util::either::Either;
use tokio_util::sync::CancellationToken;

use super::socket::{Socket, Transport};
use crate::cache::Form;
use crate::fields::with_date;
use crate::proxy::{Dispatch, FastHit, PIECE_BYTES, Proxy};

/// What an HTTP/2 stream may upload in a round trip. The protocol's own 64 KiB is far too slow.
const UPLOAD_WINDOW: u32 = 1 << 20;
/// The connection has room for several, so that an upload which waits does not stop the others.
const CONNECTION_WINDOW: u32 = 4 * UPLOAD_WINDOW;
/// Linux's flag for a send that more will follow.
const MSG_MORE: i32 = 0x8000;

/// Fails if the visitor reads nothing for `patience`.
pub async fn write(socket: &mut Socket, hit: &FastHit, patience: Duration) -> io::Result<()> {
    let Form::Text(fixed) = &hit.prepared.form else {
        return Err(io::ErrorKind::InvalidInput.into());
    };
    let (mut head, mut digits) = (
        SmallVec::<[u8; 1024]>::from_slice(fixed),
        itoa::Buffer::new(),
    );
    with_date(|date| head.extend_from_slice(date));
    let age = hit.age.map(|age| ("Age: ", digits.format(age).as_bytes()));
    let links = hit
        .links
        .iter()
        .flatten()
        .map(|value| ("link: ", value.as_bytes()));
    for (name, value) in age.into_iter().chain(links) {
        [name.as_bytes(), value, b"\r\n"]
            .into_iter()
            .for_each(|part| head.extend_from_slice(part));
    }
    head.extend_from_slice(b"\r\n");
    let (Either::Left(stream), file) = (&socket.io, &hit.file) else {
        return write_all(&mut socket.io, [&head, &hit.body], patience).await;
    };
    // With a file to follow, the kernel is told to keep the head for the first packet.
    let (body, flags) = if file.is_some() {
        (&[][..], MSG_MORE)
    } else {
        (&hit.body[..], 0)
    };
    let mut parts = [&head, body].map(IoSlice::new);
    let mut unwritten = &mut parts[..if body.is_empty() { 1 } else { 2 }];
    while !unwritten.is_empty() {
        let send = || match &*unwritten {
            // The kernel takes one buffer with less work than a list of them.
            [only] => SockRef::from(stream).send_with_flags(only, flags),
            both => SockRef::from(stream).send_vectored_with_flags(both, flags),
        };
        let written = progress(stream.async_io(Interest::WRITABLE, send), patience).await?;
        IoSlice::advance_slices(&mut unwritten, written);
    }
    let mut offset = 0;
    while let Some(file) = file.as_ref().filter(|_| offset < hit.body.len() as u64) {
        let left = hit.body.len() - offset as usize;
        let send = || Ok(rustix::fs::sendfile(stream, file, Some(&mut offset), left)?);
        progress(stream.async_io(Interest::WRITABLE, send), patience).await?;
    }
    Ok(())
}

async fn write_all(
    stream: &mut Transport,
    parts: [&[u8]; 2],
    patience: Duration,
) -> io::Result<()> {
    let mut parts = parts.map(IoSlice::new);
    let mut unwritten = &mut parts[..];
    while unwritten.iter().any(|part| !part.is_empty()) {
        let written = progress(stream.write_vectored(unwritten), patience).await?;
        IoSlice::advance_slices(&mut unwritten, written);
    }
    progress(async { stream.flush().await.map(|()| 1) }, patience)
        .await
        .map(drop)
}

/// Waits for one write. A timer is set only if it has to wait.
async fn progress(
    write: impl Future<Output = io::Result<usize>>,
    patience: Duration,
) -> io::Result<usize> {
    let mut write = std::pin::pin!(write);
    let written = match futures_util::future::poll_immediate(&mut write).await {
        Some(written) => written?,
        None => tokio::time::timeout(patience, write).await??,
    };
    if written == 0 {
        Err(io::ErrorKind::WriteZero.into())
    } else {
        Ok(written)
    }
}

/// Offers each request of one HTTP/2 connection to the fast path before Pingora's proxy gets it.
pub struct Streams {
    pub proxy: Arc<Proxy>,
    pub peer: std::net::IpAddr,
    pub tls: bool,
    pub options: HttpServerOptions,
    pub stop: CancellationToken,
}

#[async_trait]
impl HttpServerApp for Streams {
    async fn process_new_http(
        self: &Arc<Self>,
        mut session: ServerSession,
        stopping: &ShutdownWatch,
    ) -> Option<ReusedHttpStream> {
        let dispatch = if session.is_body_done() {
            self.proxy
                .router
                .dispatch(session.req_header(), self.peer, self.tls)
        } else {
            Dispatch::Session(None)
        };
        let hit = match dispatch {
            Dispatch::Fast(hit) => hit,
            Dispatch::Session(routed) => {
                let handling = self.proxy.app.process_new_http(session, stopping);
                return self
                    .proxy
                    .router
                    .handle(routed, handling, &self.stop)
                    .await?;
            }
        };
        let Form::Fields(head) = &hit.prepared.form else {
            return None;
        };
        let mut head = Parts::clone(head);
        head.headers.extend(hit.age.map(|age| (AGE, age.into())));
        for value in hit.links.iter().flatten() {
            head.headers.append(LINK, value.clone());
        }
        session.set_write_timeout(self.options.h2_idle_timeout);
        let write = async {
            let head = HttpTask::Header(Box::new(head.into()), hit.body.is_empty());
            if session.response_duplex_vec(vec![head]).await? {
                return Ok(());
            }
            let mut rest = hit.body.clone();
            while rest.len() > PIECE_BYTES {
                session
                    .write_response_body(rest.split_to(PIECE_BYTES), false)
                    .await?;
            }
            session.write_response_body(rest, true).await
        };
        // An error means that the visitor has gone.
        drop(write.await);
        self.proxy
            .router
            .log_fast_hit(session.req_header(), &hit, session.body_bytes_sent());
        None
    }

    fn h2_options(&self) -> Option<H2Options> {
        let mut options = default_h2_options();
        options
            .initial_window_size(UPLOAD_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW);
        Some(options)
    }

    fn server_options(&self) -> Option<&HttpServerOptions> {
        Some(&self.options)
    }
}
