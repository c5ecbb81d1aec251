//! A backend that answers as it is told and records what it is asked.

use std::net::{Ipv4Addr, Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};
use std::{fmt, io};

use parking_lot::Mutex;
use socket2::{Domain, Socket, Type};

use super::wire::{Connection, Framing, Headers};
use super::{Reply, eventually, http2};

/// A request as the origin got it.
#[derive(Clone, Debug)]
pub struct Received {
    pub method: String,
    pub target: String,
    pub headers: Headers,
    /// As much as has arrived.
    pub body: Vec<u8>,
    /// Whether all of the reply was sent; `None` while that is open.
    pub answered: Option<bool>,
}

impl Received {
    pub fn header(&self, name: &str) -> String {
        self.headers.get(name)
    }

    pub fn is_prefetch(&self) -> bool {
        self.header("sec-purpose") == "prefetch"
    }
}

type Handler = Arc<dyn Fn(&Received) -> Reply + Send + Sync>;

#[derive(Default)]
struct State {
    routes: Vec<(String, Handler)>,
    /// The patterns of the targets whose bodies are left unread.
    early: Vec<String>,
    longest_idle: Option<Duration>,
    received: Vec<Received>,
    connections: Vec<TcpStream>,
    stopping: bool,
    busy: usize,
    peak: usize,
}

/// Displays as its URL. It speaks HTTP/1.1 and HTTP/2, and answers 404 to whatever it has no route for.
pub struct Origin {
    pub address: SocketAddr,
    /// Bound and never listening: it keeps the port ours, and refusing, while the origin is down.
    _reservation: Socket,
    state: Arc<Mutex<State>>,
    acceptor: Option<JoinHandle<()>>,
}

impl Origin {
    pub fn start() -> Self {
        let reservation = bind((Ipv4Addr::LOCALHOST, 0).into());
        let mut origin = Self {
            address: reservation.local_addr().unwrap().as_socket().unwrap(),
            _reservation: reservation,
            state: Arc::default(),
            acceptor: None,
        };
        origin.restart();
        origin
    }

    /// Listens again, on the same port and with the same routes and records.
    pub fn restart(&mut self) {
        self.stop();
        let socket = bind(self.address);
        socket.listen(1024).unwrap();
        let state = Arc::clone(&self.state);
        state.lock().stopping = false;
        self.acceptor = Some(thread::spawn(move || accept(&socket.into(), &state)));
    }

    /// Cuts every connection and refuses new ones.
    pub fn stop(&mut self) {
        let Some(acceptor) = self.acceptor.take() else {
            return;
        };
        self.state.lock().stopping = true;
        // Wakes the acceptor, unless another connection already has.
        TcpStream::connect(self.address).ok();
        acceptor.join().unwrap();
        for connection in self.state.lock().connections.drain(..) {
            connection.shutdown(Shutdown::Both).ok();
        }
    }

    /// `pattern` is a path, whatever its query, or a prefix and `*`. The latest route wins.
    pub fn serve(&self, pattern: &str, reply: Reply) {
        self.route(pattern, move |_| reply.clone());
    }

    pub fn route(&self, pattern: &str, reply: impl Fn(&Received) -> Reply + Send + Sync + 'static) {
        self.state
            .lock()
            .routes
            .push((pattern.into(), Arc::new(reply)));
    }

    /// Answers on seeing the head, and reads none of the body.
    pub fn serve_early(&self, pattern: &str, reply: Reply) {
        self.route_early(pattern, move |_| reply.clone());
    }

    pub fn route_early(
        &self,
        pattern: &str,
        reply: impl Fn(&Received) -> Reply + Send + Sync + 'static,
    ) {
        self.state.lock().early.push(pattern.into());
        self.route(pattern, reply);
    }

    /// Acts as if its closing of an idle connection always crossed the next request on the wire.
    pub fn drop_requests_after_idling(&self, longest: Duration) {
        self.state.lock().longest_idle = Some(longest);
    }

    /// The requests so far for `pattern`: a target, query included, or a prefix and `*`.
    pub fn requests(&self, pattern: &str) -> Vec<Received> {
        let state = self.state.lock();
        let matching = state
            .received
            .iter()
            .filter(|r| matches(pattern, &r.target));
        matching.cloned().collect()
    }

    pub fn count(&self, pattern: &str) -> usize {
        self.requests(pattern).len()
    }

    /// The latest request for `pattern`, once there is one.
    #[track_caller]
    pub fn last(&self, pattern: &str) -> Received {
        eventually(&format!("the origin is asked for {pattern}"), || {
            self.count(pattern) > 0
        });
        self.requests(pattern).pop().unwrap()
    }

    /// The targets prefetched so far, sorted, less `/robots.txt`.
    pub fn prefetched(&self) -> Vec<String> {
        let prefetches = self.requests("*").into_iter().filter(Received::is_prefetch);
        let mut targets: Vec<String> = prefetches.map(|request| request.target).collect();
        targets.retain(|target| target != "/robots.txt");
        targets.sort();
        targets
    }

    /// The most requests that were being answered at once.
    pub fn peak(&self) -> usize {
        self.state.lock().peak
    }
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "http://{}", self.address)
    }
}

impl Drop for Origin {
    fn drop(&mut self) {
        self.stop();
        if thread::panicking() {
            let targets: Vec<String> = self.requests("*").into_iter().map(|r| r.target).collect();
            eprintln!("{self} was asked for {targets:?}");
        }
    }
}

fn bind(address: SocketAddr) -> Socket {
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    socket.set_reuse_port(true).unwrap();
    socket.bind(&address.into()).unwrap();
    socket
}

fn matches(pattern: &str, text: &str) -> bool {
    pattern
        .strip_suffix('*')
        .map_or(pattern == text, |prefix| text.starts_with(prefix))
}

fn accept(listener: &TcpListener, state: &Arc<Mutex<State>>) {
    for stream in listener.incoming().flatten() {
        if state.lock().stopping {
            return;
        }
        let handle = stream.try_clone().unwrap();
        state.lock().connections.push(stream.try_clone().unwrap());
        let state = Arc::clone(state);
        thread::spawn(move || {
            let mut start = [0; 3];
            if stream.peek(&mut start).is_ok() && start == *b"PRI" {
                let own_address = stream.local_addr().unwrap();
                http2::serve(stream, own_address).ok();
            } else if let Ok(mut connection) = Connection::new(stream) {
                while answer(&mut connection, &state).is_ok() {}
            }
            handle.shutdown(Shutdown::Both).ok();
        });
    }
}

fn answer(connection: &mut Connection, state: &Mutex<State>) -> io::Result<()> {
    let index = receive(connection, state)?;
    let (request, handler) = {
        let mut state = state.lock();
        state.busy += 1;
        state.peak = state.peak.max(state.busy);
        let request = state.received[index].clone();
        let path = request.target.split('?').next().unwrap();
        let route = state
            .routes
            .iter()
            .rfind(|(pattern, _)| matches(pattern, path));
        let handler = route.map(|(_, handler)| Arc::clone(handler));
        (request, handler)
    };
    let reply = handler.map_or_else(|| Reply::status(404), |handler| handler(&request));
    let once = std::sync::Once::new();
    let idle = || once.call_once(|| state.lock().busy -= 1);
    let sent = reply.send(connection, request.method == "HEAD", idle);
    idle();
    state.lock().received[index].answered = Some(sent.is_ok());
    sent
}

/// Records a request as it arrives, and returns its place in the record.
fn receive(connection: &mut Connection, state: &Mutex<State>) -> io::Result<usize> {
    let idle_since = Instant::now();
    let (method, target, headers) = connection.read_request()?;
    if state
        .lock()
        .longest_idle
        .is_some_and(|longest| idle_since.elapsed() > longest)
    {
        return Err(io::ErrorKind::TimedOut.into());
    }
    let is_early = state
        .lock()
        .early
        .iter()
        .any(|pattern| matches(pattern, &target));
    let mut framing = headers.framing().unwrap_or(Framing::Length(0));
    let index = {
        let received = &mut state.lock().received;
        received.push(Received {
            method,
            target,
            headers,
            body: Vec::new(),
            answered: None,
        });
        received.len() - 1
    };
    if is_early {
        return Ok(index);
    }
    loop {
        match connection.read_body(&mut framing)? {
            piece if piece.is_empty() => return Ok(index),
            piece => state.lock().received[index].body.extend(piece),
        }
    }
}
