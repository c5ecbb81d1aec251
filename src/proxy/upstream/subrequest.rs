//! Fetches that belong to no visitor's connection.
//!
//! They run as Pingora subrequests, so that they use the same retries and the same pool of
//! connections as the requests that are passed.

use std::collections::VecDeque;
use std::io::Cursor;
use std::sync::{Arc, OnceLock, Weak};

use bytes::Bytes;
use parking_lot::Mutex;
use pingora::http::{RequestHeader, ResponseHeader};
use pingora::protocols::http::subrequest::server::SubrequestHandle;
use pingora::protocols::http::{HttpTask, ServerSession};
use pingora::proxy::subrequest::Ctx;
use pingora::proxy::{Session, SubrequestSpawner};
use pingora::{Error, ErrorType::InternalError, OkOrErr, OrErr, Result};
use tokio::task::JoinHandle;

use super::attempts::{Arrival, Attempts};
use super::failure::FetchError;

type App = dyn pingora::proxy::Subrequest + Send + Sync;

/// What passes between a fetch and Pingora's hooks. It travels as a typed value, which no client can forge.
#[derive(Clone, Default)]
pub struct Subrequest(Arc<Mutex<Mailbox>>);

#[derive(Default)]
struct Mailbox {
    request: Option<(RequestHeader, Attempts)>,
    response: Option<(ResponseHeader, Arrival)>,
    error: Option<FetchError>,
}

impl Subrequest {
    /// If `session` is a subrequest, this gives it its head, and returns its attempts.
    pub fn begin(session: &mut Session) -> Option<(Self, Attempts)> {
        let this: &Self = session
            .subrequest_ctx
            .as_ref()?
            .user_ctx()?
            .downcast_ref()?;
        let this = this.clone();
        let (head, attempts) = this.0.lock().request.take()?;
        *session.req_header_mut() = head;
        Some((this, attempts))
    }

    /// Hands over the final head as the backend sent it, before Pingora frames it for a client.
    pub fn answered(&self, head: &ResponseHeader, arrival: Arrival) {
        self.0.lock().response = Some((head.clone(), arrival));
    }

    pub fn failed(&self, error: &Error) {
        self.0.lock().error = Some(error.into());
    }
}

/// Pingora makes a subrequest only from a session, whose head is then replaced whole. No
/// URL from a page is ever written out as a request line and parsed back.
pub async fn template_session() -> Result<ServerSession> {
    let request = b"GET / HTTP/1.1\r\nHost: template\r\n\r\n".to_vec();
    let mut template = ServerSession::new_http1(Box::new(Cursor::new(request)));
    template.read_request().await?;
    Ok(template)
}

pub struct Subrequests {
    app: OnceLock<Weak<App>>,
    template: ServerSession,
}

impl Subrequests {
    pub async fn new() -> Result<Self> {
        Ok(Self {
            app: OnceLock::new(),
            template: template_session().await?,
        })
    }

    pub fn attach(&self, app: Weak<App>) {
        self.app.get_or_init(|| app);
    }

    pub fn start(&self, head: RequestHeader, attempts: Attempts) -> Result<Response> {
        let app = self
            .app
            .get()
            .and_then(Weak::upgrade)
            .or_err(InternalError, "shutting down")?;
        let subrequest = Subrequest::default();
        subrequest.0.lock().request = Some((head, attempts));
        let ctx = Ctx::builder()
            .user_ctx(Box::new(subrequest.clone()))
            .build();
        let (prepared, handle) = SubrequestSpawner::new(app).create_subrequest(&self.template, ctx);
        Ok(Response {
            subrequest,
            handle,
            task: tokio::spawn(prepared.run()),
            ahead: VecDeque::new(),
        })
    }
}

/// A response that is arriving. Dropping it cancels the fetch.
pub struct Response {
    subrequest: Subrequest,
    handle: SubrequestHandle,
    task: JoinHandle<()>,
    /// What has been read ahead.
    ahead: VecDeque<Result<Part>>,
}

pub enum Part {
    Interim(ResponseHeader),
    Head(ResponseHeader, Arrival),
    Body(Bytes),
    /// The response is complete. Nothing may be read after this.
    End,
}

impl Response {
    /// Nothing is lost if this is cancelled.
    pub async fn next(&mut self) -> Result<Part> {
        match self.ahead.pop_front() {
            Some(part) => part,
            None => self.receive().await,
        }
    }

    /// The whole body, unless it is longer than `limit` or breaks off. [`Self::next`] still gives all
    /// of it, even if this is cancelled.
    pub async fn peek_body(&mut self, limit: usize) -> Option<Vec<u8>> {
        let mut body = Vec::new();
        while body.len() <= limit {
            let part = self.receive().await;
            self.ahead.push_back(part);
            match self.ahead.back() {
                Some(Ok(Part::Body(data))) => body.extend_from_slice(data),
                Some(Ok(Part::End)) => return Some(body),
                _ => break,
            }
        }
        None
    }

    async fn receive(&mut self) -> Result<Part> {
        while let Some(task) = self.handle.rx.recv().await {
            match task {
                HttpTask::Header(head, _) if head.status.is_informational() => {
                    return Ok(Part::Interim(*head));
                }
                HttpTask::Header(..) => {
                    let response = self.subrequest.0.lock().response.take();
                    let (head, arrival) = response.or_err(InternalError, "no head")?;
                    return Ok(Part::Head(head, arrival));
                }
                HttpTask::Body(Some(data), _) => return Ok(Part::Body(data)),
                _ => {}
            }
        }
        (&mut self.task).await.or_err(InternalError, "fetching")?;
        let error = self.subrequest.0.lock().error.take();
        error.map_or(Ok(Part::End), |error| Err(error.into()))
    }
}
