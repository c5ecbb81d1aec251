//! The access log. Requests format their own line and never wait for the disk.

use std::cell::RefCell;
use std::fs::OpenOptions;
use std::io::{self, Write};
use std::net::IpAddr;
use std::os::unix::fs::OpenOptionsExt;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, SystemTime};

use anyhow::Context;
use http::Version;
use http::header::{REFERER, USER_AGENT};
use parking_lot::{Condvar, Mutex};
use pingora::http::RequestHeader;
use prometheus::IntCounter;

use crate::config::{self, LogFormat};
use crate::time::EachSecond;

/// The writer takes this many at once, so twice as many may be in memory.
const MAX_WAITING_LINES: usize = 16_384;
/// Longer header values are cut, which bounds the memory of the waiting lines.
const MAX_VALUE_BYTES: usize = 1024;
/// A buffer that a burst has made larger than this shrinks again.
const KEPT_BYTES: usize = 1 << 20;
/// Lines gather for this long, so that the writer is not woken for each.
const GATHER: Duration = Duration::from_millis(20);

/// One answered request.
pub struct Line<'a> {
    pub head: &'a RequestHeader,
    pub address: IpAddr,
    pub https: bool,
    pub host: &'a str,
    pub status: u16,
    pub bytes: usize,
    pub duration: Duration,
    pub cache_status: &'a [u8],
}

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

fn write(mut file: Output, inbox: &Inbox, dropped: &IntCounter) {
    let (mut empty, mut warned) = (Vec::new(), false);
    let mut write_to = |file: &mut Output, text: &[u8]| {
        if let Err(error) = file.write_all(text).and_then(|()| file.flush()) {
            dropped.inc_by(memchr::memchr_iter(b'\n', text).count() as u64);
            if !std::mem::replace(&mut warned, true) {
                log::warn!("cannot write the access log: {error}");
            }
        }
    };
    loop {
        let batch = inbox.take(empty);
        let mut rest = &batch.text[..];
        if let Some((place, next)) = batch.switch {
            write_to(&mut file, &rest[..place]);
            (file, rest) = (next, &rest[place..]);
        }
        write_to(&mut file, rest);
        if batch.is_last {
            return;
        }
        empty = batch.text;
        empty.clear();
        empty.shrink_to(KEPT_BYTES);
        thread::sleep(GATHER);
    }
}

impl Line<'_> {
    fn header(&self, name: impl http::header::AsHeaderName) -> &[u8] {
        let value = self.head.headers.get(name);
        let value = value.map_or(&[][..], |value| value.as_bytes());
        &value[..value.len().min(MAX_VALUE_BYTES)]
    }

    fn protocol(&self) -> &'static str {
        match self.head.version {
            Version::HTTP_2 => "HTTP/2.0",
            Version::HTTP_11 => "HTTP/1.1",
            Version::HTTP_10 => "HTTP/1.0",
            _ => "HTTP/0.9",
        }
    }

    fn combined(&self, time: SystemTime, line: &mut Vec<u8>) {
        thread_local! {
            static TIME: RefCell<EachSecond> = RefCell::default();
        }
        let (target, referrer, agent) = (
            self.head.raw_path(),
            self.header(REFERER),
            self.header(USER_AGENT),
        );
        let format = |time| {
            timestamp(time)
                .strftime(" - - [%d/%b/%Y:%H:%M:%S +0000] \"")
                .to_string()
        };
        let mut digits = itoa::Buffer::new();
        match self.address {
            IpAddr::V4(address) => {
                for (dot, octet) in ["", ".", ".", "."].into_iter().zip(address.octets()) {
                    line.extend(dot.as_bytes().iter().chain(digits.format(octet).as_bytes()));
                }
            }
            IpAddr::V6(address) => line.extend(address.to_string().as_bytes()),
        }
        TIME.with_borrow_mut(|kept| line.extend(kept.at(time, format).as_bytes()));
        line.extend(self.head.method.as_str().as_bytes());
        line.push(b' ');
        escape(target, line);
        [" ", self.protocol(), "\" "]
            .iter()
            .for_each(|part| line.extend(part.as_bytes()));
        for number in [self.status.into(), self.bytes] {
            line.extend(digits.format(number).as_bytes());
            line.push(b' ');
        }
        for (value, after) in [(referrer, b' '), (agent, b'\n')] {
            line.push(b'"');
            escape(value, line);
            line.extend([b'"', after]);
        }
    }

    /// The fields have the names of nginx's variables, which log readers know.
    fn json(&self, time: SystemTime) -> String {
        let text = String::from_utf8_lossy;
        let line = serde_json::json!({
            "time": format!("{:.3}", timestamp(time)),
            "remote_addr": self.address,
            "scheme": if self.https { "https" } else { "http" },
            "host": self.host,
            "request_method": self.head.method.as_str(),
            "request_uri": text(self.head.raw_path()),
            "server_protocol": self.protocol(),
            "status": self.status,
            "body_bytes_sent": self.bytes,
            "request_time": self.duration.as_millis() as f64 / 1000.0,
            "http_referer": text(self.header(REFERER)),
            "http_user_agent": text(self.header(USER_AGENT)),
            "cache_status": text(self.cache_status),
        });
        format!("{line}\n")
    }
}

/// As in nginx, quotes, backslashes and all but printable ASCII become `\xHH`.
fn escape(value: &[u8], line: &mut Vec<u8>) {
    let is_plain = |byte: u8| matches!(byte, b' '..=b'~') & (byte != b'"') & (byte != b'\\');
    if value.is_empty() {
        return line.push(b'-');
    }
    // Without an early exit, the compiler checks many bytes at once.
    if value.iter().fold(true, |all, byte| all & is_plain(*byte)) {
        return line.extend(value);
    }
    for &byte in value {
        match is_plain(byte) {
            true => line.push(byte),
            false => line.extend(format!("\\x{byte:02X}").as_bytes()),
        }
    }
}

fn timestamp(time: SystemTime) -> jiff::Timestamp {
    time.try_into().unwrap_or_default()
}
