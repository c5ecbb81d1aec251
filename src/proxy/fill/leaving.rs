//! When a fill's visitors are watched for hanging up.
//!
//! They are watched only where their leaving saves the origin work. Elsewhere the next write finds
//! out, so a client that closes its own side after its request still gets its answer.

use std::future::pending;
use std::time::Duration;

use pingora::Error;
use pingora::proxy::Session;

use super::state::Fill;
use crate::proxy::response::hang_up;

/// A body that pauses for this long may not be written to again for hours.
const QUIET: Duration = Duration::from_secs(1);

/// Ends if the visitor hangs up while `fill` waits for a worker.
pub async fn leaves_queue(fill: &Fill, session: &mut Session) -> Box<Error> {
    fill.until(|state| state.is_queued).await;
    tokio::select! {
        biased;
        () = fill.until(|state| !state.is_queued) => pending().await,
        gone = hang_up(session) => gone,
    }
}

/// Ends if the visitor hangs up during a pause in a body that is not being stored.
pub async fn leaves_stream(fill: &Fill, session: &mut Session) -> Box<Error> {
    fill.until(|state| state.unstorable.is_some()).await;
    tokio::time::sleep(QUIET).await;
    hang_up(session).await
}
