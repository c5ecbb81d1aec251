//! A client that sends what it is told, on a connection of its own, and follows no redirect and
//! decodes no body.

use std::io;
use std::net::{SocketAddr, TcpStream};
use std::time::{Duration, Instant};

use super::http2::{Protocol, Protocols, gateway_to};
use super::wire::{Connection, Framing, Headers, chunk};
use super::{HOST, Proxy};

/// A `GET` from visitor 0's browser, until it is changed.
pub struct Request<'a> {
    proxy: &'a Proxy,
    method: String,
    target: String,
    headers: Headers,
    body: Vec<u8>,
}

impl<'a> Request<'a> {
    pub(super) fn new(proxy: &'a Proxy, target: &str) -> Self {
        let request = Self {
            proxy,
            method: "GET".into(),
            target: target.into(),
            headers: Headers::default(),
            body: Vec::new(),
        };
        request.header("host", HOST).visitor(0)
    }

    pub fn method(mut self, method: &str) -> Self {
        self.method = method.into();
        self
    }

    /// Replaces any header of that name.
    pub fn header(mut self, name: &str, value: &str) -> Self {
        self.headers.set(name, value);
        self
    }

    pub fn another_header(mut self, name: &str, value: &str) -> Self {
        self.headers.add(name, value);
        self
    }

    /// Visitors share an address here, and differ by their browser.
    pub fn visitor(self, number: usize) -> Self {
        let agent = format!("Mozilla/5.0 (X11; Linux x86_64) Gecko/20100101 Firefox/140.{number}");
        self.header("user-agent", &agent)
    }

    /// A click on a link of the page at `target`.
    pub fn coming_from(self, target: &str) -> Self {
        let referer = format!("http://{}{target}", self.headers.get("host"));
        self.header("referer", &referer)
    }

    pub fn body(mut self, body: impl AsRef<[u8]>) -> Self {
        self.body = body.as_ref().into();
        let length = self.body.len().to_string();
        self.header("content-length", &length)
    }

    /// Gets the whole response, then waits until the proxy has done all that follows from it.
    #[track_caller]
    pub fn send(self) -> Response {
        let proxy = self.proxy;
        let response = self.open().finish();
        proxy.settle();
        response
    }

    /// Sends the request and waits for nothing.
    pub fn open(self) -> Exchange {
        let head = self
            .headers
            .head(&format!("{} {} HTTP/1.1", self.method, self.target));
        let address = match Protocols::current().visitor {
            Protocol::Http1 => self.proxy.address,
            Protocol::Http2 => gateway_to(self.proxy.address),
        };
        Exchange::raw(address, [head, self.body].concat())
    }
}

#[derive(Clone, Debug)]
pub struct Response {
    pub status: u16,
    pub headers: Headers,
    pub body: Vec<u8>,
}

impl Response {
    pub fn header(&self, name: &str) -> String {
        self.headers.get(name)
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into()
    }

    /// What follows Foresail's name in `Cache-Status`.
    #[track_caller]
    pub fn cache_status(&self) -> String {
        let header = self.header("cache-status");
        let own = header.rsplit_once("Foresail; ");
        own.unwrap_or_else(|| panic!("no Cache-Status in {:?}", self.headers))
            .1
            .into()
    }

    #[track_caller]
    pub fn is_hit(&self) -> bool {
        self.cache_status().starts_with("hit")
    }
}

/// A request under way. Dropping it hangs up.
pub struct Exchange {
    connection: Connection,
    head_only: bool,
    /// Once the head has arrived.
    response: Option<(Response, Framing)>,
}

impl Exchange {
    pub fn raw(address: SocketAddr, request: impl AsRef<[u8]>) -> Self {
        let mut exchange = Self {
            connection: Connection::new(TcpStream::connect(address).unwrap()).unwrap(),
            head_only: request.as_ref().starts_with(b"HEAD "),
            response: None,
        };
        exchange.write(request);
        exchange
    }

    pub fn write(&mut self, bytes: impl AsRef<[u8]>) {
        self.connection.write(bytes.as_ref()).unwrap();
    }

    /// An empty chunk ends the body.
    pub fn write_chunk(&mut self, bytes: &str) {
        self.write(chunk(bytes.as_bytes()));
    }

    /// The response so far, once its body ends with `text`.
    #[track_caller]
    pub fn read_until(&mut self, text: &str) -> Response {
        loop {
            let (response, _) = self.head().expect("no response");
            if response.body.ends_with(text.as_bytes()) {
                return response.clone();
            }
            let more = self.read_more();
            assert!(matches!(more, Ok(true)), "{more:?} before {text:?}");
        }
    }

    /// Reads the rest of the response. The connection stays open for another.
    #[track_caller]
    pub fn finish(&mut self) -> Response {
        self.try_finish().expect("no whole response")
    }

    /// The same, at a steady pace.
    #[track_caller]
    pub fn finish_at(&mut self, bytes_per_second: f64) -> Response {
        let start = Instant::now();
        loop {
            let read = self.head().expect("no response").0.body.len();
            let due = Duration::from_secs_f64(read as f64 / bytes_per_second);
            std::thread::sleep(due.saturating_sub(start.elapsed()));
            if !self.read_more().expect("no whole response") {
                return self.finish();
            }
        }
    }

    /// The next head as it came, even an interim one.
    pub fn raw_head(&mut self) -> String {
        String::from_utf8(self.connection.read_head().unwrap()).unwrap()
    }

    /// An error if the response is cut short.
    pub fn try_finish(&mut self) -> io::Result<Response> {
        self.head()?;
        while self.read_more()? {}
        Ok(self.response.take().unwrap().0)
    }

    fn read_more(&mut self) -> io::Result<bool> {
        let (response, framing) = self.response.as_mut().unwrap();
        let piece = self.connection.read_body(framing)?;
        response.body.extend_from_slice(&piece);
        Ok(!piece.is_empty())
    }

    /// Skips interim responses.
    fn head(&mut self) -> io::Result<&(Response, Framing)> {
        if self.response.is_none() {
            let (status, headers, framing) = self.connection.read_response(self.head_only)?;
            let body = Vec::new();
            self.response = Some((
                Response {
                    status,
                    headers,
                    body,
                },
                framing,
            ));
        }
        Ok(self.response.as_ref().unwrap())
    }
}
