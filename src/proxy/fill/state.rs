//! What a fill's writer and readers share.

use std::sync::Arc;
use std::sync::atomic::AtomicU32;

use bytes::Bytes;
use http::HeaderMap;
use pingora::Result;
use pingora::http::ResponseHeader;
use tokio::sync::watch;

use super::buffer::Buffer;
use crate::cache::disk::{BodyFile, Spilled};
use crate::cache::{Policy, PurgeMark, Purpose, Unstorable, Written};
use crate::origin::Priority;
use crate::proxy::report::{Report, Storage};
use crate::proxy::upstream::{Arrival, FetchError};
use crate::time::Timestamp;

pub struct Fill {
    /// The headers of its request, by which `Vary` tells whom the response is for.
    pub headers: HeaderMap,
    pub purpose: Purpose,
    /// A later purge of the URL makes the fill useless to those who come after the purge.
    pub began: PurgeMark,
    /// How many page views have waited for its head.
    pub(super) waiting_views: AtomicU32,
    pub(super) state: watch::Sender<State>,
}

#[derive(Default)]
pub struct State {
    /// Whether it found no free worker, and is waiting for one. It gives up if its readers all leave.
    pub is_queued: bool,
    /// The highest priority among those who have waited for it.
    pub priority: Priority,
    /// When it got a worker.
    pub sent: Option<Timestamp>,
    /// Interim responses, which only the leader gets.
    pub interim: Vec<ResponseHeader>,
    pub answer: Option<Arc<Answer>>,
    /// Why the response is not being stored. From then on, the readers set the pace.
    pub unstorable: Option<Unstorable>,
    pub body: Buffer,
    /// The start of a large body, which has left `body` for the disk.
    pub spilled: Option<Spilled>,
    /// Whether any visitor but a crawler has joined it.
    pub is_joined: bool,
    pub end: Option<End>,
}

/// The final head of the origin's response.
pub struct Answer {
    pub head: ResponseHeader,
    pub arrival: Arrival,
    pub verdict: Result<Policy, Unstorable>,
    /// The origin answered 304, and `head` is that of the old copy, updated.
    pub is_renewal: bool,
    /// The response is a range of a body that could be stored as a fresh copy.
    pub is_part_of_storable: bool,
}

pub enum End {
    Stored(Written),
    /// The response is complete, and was not stored.
    Complete,
    /// Nobody needed the rest of the response, or the fetch was not needed at all.
    Abandoned,
    Failed(FetchError),
}

impl State {
    pub fn is_answered(&self) -> bool {
        self.answer.is_some() || self.end.is_some()
    }

    /// Whether a visitor may still join it.
    pub fn is_open(&self) -> bool {
        self.unstorable.is_none() && self.end.is_none()
    }

    pub fn error(&self) -> Option<FetchError> {
        match &self.end {
            Some(End::Failed(error)) => Some(error.clone()),
            _ => None,
        }
    }

    pub fn written(&self) -> Option<&Written> {
        match &self.end {
            Some(End::Stored(written)) => Some(written),
            _ => None,
        }
    }

    /// What has become of the response so far.
    pub fn storage(&self) -> Result<Storage, Unstorable> {
        match (&self.end, self.unstorable) {
            (_, Some(reason)) => Err(reason),
            (None, _) => Ok(Storage::Storing),
            (Some(End::Stored(written)), _) => Ok(Storage::of(written)),
            (Some(_), _) => Ok(Storage::Incomplete),
        }
    }
}

impl Fill {
    pub(super) fn new(
        headers: HeaderMap,
        purpose: Purpose,
        began: PurgeMark,
        priority: Priority,
    ) -> Arc<Self> {
        Arc::new(Self {
            headers,
            purpose,
            began,
            waiting_views: AtomicU32::new(0),
            state: watch::Sender::new(State {
                priority,
                ..State::default()
            }),
        })
    }

    /// Waits until `look` finds something in the state.
    pub(super) async fn wait<T>(&self, mut look: impl FnMut(&State) -> Option<T>) -> T {
        let mut changes = self.state.subscribe();
        loop {
            if let Some(found) = look(&changes.borrow_and_update()) {
                return found;
            }
            // This cannot fail, since the sender is `self`.
            drop(changes.changed().await);
        }
    }

    pub(super) async fn until(&self, holds: impl Fn(&State) -> bool) {
        self.wait(|state| holds(state).then_some(())).await;
    }

    /// Adds a reader of the whole body, unless it is too late. Also says whether it is the first person.
    pub(super) fn join(self: &Arc<Self>, is_person: bool) -> Option<(Reader, bool)> {
        // No byte is dropped while the fill is open, nor later before this reader has had it.
        let (reader, mut is_first) = (Reader::new(self), None);
        self.state.send_if_modified(|state| {
            if state.is_open() {
                is_first = Some(is_person && !std::mem::replace(&mut state.is_joined, true));
            }
            false
        });
        Some((reader, is_first?))
    }

    pub(super) fn raise_to(&self, priority: Priority) {
        self.state.send_if_modified(|state| {
            let is_higher = priority > state.priority;
            state.priority = state.priority.max(priority);
            is_higher
        });
    }

    pub fn is_open(&self) -> bool {
        self.state.borrow().is_open()
    }

    /// Waits until the response is stored or refused. A visitor may have been answered long before.
    pub async fn closed(&self) {
        self.until(|state| !state.is_open()).await;
    }

    /// Adds what became of the response to the report of one of its readers.
    pub fn complete(&self, report: &mut Report) {
        let state = self.state.borrow();
        report.entry = state.written().map(|written| Arc::clone(&written.entry));
        match state.storage() {
            // Only the leader's report speaks of storing.
            Ok(storage) => report.storage = report.storage.and(Some(storage)),
            Err(reason) => report.refused(reason),
        }
    }
}

/// One reader's place in a fill's body.
pub struct Reader {
    pub fill: Arc<Fill>,
    number: usize,
    place: usize,
}

/// Where a reader's next bytes are.
enum Next {
    Memory(Bytes),
    Spilled(Spilled),
    Stored(Arc<BodyFile>),
    End,
}

impl Reader {
    /// A reader at the start of the body. The leader's must exist before the writer starts.
    pub fn new(fill: &Arc<Fill>) -> Self {
        let mut number = 0;
        fill.state.send_if_modified(|state| {
            number = state.body.add_reader();
            false
        });
        Self {
            fill: Arc::clone(fill),
            number,
            place: 0,
        }
    }

    /// Moves forward to `place`.
    pub fn skip_to(&mut self, place: usize) {
        self.place = place;
        self.tell_writer(Some(place));
    }

    /// The next bytes of the body, or `None` at its end. Fails if the fetch broke off.
    pub async fn read(&mut self) -> Result<Option<Bytes>> {
        let (place, number) = (self.place, self.number);
        let next = self.fill.wait(|state| {
            let spilled = state
                .spilled
                .as_ref()
                .filter(|spilled| place < spilled.length);
            Some(Ok(match (state.body.read(place), spilled, &state.end) {
                _ if !state.body.has_reader(number) => return Some(Err(FetchError::CUT_SHORT)),
                (Some(data), ..) => Next::Memory(data),
                (None, Some(spilled), _) => Next::Spilled(spilled.clone()),
                (None, None, None) => return None,
                (.., Some(End::Stored(Written { entry, .. }))) => match &entry.file {
                    _ if place as u64 >= entry.length() => Next::End,
                    Some(file) => Next::Stored(Arc::clone(file)),
                    None => Next::Memory(entry.body.slice(place..)),
                },
                (.., Some(End::Complete)) => Next::End,
                (.., Some(End::Abandoned)) => return Some(Err(FetchError::CUT_SHORT)),
                (.., Some(End::Failed(error))) => return Some(Err(error.clone())),
            }))
        });
        let data = match next.await? {
            Next::Memory(data) => Ok(Some(data)),
            Next::Spilled(spilled) => spilled.read(place).await.map(Some),
            Next::Stored(file) => file.read(place).await.map(Some),
            Next::End => Ok(None),
        };
        let data = data.map_err(|_| FetchError::CUT_SHORT)?;
        self.skip_to(place + data.as_ref().map_or(0, Bytes::len));
        Ok(data)
    }

    fn tell_writer(&self, place: Option<usize>) {
        self.fill.state.send_if_modified(|state| {
            state.body.move_reader(self.number, place);
            // The writer waits for readers only when it is queued or not storing.
            if state.unstorable.is_some() {
                state.body.trim();
            }
            state.is_queued || state.unstorable.is_some()
        });
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        self.tell_writer(None);
    }
}
