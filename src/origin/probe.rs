//! The requests that Foresail sends to watch a backend.

use std::sync::LazyLock;
use std::time::Duration;

use http::header::{CONNECTION, HOST, USER_AGENT};
use http::{Method, StatusCode};
use pingora::connectors::http::Connector;
use pingora::http::{RequestHeader, ResponseHeader};
use pingora::{ErrorType, OkOrErr, OrErr, Result};

use super::endpoint::Endpoint;

pub const LATE: ErrorType = ErrorType::Custom("Late");
/// Room for PHP-FPM's list of several thousand processes.
const MAX_PAGE_BYTES: usize = 4 << 20;

/// One request on a connection of its own, trying each address of a name.
pub async fn probe(
    endpoint: &Endpoint,
    method: Method,
    target: &str,
    host: Option<&str>,
    timeout: Duration,
) -> Result<(StatusCode, Vec<u8>)> {
    let mut head = RequestHeader::build(method, target.as_bytes(), None)?;
    let own = Some(endpoint.url.authority()).filter(|authority| !authority.is_empty());
    head.insert_header(HOST, host.or(own).unwrap_or("localhost"))?;
    head.insert_header(USER_AGENT, "Foresail monitor")?;
    let (head, body) = exchange(endpoint, head, timeout).await?;
    Ok((head.status, body))
}

/// The same for any request without a body. Only the start of a long response is read.
pub async fn exchange(
    endpoint: &Endpoint,
    mut head: RequestHeader,
    timeout: Duration,
) -> Result<(ResponseHeader, Vec<u8>)> {
    static CONNECTOR: LazyLock<Connector> = LazyLock::new(|| Connector::new(None));
    // Its first use reads the system's certificates, which must not count as the backend's silence.
    let connector = tokio::task::spawn_blocking(|| &*CONNECTOR)
        .await
        .or_err(ErrorType::InternalError, "no connector")?;
    let exchange = async {
        let mut failures = 0;
        let mut session = loop {
            let peer = endpoint.peer().await?;
            failures += 1;
            match connector.get_http_session(&peer).await {
                Ok((session, _)) => break session,
                Err(error) if failures >= endpoint.unreachable(&peer) => return Err(error),
                Err(_) => {}
            }
        };
        if session.as_http1().is_some() {
            head.insert_header(CONNECTION, "close")?;
        }
        session.write_request_header(Box::new(head)).await?;
        session.finish_request_body().await?;
        let response = loop {
            session.read_response_header().await?;
            let head = session
                .response_header()
                .or_err(ErrorType::ReadError, "no response")?;
            if !head.status.is_informational() {
                break head.clone();
            }
        };
        let mut body = Vec::new();
        while body.len() < MAX_PAGE_BYTES
            && let Some(data) = session.read_response_body().await?
        {
            body.extend_from_slice(&data);
        }
        Ok((response, body))
    };
    let late = |_| pingora::Error::explain(LATE, "no answer in time");
    tokio::time::timeout(timeout, exchange)
        .await
        .map_err(late)?
}
