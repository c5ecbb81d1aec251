//! A backend whose workers only sleep, first come, first served.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::State;
use axum::response::{Html, IntoResponse, Response};
use axum::serve::ListenerExt;
use http::{HeaderMap, StatusCode, Uri};
use parking_lot::Mutex;
use tokio::net::TcpListener;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until};

use super::site::{Site, page_at};

pub const ANY_PORT: SocketAddr = SocketAddr::new(std::net::IpAddr::V4(Ipv4Addr::LOCALHOST), 0);
/// The response header that holds the backend's port.
pub const NAME: &str = "x-backend";

#[derive(Clone, Copy)]
pub struct Shape {
    pub site: Site,
    pub workers: usize,
    pub service: Duration,
}

#[derive(Clone, Copy, Default)]
pub struct Counts {
    pub for_visitors: usize,
    pub prefetches: usize,
    /// The most requests that were being served or queued at once.
    pub peak: usize,
}

/// Serves until dropped.
pub struct Backend {
    pub address: SocketAddr,
    work: Arc<Mutex<Work>>,
    _server: JoinSet<io::Result<()>>,
}

struct Work {
    shape: Shape,
    /// When each unfinished request will be done, in order. Keeping to this timetable stops a late
    /// wake-up from slowing the requests behind it, and a request whose sender has left still
    /// takes its worker.
    ends: Vec<Instant>,
    counts: Counts,
}

impl Work {
    fn admit(&mut self, prefetch: bool) -> Instant {
        let now = Instant::now();
        self.ends.retain(|end| *end > now);
        let ahead = self.ends.len().checked_sub(self.shape.workers);
        let end = ahead.map_or(now, |index| self.ends[index]) + self.shape.service;
        self.ends.push(end);
        self.counts.peak = self.counts.peak.max(self.ends.len());
        self.counts.prefetches += usize::from(prefetch);
        self.counts.for_visitors += usize::from(!prefetch);
        end
    }
}

impl Backend {
    pub async fn start(address: SocketAddr, shape: Shape) -> io::Result<Self> {
        let listener = TcpListener::bind(address).await?;
        let address = listener.local_addr()?;
        let work = Arc::new(Mutex::new(Work {
            shape,
            ends: Vec::new(),
            counts: Counts::default(),
        }));
        let state = (Arc::clone(&work), shape.site, address.port());
        let router = Router::new().fallback(respond).with_state(state);
        let listener = listener.tap_io(|stream| drop(stream.set_nodelay(true)));
        let mut server = JoinSet::new();
        server.spawn(axum::serve(listener, router).into_future());
        Ok(Self {
            address,
            work,
            _server: server,
        })
    }

    pub fn counts(&self) -> Counts {
        self.work.lock().counts
    }
}

async fn respond(
    State((work, site, port)): State<(Arc<Mutex<Work>>, Site, u16)>,
    uri: Uri,
    headers: HeaderMap,
) -> Response {
    let end = work.lock().admit(headers.contains_key("sec-purpose"));
    sleep_until(end).await;
    let headers = [
        ("cache-control", site.cache_control.to_owned()),
        (NAME, port.to_string()),
    ];
    match page_at(uri.path()) {
        Some(page) => (headers, Html(site.html(page))).into_response(),
        None => StatusCode::NOT_FOUND.into_response(),
    }
}
