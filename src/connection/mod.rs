//! A visitor's connection: TLS, the limits on what it may send, and handing its requests on.

mod fast_path;
mod framing;
#[cfg(any(test, feature = "fuzz"))]
pub mod fuzz;
mod handshake;
mod head;
mod lent;
mod opening;
mod proxy_protocol;
mod socket;
mod tls;

use std::future::poll_fn;
use std::mem::MaybeUninit;
use std::net::SocketAddr;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use http::StatusCode;
use pingora::apps::{HttpServerApp, HttpServerOptions, ServerApp};
use pingora::http::RequestHeader;
use pingora::protocols::http::ServerSession;
use pingora::server::ShutdownWatch;
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio::time::{Instant, Sleep, timeout};
use tokio_util::sync::{CancellationToken, WaitForCancellationFuture};

use framing::Framing;
use lent::Lent;
use socket::Socket;
pub use tls::{Certificates, Tls};

use crate::config::Limits;
use crate::proxy::{Dispatch, Proxy, Routed};

const MAX_HEADERS: usize = 200;
const HTTP2_PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";
/// How long a refused client gets to read why. Closing at once would reset the connection.
const LINGER: Duration = Duration::from_secs(1);

/// What the connections of one listener share.
#[derive(Clone)]
pub struct Acceptor {
    pub proxy: Arc<Proxy>,
    pub tls: Option<Tls>,
    /// Trusted proxies begin each connection with a PROXY header.
    pub proxy_protocol: bool,
    /// No connection is accepted any more, and each response is the last on its own. A token is
    /// cheaper to wait on, and Pingora takes only a watch.
    pub draining: CancellationToken,
    pub stopping: ShutdownWatch,
    /// Idle connections and streams are ended too.
    pub stop: CancellationToken,
}

enum Next {
    /// A request. If the fast path might answer it, its head and the head's length come too.
    Request(Framing, Option<(Box<RequestHeader>, usize)>),
    Http2,
    Refuse(StatusCode, &'static str),
    Close,
}

impl Acceptor {
    /// Serves a connection until it ends. One for which there is no room is told to come back later.
    pub async fn serve(&self, stream: TcpStream, peer: SocketAddr, has_room: bool) {
        let limits = self.proxy.limits();
        let stop = self.stop.child_token();
        // This future is boxed, or every idle connection would hold room for a handshake.
        let opening = timeout(
            limits.header_timeout,
            Box::pin(self.open(stream, peer, has_room, &limits)),
        );
        let Some(Ok(Some(opened))) = stop.run_until_cancelled(opening).await else {
            return;
        };
        let (mut socket, _counted) = (opened.socket, opened.counted);
        if let Some((status, why)) = opened.refusal {
            return self.refuse(socket, status, why).await;
        }
        let (peer, is_secure) = (socket.peer, socket.tls.is_some());
        let timer = pin!(tokio::time::sleep(limits.header_timeout));
        let stopped = pin!(stop.cancelled());
        let mut alarms = Alarms { timer, stopped };
        // Before its first request, a connection may be idle only for the header timeout.
        let mut idle = limits.header_timeout;
        loop {
            match next(&mut socket, &limits, idle, &mut alarms).await {
                Next::Request(framing, plain) => {
                    let router = &self.proxy.router;
                    let plain = plain.filter(|_| !self.stopping.has_changed().unwrap_or(true));
                    let dispatch = plain
                        .as_ref()
                        .map(|(head, _)| router.dispatch(head, peer.ip(), is_secure));
                    let reusable = match (plain, dispatch) {
                        (Some((head, length)), Some(Dispatch::Fast(hit))) => {
                            socket.take_request(framing, length);
                            let written =
                                fast_path::write(&mut socket, &hit, limits.idle_timeout).await;
                            let bytes = if written.is_ok() { hit.body.len() } else { 0 };
                            router.log_fast_hit(&head, &hit, bytes);
                            head::recycle(*head);
                            written.ok().map(|()| socket)
                        }
                        (plain, dispatch) => {
                            if let Some((head, _)) = plain {
                                head::recycle(*head);
                            }
                            let routed = match dispatch {
                                Some(Dispatch::Session(routed)) => routed,
                                _ => None,
                            };
                            // This future is boxed, or every idle connection would hold room for it.
                            Box::pin(self.hand_over(socket, framing, routed, &limits)).await
                        }
                    };
                    let Some(reusable) = reusable else {
                        return;
                    };
                    socket = reusable;
                }
                Next::Http2 => {
                    socket.hand_over_for_good();
                    let mut options = HttpServerOptions::default();
                    options.h2_idle_timeout = Some(limits.idle_timeout);
                    let streams = Arc::new(fast_path::Streams {
                        proxy: Arc::clone(&self.proxy),
                        peer: peer.ip(),
                        tls: is_secure,
                        options,
                        stop: stop.clone(),
                    });
                    let lent = Lent::new(socket);
                    lent.during(streams.process_new(Box::new(lent.clone()), &self.stopping))
                        .await;
                    // The last frames may still be kept back.
                    if let Some(mut socket) = lent.take_back() {
                        socket.close().await;
                    }
                    return;
                }
                Next::Refuse(status, why) => return self.refuse(socket, status, why).await,
                Next::Close => return socket.close().await,
            }
            idle = limits.idle_timeout;
        }
    }

    async fn hand_over(
        &self,
        mut socket: Box<Socket>,
        framing: Framing,
        routed: Option<Routed>,
        limits: &Limits,
    ) -> Option<Box<Socket>> {
        socket.hand_over(framing);
        let lent = Lent::new(socket);
        let mut session = ServerSession::new_http1(Box::new(lent.clone()));
        session.set_keepalive(Some(limits.idle_timeout.as_secs().max(1)));
        let handling = self.proxy.app.process_new_http(session, &self.stopping);
        let handling = self.proxy.router.handle(routed, handling, &self.stop);
        let is_reusable = lent.during(handling).await?.is_some();
        let mut socket = lent.take_back()?;
        if !is_reusable {
            self.stop.run_until_cancelled(socket.drain()).await;
            return None;
        }
        socket.flush().await.ok()?;
        socket.is_between_requests().then_some(socket)
    }

    async fn refuse(&self, mut socket: Box<Socket>, status: StatusCode, why: &str) {
        let response = self.proxy.refuse(status, why);
        let farewell = async {
            socket.io.write_all(&response).await?;
            socket.linger().await;
            std::io::Result::Ok(())
        };
        drop(timeout(LINGER, farewell).await);
    }
}

/// Armed once for the connection, since setting a timer for every request is costly.
struct Alarms<'a, 'b> {
    timer: Pin<&'a mut Sleep>,
    stopped: Pin<&'a mut WaitForCancellationFuture<'b>>,
}

/// Waits for a whole head at the start of the buffer.
async fn next(
    socket: &mut Socket,
    limits: &Limits,
    idle: Duration,
    alarms: &mut Alarms<'_, '_>,
) -> Next {
    let (mut deadline, mut begun) = (Instant::now() + idle, false);
    let mut judged = 0;
    loop {
        // Stray line ends begin no request, and so do not keep the connection open.
        if !begun && socket.skip_line_ends() && Instant::now() >= deadline {
            return Next::Close;
        }
        // Only a line's end or the size limit can settle anything, however slowly a head drips in.
        if (socket.unread[judged..].contains(&b'\n') || socket.unread.len() > limits.header_size)
            && let Some(next) = judge(&socket.unread, limits)
        {
            return next;
        }
        judged = socket.unread.len();
        if judged > 0 && !std::mem::replace(&mut begun, true) {
            deadline = Instant::now() + limits.header_timeout;
        }
        let more = poll_fn(|cx| {
            if let Poll::Ready(read) = socket.poll_fill(cx) {
                return Poll::Ready(
                    read.is_ok_and(|bytes| bytes > 0)
                        .then_some(())
                        .ok_or(Next::Close),
                );
            }
            if !begun && alarms.stopped.as_mut().poll(cx).is_ready() {
                return Poll::Ready(Err(Next::Close));
            }
            if deadline < alarms.timer.deadline() {
                alarms.timer.as_mut().reset(deadline);
            }
            while alarms.timer.as_mut().poll(cx).is_ready() {
                if alarms.timer.deadline() >= deadline {
                    let late = Next::Refuse(
                        StatusCode::REQUEST_TIMEOUT,
                        "The request's head took too long to arrive.",
                    );
                    return Poll::Ready(Err(if begun { late } else { Next::Close }));
                }
                alarms.timer.as_mut().reset(deadline);
            }
            Poll::Pending
        });
        if let Err(next) = more.await {
            return next;
        }
    }
}

/// `None` while the head is not whole.
fn judge(unread: &[u8], limits: &Limits) -> Option<Next> {
    // The HTTP/2 preface is recognised with or without TLS, and has the same deadline as a head.
    if HTTP2_PREFACE.starts_with(&unread[..unread.len().min(HTTP2_PREFACE.len())]) {
        return unread.starts_with(HTTP2_PREFACE).then_some(Next::Http2);
    }
    let too_large = Next::Refuse(
        StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE,
        "The request's headers are too large or too many.",
    );
    let mut headers = [const { MaybeUninit::uninit() }; MAX_HEADERS];
    let mut request = httparse::Request::new(&mut []);
    let allowed = &unread[..unread.len().min(limits.header_size)];
    Some(
        match request.parse_with_uninit_headers(allowed, &mut headers) {
            Ok(httparse::Status::Complete(length)) => Framing::of(request.headers, length)
                .map_or_else(
                    |why| Next::Refuse(StatusCode::BAD_REQUEST, why),
                    |framing| {
                        Next::Request(
                            framing,
                            head::head_of(&request, &allowed[..length]).zip(Some(length)),
                        )
                    },
                ),
            Ok(httparse::Status::Partial) if unread.len() <= limits.header_size => return None,
            Ok(httparse::Status::Partial) if request.path.is_none() => {
                Next::Refuse(StatusCode::URI_TOO_LONG, "The URL is too long.")
            }
            Ok(httparse::Status::Partial) | Err(httparse::Error::TooManyHeaders) => too_large,
            Err(_) => Next::Refuse(StatusCode::BAD_REQUEST, "The request is not valid HTTP."),
        },
    )
}
