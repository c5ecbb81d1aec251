//! A passed request's wait for a worker, which its visitor may give up.

use std::pin::pin;

use pingora::Result;
use pingora::proxy::Session;

use super::upload::Upload;
use crate::proxy::request::is_unsafe;
use crate::proxy::response::hang_up;
use crate::proxy::upstream::Attempts;

/// Fails if the visitor hangs up first. A whole request that may change something keeps its place.
pub async fn await_worker(
    session: &mut Session,
    attempts: &mut Attempts,
    upload: Option<&mut Upload>,
) -> Result<()> {
    let mut worker = pin!(attempts.take_worker());
    let gone = tokio::select! {
        biased;
        worker = &mut worker => return worker.map(drop),
        gone = hang_up(session) => gone,
    };
    match upload.filter(|_| is_unsafe(session.req_header())) {
        Some(upload) if session.is_http2() => upload.go_on_alone(session).await?,
        Some(_) => {}
        None => return Err(gone),
    }
    worker.await.map(drop)
}
