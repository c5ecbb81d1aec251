//! The responses that Foresail makes itself: redirects, short answers and error pages.

use bytes::Bytes;
use http::header::{CACHE_CONTROL, CONTENT_TYPE, LOCATION, X_CONTENT_TYPE_OPTIONS};
use http::{Method, StatusCode};
use pingora::Result;
use pingora::http::{RequestHeader, ResponseHeader};
use pingora::proxy::Session;

use crate::proxy::report::{CACHE_STATUS, OWN};
use crate::proxy::request::{Request, path_and_query};
use crate::target::host_name;

pub struct Page {
    pub(super) head: ResponseHeader,
    body: Bytes,
}

impl Page {
    pub fn new(status: StatusCode, content_type: &str, body: Bytes) -> Result<Self> {
        let mut head = ResponseHeader::build(status, None)?;
        head.insert_header(CONTENT_TYPE, content_type)?;
        head.insert_header(X_CONTENT_TYPE_OPTIONS, "nosniff")?;
        head.insert_header(CACHE_CONTROL, "no-store")?;
        head.insert_header(CACHE_STATUS, OWN)?;
        head.set_content_length(body.len())?;
        Ok(Self { head, body })
    }

    pub fn text(status: StatusCode, message: &str) -> Result<Self> {
        Self::new(
            status,
            "text/plain; charset=utf-8",
            format!("{status}\n{message}\n").into(),
        )
    }

    /// A visitor who named a port is sent to `https_port`, and any other to the usual one.
    pub fn https_redirect(
        request: &Request,
        asked: &RequestHeader,
        https_port: Option<u16>,
    ) -> Result<Self> {
        let name = host_name(&request.key.host);
        let port = https_port.filter(|port| *port != 443 && name != &*request.key.host);
        let port = port.map(|port| format!(":{port}")).unwrap_or_default();
        let status = match asked.method {
            Method::GET | Method::HEAD => StatusCode::MOVED_PERMANENTLY,
            _ => StatusCode::PERMANENT_REDIRECT,
        };
        let mut page = Self::text(status, "This site is served over HTTPS.")?;
        let location = format!("https://{name}{port}{}", path_and_query(asked));
        page.head.insert_header(LOCATION, location)?;
        Ok(page)
    }

    /// The whole response in HTTP/1.1, for a connection that has no session and is about to close.
    pub fn into_farewell(self) -> Vec<u8> {
        let mut text =
            format!("HTTP/1.1 {}\r\nConnection: close\r\n", self.head.status).into_bytes();
        self.head.header_to_h1_wire(&mut text);
        [&text[..], b"\r\n", &self.body].concat()
    }

    pub async fn send(self, session: &mut Session) -> Result<()> {
        let has_body = session.req_header().method != Method::HEAD;
        let write = async {
            session
                .write_response_header(Box::new(self.head), !has_body)
                .await?;
            session
                .write_response_body(has_body.then_some(self.body), true)
                .await?;
            session.finish_body().await
        };
        write.await.map_err(|error| error.into_down())
    }
}
