//! The access log. Requests format their own line and never wait for the disk.

mod line;
mod sink;

use std::cell::RefCell;
use std::fs::OpenOptions;
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, SystemTime};

use anyhow::Context;
use parking_lot::{Condvar, Mutex};
use prometheus::IntCounter;

use crate::config::{self, LogFormat};
pub use line::Line;
use sink::Sink;

/// The writer takes this many at once, so twice as many may be in memory.
const MAX_WAITING_LINES: usize = 16_384;
/// A buffer that a burst has made larger than this shrinks again.
const KEPT_BYTES: usize = 1 << 20;
/// Lines gather for this long, so that the writer is not woken for each.
const GATHER: Duration = Duration::from_millis(20);

type Output = Box<dyn Write + Send>;

/// What the writer has yet to do.
#[derive(Default)]
struct Batch {
    text: Vec<u8>,
    lines: usize,
    /// The file in which to go on, from this place in `text`.
    switch: Option<(usize, Output)>,
    is_last: bool,
}

#[derive(Default)]
struct Inbox {
    batch: Mutex<Batch>,
    has_work: Condvar,
}

pub struct AccessLog {
    pub config: config::AccessLog,
    inbox: Arc<Inbox>,
    dropped: IntCounter,
    writer: Mutex<Option<JoinHandle<()>>>,
}

impl Inbox {
    fn change<T>(&self, change: impl FnOnce(&mut Batch) -> T) -> T {
        let result = change(&mut self.batch.lock());
        // This costs next to nothing unless the writer is waiting.
        self.has_work.notify_one();
        result
    }

    /// Waits for work. `empty` takes the next lines.
    fn take(&self, empty: Vec<u8>) -> Batch {
        let mut batch = self.batch.lock();
        let is_idle =
            |batch: &mut Batch| batch.lines == 0 && batch.switch.is_none() && !batch.is_last;
        self.has_work.wait_while(&mut batch, is_idle);
        let next = Batch {
            text: empty,
            ..Batch::default()
        };
        std::mem::replace(&mut batch, next)
    }
}

impl AccessLog {
    pub fn open(config: &config::AccessLog, dropped: IntCounter) -> anyhow::Result<Self> {
        let inbox = Arc::new(Inbox::default());
        let (file, theirs, lost) = (open_file(config)?, Arc::clone(&inbox), dropped.clone());
        let writer = thread::Builder::new()
            .name("access log".into())
            .spawn(move || write(file, &theirs, &lost))?;
        Ok(Self {
            config: config.clone(),
            inbox,
            dropped,
            writer: Some(writer).into(),
        })
    }

    /// Carries on in a new file of the same name, after the old one was moved away.
    pub fn reopen(&self) -> anyhow::Result<()> {
        let file = open_file(&self.config)?;
        self.inbox.change(|batch| {
            let earlier = batch.switch.take().map(|(place, _)| place);
            batch.switch = Some((earlier.unwrap_or(batch.text.len()), file));
        });
        Ok(())
    }

    /// Writes out the lines that are waiting.
    pub fn close(&self) {
        self.inbox.change(|batch| batch.is_last = true);
        drop(self.writer.lock().take().map(JoinHandle::join));
    }

    pub fn record(&self, line: &Line<'_>) {
        thread_local! {
            static TEXT: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
        }
        // The line gives the time at which the request arrived, by which readers order a log.
        let time = SystemTime::now() - line.duration;
        TEXT.with_borrow_mut(|text| {
            text.clear();
            match self.config.format {
                LogFormat::Combined => line.combined(time, text),
                LogFormat::Json => text.extend(line.json(time).as_bytes()),
            }
            self.inbox.change(|batch| match batch.lines {
                MAX_WAITING_LINES => self.dropped.inc(),
                _ => {
                    batch.text.extend_from_slice(text);
                    batch.lines += 1;
                }
            });
        });
    }
}

impl Drop for AccessLog {
    fn drop(&mut self) {
        self.inbox.change(|batch| batch.is_last = true);
    }
}

fn open_file(config: &config::AccessLog) -> anyhow::Result<Output> {
    if config.is_standard_output() {
        return Ok(Box::new(io::stdout()));
    }
    let file = OpenOptions::new()
        .create(true)
        .append(true)
        .mode(0o640)
        .open(&config.path);
    Ok(Box::new(file.with_context(|| {
        format!("cannot open the access log {}", config.path.display())
    })?))
}

fn write(file: Output, inbox: &Inbox, dropped: &IntCounter) {
    let (mut sink, mut empty) = (Sink::new(file), Vec::new());
    loop {
        let batch = inbox.take(empty);
        let mut rest = &batch.text[..];
        if let Some((place, next)) = batch.switch {
            dropped.inc_by(sink.write(&rest[..place]) + sink.unwritten());
            (sink, rest) = (Sink::new(next), &rest[place..]);
        }
        dropped.inc_by(sink.write(rest));
        if batch.is_last {
            return;
        }
        empty = batch.text;
        empty.clear();
        empty.shrink_to(KEPT_BYTES);
        thread::sleep(GATHER);
    }
}
