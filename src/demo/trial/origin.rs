//! A slow origin on loopback that counts what reaches it.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use axum::Router;
use axum::extract::State;
use axum::response::{IntoResponse, Response};
use axum::serve::ListenerExt;
use http::{HeaderMap, StatusCode, Uri, header};
use parking_lot::Mutex;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio::task::JoinSet;

use super::{Content, Document, HOST};

#[derive(Clone, Copy)]
pub struct Shape {
    pub backends: usize,
    /// How many requests a backend serves at once, while the rest queue. Absent: all of them.
    pub workers: Option<NonZeroU32>,
    pub page_delay: Duration,
    pub asset_delay: Duration,
}

/// Requests that reached the origin.
#[derive(Clone, Copy, Default)]
pub struct Counts {
    pub fetches: usize,
    pub prefetches: usize,
    /// Requests for a page that were not prefetches.
    pub page_waits: usize,
    pub actions_prefetched: usize,
}

pub struct Origin {
    pub backends: Vec<SocketAddr>,
    counts: Arc<Mutex<Counts>>,
    _servers: JoinSet<io::Result<()>>,
}

struct Backend {
    content: Arc<dyn Content>,
    shape: Shape,
    workers: Semaphore,
    counts: Arc<Mutex<Counts>>,
}

impl Origin {
    pub async fn start(content: &Arc<dyn Content>, shape: Shape) -> io::Result<Self> {
        let counts = Arc::default();
        let mut backends = Vec::new();
        let mut servers = JoinSet::new();
        let workers = shape
            .workers
            .map_or(Semaphore::MAX_PERMITS, |n| n.get() as usize);
        for _ in 0..shape.backends {
            let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
            backends.push(listener.local_addr()?);
            // Nagle's algorithm would add its own delay to the stated one.
            let listener = listener.tap_io(|stream| drop(stream.set_nodelay(true)));
            let backend = Arc::new(Backend {
                content: Arc::clone(content),
                shape,
                workers: Semaphore::new(workers),
                counts: Arc::clone(&counts),
            });
            let router = Router::new().fallback(respond).with_state(backend);
            servers.spawn(axum::serve(listener, router).into_future());
        }
        Ok(Self {
            backends,
            counts,
            _servers: servers,
        })
    }

    pub fn counts(&self) -> Counts {
        *self.counts.lock()
    }
}

async fn respond(State(backend): State<Arc<Backend>>, uri: Uri, headers: HeaderMap) -> Response {
    let target = uri.path_and_query().map_or("/", |target| target.as_str());
    let document = backend.content.document(target);
    let page = document.as_ref().is_some_and(Document::is_page);
    let action = document.as_ref().is_some_and(|document| document.action);
    let prefetch = headers.contains_key("sec-purpose");
    if headers.get(header::HOST).is_some_and(|host| host == HOST) {
        let mut counts = backend.counts.lock();
        counts.fetches += 1;
        counts.prefetches += usize::from(prefetch);
        counts.page_waits += usize::from(page && !prefetch);
        counts.actions_prefetched += usize::from(action && prefetch);
    }

    let _worker = backend.workers.acquire().await;
    let shape = backend.shape;
    let delay = if page {
        shape.page_delay
    } else {
        shape.asset_delay
    };
    tokio::time::sleep(delay).await;

    let freshness = if action { "no-store" } else { "max-age=300" };
    let headers = [
        ("cache-control", freshness.to_owned()),
        ("server-timing", server_timing(prefetch)),
    ];
    match document {
        Some(document) => {
            let content_type = [(header::CONTENT_TYPE, document.content_type)];
            (headers, content_type, document.body).into_response()
        }
        None => (StatusCode::NOT_FOUND, headers, "Not found\n").into_response(),
    }
}

/// Says why and when this copy was made, in the one header that a page's script can read.
fn server_timing(prefetch: bool) -> String {
    let reason = if prefetch { "prefetch" } else { "demand" };
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    format!("{reason};desc={}", now.as_millis())
}
