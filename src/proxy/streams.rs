//! Ends event streams when the proxy stops. They would otherwise last until `shutdown_timeout`.
//!
//! Pingora cannot be told to end a response that is quiet, so its handling is dropped.

use std::cell::RefCell;
use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;

use pingora::http::RequestHeader;
use tokio_util::sync::CancellationToken;

use super::request::Request;

/// What the access log needs of a request whose response never ends.
pub struct Stream {
    pub request: Arc<Request>,
    pub asked: RequestHeader,
    pub status: u16,
}

tokio::task_local! {
    static STREAM: RefCell<Option<Box<Stream>>>;
}

/// Notes that the response to the request under way is a stream.
pub fn note(stream: Stream) {
    STREAM
        .try_with(|noted| noted.replace(Some(Box::new(stream))))
        .ok();
}

/// Runs the handling of one request. Fails with its stream, if `stop` ended that.
pub async fn until_stopped<F: Future>(
    handling: F,
    stop: &CancellationToken,
) -> Result<F::Output, Box<Stream>> {
    let (mut handling, mut stopped) = (pin!(handling), pin!(stop.cancelled()));
    let run = poll_fn(|cx| {
        if let Poll::Ready(output) = handling.as_mut().poll(cx) {
            return Poll::Ready(Ok(output));
        }
        let ended = STREAM.with(|noted| {
            noted
                .borrow_mut()
                .take_if(|_| stopped.as_mut().poll(cx).is_ready())
        });
        ended.map_or(Poll::Pending, |stream| Poll::Ready(Err(stream)))
    });
    STREAM.scope(RefCell::default(), run).await
}
