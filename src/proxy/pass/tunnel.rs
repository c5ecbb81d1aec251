//! WebSocket tunnels, which run outside Pingora's proxy loop.
//!
//! That loop takes the end of the handshake's empty body for the end of the tunnel when
//! a nearby origin answers quickly, and closes a quiet tunnel after the read timeout.

use std::time::{Duration, Instant};

use bytes::{Bytes, BytesMut};
use futures_util::future::poll_immediate;
use http::header::{CONNECTION, UPGRADE};
use pingora::connectors::http::v1::Connector;
use pingora::protocols::Stream;
use pingora::protocols::http::v1::client::HttpSession;
use pingora::proxy::Session;
use pingora::{ErrorType, OkOrErr, Result};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::queueing::await_worker;
use crate::proxy::response::Reply;
use crate::proxy::upstream::{Attempts, hop_by_hop, prepare_request};

/// How long a tunnel may carry nothing in either direction.
const IDLE: Duration = Duration::from_secs(3600);
/// How soon a tunnel notices that the proxy is stopping.
const WATCH_EVERY: Duration = Duration::from_millis(500);
const READ_BYTES: usize = 16 << 10;

/// Passes on the handshake, which has no body, and then whatever follows from it.
pub async fn tunnel(
    reply: &mut Reply<'_>,
    attempts: &mut Attempts,
    connector: &Connector,
) -> Result<()> {
    await_worker(reply.session, attempts, None).await?;
    let mut backend = attempts.connect(connector).await?;
    if let Err(error) = shake_hands(reply, &mut backend, attempts).await {
        return Err(attempts.exchange_failed(error, false, reply.session));
    }
    let session = &mut *reply.session;
    // After a 101, only what came in one piece with it is still to be read this way.
    let upgraded = session.was_upgraded();
    loop {
        let data = if upgraded {
            poll_immediate(backend.read_body_bytes()).await
        } else {
            Some(backend.read_body_bytes().await)
        };
        match data.transpose().map_err(|e| e.into_up())? {
            Some(Some(data)) => pass_down(session, data).await?,
            Some(None) => return Ok(()),
            None => return carry(session, backend.into_inner()).await,
        }
    }
}

async fn shake_hands(
    reply: &mut Reply<'_>,
    backend: &mut HttpSession,
    attempts: &mut Attempts,
) -> Result<()> {
    let mut request = reply.asked().clone();
    for name in hop_by_hop(&request.headers) {
        request.remove_header(&name);
    }
    request.insert_header(CONNECTION, "Upgrade")?;
    request.insert_header(UPGRADE, "websocket")?;
    prepare_request(reply.request, &mut request)?;
    backend
        .write_request_header(Box::new(request))
        .await
        .map_err(|e| e.into_up())?;
    backend.finish_body().await.map_err(|e| e.into_up())?;
    let (mut head, arrival) = loop {
        backend.read_response().await.map_err(|e| e.into_up())?;
        let mut head = backend
            .resp_header()
            .or_err(ErrorType::InternalError, "no response")?
            .clone();
        if let Some(arrival) = attempts.receive(reply.asked(), &mut head)? {
            break (head, arrival);
        }
    };
    reply.summarize(&head);
    reply.report.fetched(None);
    reply.finish(&mut head, arrival.sticky_cookie.as_deref())?;
    let sent = reply
        .session
        .write_response_header(Box::new(head), false)
        .await;
    sent.map_err(|e| e.into_down())
}

async fn pass_down(session: &mut Session, data: Bytes) -> Result<()> {
    session
        .write_response_body(Some(data).filter(|data| !data.is_empty()), false)
        .await
        .map_err(|e| e.into_down())
}

/// Goes on reading from the backend while a write to it waits, or an echo would block both.
async fn carry(session: &mut Session, backend: Stream) -> Result<()> {
    let (mut from_backend, mut to_backend) = tokio::io::split(backend);
    let (mut up, mut down, mut is_flushed) = (Bytes::new(), BytesMut::new(), true);
    let (mut tick, mut active) = (tokio::time::interval(WATCH_EVERY), Instant::now());
    session.set_read_timeout(None);
    while !session.is_process_shutting_down() && active.elapsed() < IDLE {
        down.reserve(READ_BYTES);
        let is_sent = up.is_empty() && is_flushed;
        let send = async {
            if up.is_empty() {
                to_backend.flush().await.map(|()| true)
            } else {
                to_backend.write_buf(&mut up).await.map(|_| false)
            }
        };
        tokio::select! {
            _ = tick.tick() => continue,
            data = session.read_request_body(), if is_sent => match data.map_err(|e| e.into_down())? {
                Some(data) => up = data,
                None => break,
            },
            flushed = send, if !is_sent => match flushed {
                Ok(flushed) => is_flushed = flushed,
                Err(_) => break,
            },
            read = from_backend.read_buf(&mut down) => match read {
                Ok(1..) => pass_down(session, down.split().freeze()).await?,
                Ok(0) | Err(_) => break,
            },
        }
        active = Instant::now();
    }
    Ok(())
}
