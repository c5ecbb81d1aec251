//! Fuzzes the fast path against Pingora's path, through a whole proxy and an origin on loopback.

#![expect(clippy::unwrap_used, reason = "a target fails by panicking")]

use std::net::Ipv4Addr;
use std::time::Duration;

use http::HeaderMap;
use http::header::{AGE, CONTENT_LENGTH, DATE, TRANSFER_ENCODING};
use parking_lot::Mutex;
use pingora::protocols::http::v1::{client, server};
use pingora::protocols::l4::stream::Stream;
use socket2::SockRef;
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::OnceCell;

use super::Running;
use crate::config::Config;
use crate::fuzz::{block_on, fields, halves};
use crate::proxy::PurgeOrder;

const SETTINGS: &str = "
listen: 127.0.0.1:0
admin: { listen: '127.0.0.1:0' }
state_dir: state
sites:
  - backends: http://ORIGIN
    prefetch: { max_origin_load: 1 }
    hints: { link_preload: true }
    headers: { response: { set: { x-site: a }, remove: x-secret } }
    rules: [{ path: /ruled, headers: { response: { remove: age } } }]
";
const PLAIN_REQUEST: &[u8] = b"GET / HTTP/1.1\r\nHost: site.test\r\n\r\n";
/// It changes nothing, except that Pingora has to read, route and answer the request.
const DETOUR: &[u8] = b"Content-Length: 0\r\n";
const PATIENCE: Duration = Duration::from_secs(20);

/// What the origin answers to every request.
static RESPONSE: Mutex<Vec<u8>> = Mutex::new(Vec::new());

/// The input is the header fields of the origin's response, an empty line, and a request.
pub fn fast_path(data: &[u8]) {
    static PROXY: OnceCell<(Running, tempfile::TempDir)> = OnceCell::const_new();
    let (response, request) = halves(data);
    let mut room = [httparse::EMPTY_HEADER; 64];
    let mut parsed = httparse::Request::new(&mut room);
    let Ok(httparse::Status::Complete(length)) = parsed.parse(request) else {
        return;
    };
    let has_body = |field: &httparse::Header| {
        [CONTENT_LENGTH, TRANSFER_ENCODING]
            .iter()
            .any(|name| name == field.name)
    };
    if parsed.method != Some("GET") || parsed.headers.iter().any(has_body) {
        return;
    }
    let request = request[..length].trim_ascii_start();
    let second_line = memchr::memchr(b'\n', request).unwrap() + 1;
    let detoured = [&request[..second_line], DETOUR, &request[second_line..]].concat();
    *RESPONSE.lock() = response_with(fields(response));
    block_on(async {
        let (proxy, _) = PROXY.get_or_init(start).await;
        let everything = PurgeOrder {
            all: true,
            ..PurgeOrder::default()
        };
        proxy
            .reloader
            .proxy
            .purger
            .purge_as_ordered(&everything)
            .await
            .unwrap();
        ask(proxy, PLAIN_REQUEST).await;
        // This one may be a miss, or have the copy compressed.
        ask(proxy, request).await;
        let Some(fast) = ask_fast(proxy, request).await else {
            return;
        };
        let slow = ask(proxy, &detoured).await;
        // The copy may have expired in between.
        if slow.as_ref() != Some(&fast) && ask_fast(proxy, request).await.as_ref() == Some(&fast) {
            assert_eq!(Some(fast), ask(proxy, &detoured).await);
        }
    });
}

fn response_with(mut fields: HeaderMap) -> Vec<u8> {
    let body = "<link rel=stylesheet href=/a.css><a href=/b>b</a>".repeat(30);
    fields.remove(TRANSFER_ENCODING);
    fields.insert(CONTENT_LENGTH, body.len().into());
    let lines = fields
        .iter()
        .flat_map(|(name, value)| [name.as_ref(), &b": "[..], value.as_bytes(), b"\r\n"]);
    let parts = [&b"HTTP/1.1 200 OK\r\n"[..]]
        .into_iter()
        .chain(lines)
        .chain([b"\r\n", body.as_bytes()]);
    parts.flatten().copied().collect()
}

async fn start() -> (Running, tempfile::TempDir) {
    let origin = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await.unwrap();
    let settings = SETTINGS.replace("ORIGIN", &origin.local_addr().unwrap().to_string());
    tokio::spawn(async move {
        while let Ok((stream, _)) = origin.accept().await {
            tokio::spawn(answer(stream));
        }
    });
    let directory = tempfile::tempdir().unwrap();
    let config = Config::from_yaml(&settings, directory.path()).unwrap();
    (
        super::start(config, Default::default()).await.unwrap(),
        directory,
    )
}

async fn answer(stream: TcpStream) -> Option<()> {
    let mut stream: pingora::protocols::Stream = Box::new(Stream::from(stream));
    loop {
        let mut session = server::HttpSession::new(stream);
        session.read_request().await.ok()??;
        stream = session.into_inner();
        let response = RESPONSE.lock().clone();
        stream.write_all(&response).await.ok()?;
        stream.flush().await.ok()?;
    }
}

/// The status, the fields that do not change with time, and the body.
type Answer = (u16, HeaderMap, Vec<u8>);

/// `None` unless the fast path answers.
async fn ask_fast(proxy: &Running, request: &[u8]) -> Option<Answer> {
    let hits = &proxy.reloader.metrics.quick_hits;
    let before = hits.get();
    let answer = ask(proxy, request).await;
    (hits.get() > before).then(|| answer.unwrap())
}

/// `None` if the response is cut short or malformed.
async fn ask(proxy: &Running, request: &[u8]) -> Option<Answer> {
    let mut stream = TcpStream::connect(proxy.listen[0]).await.unwrap();
    // Otherwise closed connections would use up the ports.
    SockRef::from(&stream)
        .set_linger(Some(Duration::ZERO))
        .unwrap();
    stream.write_all(request).await.unwrap();
    let mut session = client::HttpSession::new(Box::new(Stream::from(stream)));
    let read = async {
        while session
            .get_status()
            .is_none_or(|status| status.is_informational())
        {
            session.read_response().await.ok()?;
        }
        let (head, mut body) = (session.resp_header()?.clone(), Vec::new());
        while let Some(part) = session.read_body_bytes().await.ok()? {
            body.extend_from_slice(&part);
        }
        let mut fields = head.headers.clone();
        for name in [AGE, DATE] {
            let count = fields.get_all(&name).iter().count();
            fields.insert(name, count.into());
        }
        Some((head.status.as_u16(), fields, body))
    };
    tokio::time::timeout(PATIENCE, read).await.unwrap()
}
