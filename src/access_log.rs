//! The access log. Requests format their own line and never wait for the disk.

use std::cell::RefCell;
use std::fs::OpenOptions;
use std::io::{self, BufWriter, Write};
use std::net::IpAddr;
use std::os::unix::fs::OpenOptionsExt;
use std::thread::{self, JoinHandle};
use std::time::{Duration, SystemTime};

use anyhow::Context;
use crossbeam_channel::{Receiver, Sender};
use http::Version;
use http::header::{REFERER, USER_AGENT};
use pingora::http::RequestHeader;
use prometheus::IntCounter;

use crate::config::{self, LogFormat};
use crate::time::EachSecond;

const MAX_WAITING_LINES: usize = 16_384;
/// Longer header values are cut, which bounds the memory of the waiting lines.
const MAX_VALUE_BYTES: usize = 1024;
/// What a combined line takes besides its URL, referrer and user agent.
const USUAL_FIXED_BYTES: usize = 112;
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

enum Message {
    Line(Vec<u8>),
    Switch(Box<dyn Write + Send>),
    Close,
}

pub struct AccessLog {
    pub config: config::AccessLog,
    messages: Sender<Message>,
    dropped: IntCounter,
    writer: parking_lot::Mutex<Option<JoinHandle<()>>>,
}

impl AccessLog {
    pub fn open(config: &config::AccessLog, dropped: IntCounter) -> anyhow::Result<Self> {
        let (messages, inbox) = crossbeam_channel::bounded(MAX_WAITING_LINES);
        let (file, lost) = (open_file(config)?, dropped.clone());
        let writer = thread::Builder::new()
            .name("access log".into())
            .spawn(move || write(file, &inbox, &lost))?;
        Ok(Self {
            config: config.clone(),
            messages,
            dropped,
            writer: Some(writer).into(),
        })
    }

    /// Carries on in a new file of the same name, after the old one was moved away.
    pub fn reopen(&self) -> anyhow::Result<()> {
        let switch = Message::Switch(open_file(&self.config)?);
        self.messages
            .send_timeout(switch, Duration::from_secs(1))
            .ok()
            .context("the access log is not being written")
    }

    /// Writes out the lines that are waiting.
    pub fn close(&self) {
        let closing = self.messages.send(Message::Close);
        if let (Ok(()), Some(writer)) = (closing, self.writer.lock().take()) {
            drop(writer.join());
        }
    }

    pub fn record(&self, line: &Line<'_>) {
        // The line gives the time at which the request arrived, by which readers order a log.
        let time = SystemTime::now() - line.duration;
        let text = match self.config.format {
            LogFormat::Combined => line.combined(time),
            LogFormat::Json => line.json(time).into(),
        };
        if self.messages.try_send(Message::Line(text)).is_err() {
            self.dropped.inc();
        }
    }
}

fn open_file(config: &config::AccessLog) -> anyhow::Result<Box<dyn Write + Send>> {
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

fn write(file: Box<dyn Write + Send>, inbox: &Receiver<Message>, dropped: &IntCounter) {
    let (mut file, mut warned) = (BufWriter::with_capacity(1 << 16, file), false);
    while let Ok(message) = inbox.recv() {
        let mut written = match message {
            Message::Line(line) => file.write_all(&line).inspect_err(|_| dropped.inc()),
            Message::Switch(next) => {
                std::mem::replace(&mut file, BufWriter::with_capacity(1 << 16, next)).flush()
            }
            Message::Close => return,
        };
        if inbox.is_empty() {
            written = written.and(file.flush());
            thread::sleep(GATHER);
        }
        if let Err(error) = written
            && !std::mem::replace(&mut warned, true)
        {
            log::warn!("cannot write the access log: {error}");
        }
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

    fn combined(&self, time: SystemTime) -> Vec<u8> {
        thread_local! {
            static TIME: RefCell<EachSecond> = RefCell::default();
        }
        let (target, referrer, agent) = (
            self.head.raw_path(),
            self.header(REFERER),
            self.header(USER_AGENT),
        );
        let mut line =
            Vec::with_capacity(USUAL_FIXED_BYTES + target.len() + referrer.len() + agent.len());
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
        escape(target, &mut line);
        [" ", self.protocol(), "\" "]
            .iter()
            .for_each(|part| line.extend(part.as_bytes()));
        for number in [self.status.into(), self.bytes] {
            line.extend(digits.format(number).as_bytes());
            line.push(b' ');
        }
        for (value, after) in [(referrer, b' '), (agent, b'\n')] {
            line.push(b'"');
            escape(value, &mut line);
            line.extend([b'"', after]);
        }
        line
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
