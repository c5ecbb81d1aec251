//! HTTP/2 for the client and the origin, which both write and read HTTP/1.1 as text.
//!
//! Each gets a gateway that translates messages as they flow, so that a scenario's waits,
//! hang-ups and slow reads have the same effect in either protocol.

use std::cell::Cell;
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::LazyLock;
use std::thread;

use anyhow::{Context, Result};
use bytes::Bytes;
use h2::client::ResponseFuture;
use h2::server::SendResponse;
use h2::{Reason, RecvStream, SendStream};
use http::HeaderMap;
use pingora::protocols::http::v2::write_body;
use tokio::runtime::{Builder, Runtime};

use super::wire::{Connection, Framing, Headers, chunk};

#[derive(Clone, Copy, PartialEq)]
pub enum Protocol {
    Http1,
    Http2,
}

/// What is spoken on each side of the proxy.
#[derive(Clone, Copy)]
pub struct Protocols {
    pub visitor: Protocol,
    pub backend: Protocol,
}

thread_local! {
    static CURRENT: Cell<Protocols> = const {
        Cell::new(Protocols { visitor: Protocol::Http1, backend: Protocol::Http1 })
    };
}

impl Protocols {
    pub fn current() -> Self {
        CURRENT.get()
    }

    /// Has the requests and the proxies that `scenario` makes on this thread speak these protocols.
    pub fn run(self, scenario: fn()) {
        let before = CURRENT.replace(self);
        scenario();
        CURRENT.set(before);
    }
}

static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| {
    let mut builder = Builder::new_multi_thread();
    builder.worker_threads(1).enable_all().build().unwrap()
});

/// An address that takes one HTTP/1.1 connection, and carries its requests to `proxy` in HTTP/2.
pub fn gateway_to(proxy: SocketAddr) -> SocketAddr {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    thread::spawn(move || {
        let (client, _) = listener.accept()?;
        let _hang_up = hang_up_at_end(&client)?;
        carry_requests(&client, proxy)
    });
    address
}

fn carry_requests(client: &TcpStream, proxy: SocketAddr) -> Result<()> {
    let stream = asynchronous(TcpStream::connect(proxy)?)?;
    let (mut sender, driver) = RUNTIME.block_on(h2::client::handshake(stream))?;
    let _driver = tokio_util::task::AbortOnDropHandle::new(RUNTIME.spawn(driver));
    let mut connection = Connection::new(client.try_clone()?)?;
    loop {
        let (method, target, headers) = connection.read_request()?;
        let mut framing = headers.framing().unwrap_or(Framing::Length(0));
        let url = format!("http://{}{target}", headers.get("host"));
        let mut request = http::Request::builder()
            .method(&*method)
            .uri(url)
            .body(())?;
        *request.headers_mut() = fields(&headers)?;
        let is_empty = matches!(framing, Framing::Length(0));
        sender = RUNTIME.block_on(sender.ready())?;
        let (response, body) = sender.send_request(request, is_empty)?;
        let client = client.try_clone()?;
        thread::spawn(move || {
            carry_response(response, &client, method == "HEAD")
                .or_else(|_| client.shutdown(Shutdown::Both))
        });
        if !is_empty && send_body(&mut connection, &mut framing, body).is_err() {
            while !connection.read_body(&mut framing)?.is_empty() {}
        }
    }
}

fn carry_response(response: ResponseFuture, client: &TcpStream, head_only: bool) -> Result<()> {
    let (head, body) = RUNTIME.block_on(response)?.into_parts();
    let has_body = !head_only && !matches!(head.status.as_u16(), 204 | 304);
    let first_line = format!("HTTP/1.1 {}", head.status);
    write_message(
        client,
        &first_line,
        lines(&head.headers),
        has_body.then_some(body),
    )
}

/// Serves an HTTP/2 connection, by passing each of its streams to `origin` in HTTP/1.1.
pub fn serve(stream: TcpStream, origin: SocketAddr) -> Result<()> {
    let mut connection = RUNTIME.block_on(h2::server::handshake(asynchronous(stream)?))?;
    while let Some((request, respond)) = RUNTIME.block_on(connection.accept()).transpose()? {
        thread::spawn(move || serve_stream(request, respond, origin));
    }
    Ok(())
}

fn serve_stream(
    request: http::Request<RecvStream>,
    mut respond: SendResponse<Bytes>,
    origin: SocketAddr,
) -> Result<()> {
    let stream = TcpStream::connect(origin)?;
    let _hang_up = hang_up_at_end(&stream)?;
    let (head, body) = request.into_parts();
    let target = head.uri.path_and_query().context("no target")?;
    let first_line = format!("{} {target} HTTP/1.1", head.method);
    let mut headers = lines(&head.headers);
    headers.set("host", head.uri.authority().context("no host")?.as_str());
    let (writer, body) = (stream.try_clone()?, (!body.is_end_stream()).then_some(body));
    thread::spawn(move || {
        write_message(&writer, &first_line, headers, body)
            .or_else(|_| writer.shutdown(Shutdown::Both))
    });

    let mut connection = Connection::new(stream)?;
    let (status, headers, mut framing) = connection.read_response(head.method == "HEAD")?;
    let mut response = http::Response::builder().status(status).body(())?;
    *response.headers_mut() = fields(&headers)?;
    let is_empty = matches!(framing, Framing::Length(0));
    let body = respond.send_response(response, is_empty)?;
    if !is_empty {
        send_body(&mut connection, &mut framing, body)?;
    }
    Ok(())
}

/// Ends the stream with a frame of its own, as nginx does, or resets it if the body is cut short.
fn send_body(
    from: &mut Connection,
    framing: &mut Framing,
    mut to: SendStream<Bytes>,
) -> Result<()> {
    loop {
        let piece = from.read_body(framing);
        let piece = piece.inspect_err(|_| to.send_reset(Reason::INTERNAL_ERROR))?;
        let is_last = piece.is_empty();
        RUNTIME.block_on(write_body(&mut to, piece.into(), is_last, None))?;
        if is_last {
            return Ok(());
        }
    }
}

fn write_message(
    to: &TcpStream,
    first_line: &str,
    mut headers: Headers,
    body: Option<RecvStream>,
) -> Result<()> {
    let mut to = Connection::new(to.try_clone()?)?;
    let is_chunked = body.is_some() && headers.framing().is_none();
    if is_chunked {
        headers.set("transfer-encoding", "chunked");
    }
    to.write(&headers.head(first_line))?;
    let Some(mut body) = body else {
        return Ok(());
    };
    while let Some(data) = RUNTIME.block_on(body.data()).transpose()? {
        if is_chunked && !data.is_empty() {
            to.write(&chunk(&data))?;
        } else {
            to.write(&data)?;
        }
        body.flow_control().release_capacity(data.len())?;
    }
    if is_chunked {
        to.write(&chunk(b""))?;
    }
    Ok(())
}

/// The headers that HTTP/2 allows.
fn fields(headers: &Headers) -> Result<HeaderMap> {
    let mut fields = HeaderMap::new();
    for (name, value) in &headers.0 {
        fields.append(name.parse::<http::HeaderName>()?, value.parse()?);
    }
    for name in ["host", "connection", "keep-alive", "transfer-encoding"] {
        fields.remove(name);
    }
    Ok(fields)
}

fn lines(fields: &HeaderMap) -> Headers {
    let mut headers = Headers::default();
    for (name, value) in fields {
        headers.add(name.as_str(), &String::from_utf8_lossy(value.as_bytes()));
    }
    headers
}

fn asynchronous(stream: TcpStream) -> Result<tokio::net::TcpStream> {
    let _entered = RUNTIME.enter();
    stream.set_nodelay(true)?;
    stream.set_nonblocking(true)?;
    Ok(tokio::net::TcpStream::from_std(stream)?)
}

/// Other threads hold the socket too, so dropping it would not close it.
fn hang_up_at_end(stream: &TcpStream) -> Result<impl Drop + use<>> {
    Ok(scopeguard::guard(stream.try_clone()?, |stream| {
        stream.shutdown(Shutdown::Both).ok();
    }))
}
