//! Times an upload that may stall, and ends it when the backend has answered and reads no more.
//!
//! Pingora's read timeout runs while the backend is still waiting for the body, it has none for an
//! HTTP/2 visitor, and it reads no response while a write is blocked. It cannot be interrupted
//! either, so this task watches the backend's socket and shuts it down.

use std::io;
use std::net::{Shutdown, TcpStream};
use std::os::fd::{AsRawFd, RawFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use filedescriptor::{FileDescriptor, POLLOUT, poll, pollfd};
use http::StatusCode;
use parking_lot::Mutex;
use pingora::http::ResponseHeader;
use pingora::upstreams::peer::{HttpPeer, Peer};
use socket2::SockRef;
use tokio_util::task::AbortOnDropHandle;

use crate::config::Timeouts;
use crate::fields::content_length;

const LOOK_EVERY: Duration = Duration::from_millis(100);
/// A side that has done nothing for this long has stopped, and is not merely slow.
const PAUSE: Duration = Duration::from_secs(1);
/// Enough for a few interim heads and a status line, or for the rest of a short response.
const PEEK_BYTES: usize = 16 << 10;
/// Pingora may have read this much of a body along with its head, and not passed it on yet.
const READ_WITH_HEAD: u64 = 4096;
/// The most that may wait unsent in a backend's socket. The kernel would take megabytes, and show
/// no progress until a slow backend had read a third of them.
const UNSENT_BYTES: u32 = 64 << 10;

/// How long nothing may happen, in each state of the exchange.
#[derive(Clone, Copy)]
pub struct Patience {
    for_visitor: Duration,
    for_write: Duration,
    for_head: Duration,
    for_body: Duration,
}

impl Patience {
    pub fn new(timeouts: &Timeouts, idle_timeout: Duration, is_http2_visitor: bool) -> Self {
        Self {
            // Pingora times an HTTP/1 visitor itself, and knows better whose turn it is.
            for_visitor: if is_http2_visitor {
                idle_timeout
            } else {
                idle_timeout.max(timeouts.write).saturating_add(PAUSE)
            },
            for_write: timeouts.write,
            for_head: timeouts.read,
            // Between two pieces, the visitor reads the first and the backend sends the second.
            for_body: timeouts.read.saturating_add(idle_timeout),
        }
    }
}

/// What is known of the backend's response.
#[derive(Clone, Copy, PartialEq)]
enum Answer {
    None,
    /// A success or a redirect whose body is under way. The backend may well be reading on.
    /// It holds the number of bytes still to come, if the body has a length.
    Begun(Option<u64>),
    /// A whole success or redirect, or bytes that cannot be read here. The backend may be reading on.
    Given,
    /// An error.
    Refusal,
}

struct Progress {
    at: Instant,
    is_uploaded: bool,
    answer: Answer,
    has_timed_out: bool,
}

/// Stops watching when it is dropped.
pub struct Watchdog {
    progress: Arc<Mutex<Progress>>,
    _task: AbortOnDropHandle<()>,
}

impl Watchdog {
    /// `connection` must carry no other request.
    pub fn start(
        connection: RawFd,
        peer: &HttpPeer,
        patience: Patience,
        awaits_continue: bool,
    ) -> io::Result<Self> {
        // The descriptor is duplicated, so that its number cannot be reused for another socket.
        let copy = FileDescriptor::dup(&connection).map_err(io::Error::other)?;
        let backend = Backend {
            socket: SockRef::from(&copy).try_clone()?.into(),
            is_http2: peer.options.alpn.get_min_http_version() == 2,
            is_tls: peer.tls(),
            awaits_continue,
            is_unix: peer.address().as_inet().is_none(),
        };
        if !backend.is_unix {
            SockRef::from(&backend.socket).set_tcp_notsent_lowat(UNSENT_BYTES)?;
        }
        let progress = Arc::new(Mutex::new(Progress {
            at: Instant::now(),
            is_uploaded: false,
            answer: Answer::None,
            has_timed_out: false,
        }));
        let task = tokio::spawn(watch(backend, Arc::clone(&progress), patience));
        Ok(Self {
            progress,
            _task: AbortOnDropHandle::new(task),
        })
    }

    pub fn read_from_visitor(&self, is_last: bool) {
        self.advance(|progress| progress.is_uploaded = is_last);
    }

    pub fn read_head(&self, head: &ResponseHeader) {
        let length = content_length(&head.headers);
        let is_empty = head.status == StatusCode::NO_CONTENT || length == Some(0);
        self.advance(|progress| {
            progress.answer = match head.status.as_u16() {
                ..200 => Answer::None,
                400.. => Answer::Refusal,
                _ if is_empty => Answer::Given,
                _ => Answer::Begun(length),
            }
        });
    }

    pub fn read_body(&self, length: usize, is_last: bool) {
        self.advance(|progress| {
            progress.answer = match progress.answer {
                Answer::Begun(_) if is_last => Answer::Given,
                Answer::Begun(Some(left)) => {
                    Answer::Begun(Some(left.saturating_sub(length as u64)))
                }
                answer => answer,
            }
        });
    }

    pub fn has_timed_out(&self) -> bool {
        self.progress.lock().has_timed_out
    }

    /// Whether the body is unfinished, and has not moved for a while.
    pub fn has_paused(&self) -> bool {
        let progress = self.progress.lock();
        !progress.is_uploaded && (progress.has_timed_out || progress.at.elapsed() >= PAUSE)
    }

    fn advance(&self, change: impl FnOnce(&mut Progress)) {
        let mut progress = self.progress.lock();
        progress.at = Instant::now();
        change(&mut progress);
    }
}

async fn watch(backend: Backend, progress: Arc<Mutex<Progress>>, patience: Patience) {
    let (mut was_full, mut is_stopped) = (false, false);
    loop {
        tokio::time::sleep(LOOK_EVERY).await;
        let is_full = !is_stopped && backend.is_full();
        let mut progress = progress.lock();
        if std::mem::replace(&mut was_full, is_full) && !is_full {
            progress.at = Instant::now();
        }
        let quiet = progress.at.elapsed();
        if backend.wants_no_more(&progress, is_full, quiet) {
            backend.stop_upload();
            (is_stopped, progress.is_uploaded) = (true, true);
            continue;
        }
        let allowed = match progress.answer {
            _ if is_full => patience.for_write,
            Answer::None if progress.is_uploaded => patience.for_head,
            Answer::None => patience.for_visitor,
            _ => patience.for_body,
        };
        if quiet >= allowed {
            progress.has_timed_out = true;
            return backend.shut(Shutdown::Both);
        }
    }
}

struct Backend {
    /// Only calls that work on any stream socket are made, so this may be a Unix socket too.
    socket: TcpStream,
    is_http2: bool,
    is_tls: bool,
    awaits_continue: bool,
    is_unix: bool,
}

impl Backend {
    /// Whether a write would block.
    fn is_full(&self) -> bool {
        let mut asked = [pollfd {
            fd: self.socket.as_raw_fd(),
            events: POLLOUT,
            revents: 0,
        }];
        matches!(poll(&mut asked, Some(Duration::ZERO)), Ok(0))
    }

    fn wants_no_more(&self, progress: &Progress, is_full: bool, quiet: Duration) -> bool {
        if self.is_http2 {
            // Flow control hides whether the backend reads, and cutting ends the response too.
            return progress.answer == Answer::Refusal && !progress.is_uploaded && quiet >= PAUSE;
        }
        let answer = match progress.answer {
            _ if !is_full => return false,
            Answer::None => self.unread_answer(),
            Answer::Begun(left) if self.has_unread_end(left) => Answer::Given,
            answer => answer,
        };
        match answer {
            Answer::Refusal => quiet >= LOOK_EVERY,
            Answer::Given => quiet >= PAUSE,
            Answer::None | Answer::Begun(_) => false,
        }
    }

    /// Whether all that is `left` of a response's body may have arrived while Pingora is blocked.
    fn has_unread_end(&self, left: Option<u64>) -> bool {
        let mut buffer = [0; PEEK_BYTES];
        match (self.socket.peek(&mut buffer), left) {
            (Ok(0), _) | (_, Some(..=READ_WITH_HEAD)) => true,
            (Ok(length), Some(left)) if !self.is_tls => length as u64 + READ_WITH_HEAD >= left,
            (Ok(length), None) if !self.is_tls => {
                let before_last_chunk = buffer[..length].strip_suffix(b"0\r\n\r\n");
                before_last_chunk
                    .is_some_and(|before| before.is_empty() || before.ends_with(b"\r\n"))
            }
            _ => false,
        }
    }

    /// The response that waits in the socket while Pingora is blocked.
    fn unread_answer(&self) -> Answer {
        let mut buffer = [0; PEEK_BYTES];
        let mut unread = match self.socket.peek(&mut buffer) {
            // Encrypted bytes may be only the `100 Continue` that was asked for.
            Ok(1..) if self.is_tls && self.awaits_continue => return Answer::None,
            Ok(length) if self.is_tls || length == 0 => return Answer::Given,
            Ok(length) => &buffer[..length],
            Err(_) => return Answer::None,
        };
        loop {
            let mut headers = [httparse::EMPTY_HEADER; 32];
            let mut head = httparse::Response::new(&mut headers);
            match (head.parse(unread), head.code) {
                (_, Some(400..)) => return Answer::Refusal,
                (_, Some(200..)) => return Answer::Given,
                (Ok(httparse::Status::Complete(interim)), _) => unread = &unread[interim..],
                _ => return Answer::None,
            }
        }
    }

    /// Makes the blocked write fail, after which Pingora passes the response on.
    fn stop_upload(&self) {
        // On these, a writer wakes only if both directions close. What has arrived stays readable.
        self.shut(if self.is_http2 || self.is_unix {
            Shutdown::Both
        } else {
            Shutdown::Write
        });
    }

    fn shut(&self, how: Shutdown) {
        // An error means that it is closed already.
        drop(self.socket.shutdown(how));
    }
}
