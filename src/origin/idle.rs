//! A backend's idle connections for passages.
//!
//! They are kept so briefly that Pingora's pool, with a task to watch each, is not worth its cost.

use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use parking_lot::Mutex;
use pingora::protocols::Stream;
use tokio::io::AsyncReadExt;

/// Each is closed after one or two of these, so its worker is soon free for the main path.
const SWEEP_EVERY: Duration = Duration::from_millis(125);

#[derive(Default)]
pub struct Idle(Mutex<State>);

#[derive(Default)]
struct State {
    /// The most recently used last.
    streams: Vec<Stream>,
    /// How many at the start have lain there since the last sweep.
    unused: usize,
    is_swept: bool,
}

impl Idle {
    /// Passes over those that the backend has closed, or has written to out of turn.
    pub fn take(&self) -> Option<Stream> {
        loop {
            let mut stream = {
                let mut state = self.0.lock();
                let stream = state.streams.pop()?;
                state.unused = state.unused.min(state.streams.len());
                stream
            };
            if tokio::task::unconstrained(stream.read(&mut [0]))
                .now_or_never()
                .is_none()
            {
                return Some(stream);
            }
        }
    }

    pub fn keep(self: &Arc<Self>, stream: Stream) {
        let mut state = self.0.lock();
        state.streams.push(stream);
        if !std::mem::replace(&mut state.is_swept, true) {
            tokio::spawn(sweep(Arc::clone(self)));
        }
    }
}

async fn sweep(idle: Arc<Idle>) {
    loop {
        tokio::time::sleep(SWEEP_EVERY).await;
        let State {
            streams,
            unused,
            is_swept,
        } = &mut *idle.0.lock();
        streams.drain(..*unused);
        (*unused, *is_swept) = (streams.len(), !streams.is_empty());
        if !*is_swept {
            return;
        }
    }
}
