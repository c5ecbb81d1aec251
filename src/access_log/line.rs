//! The formats of a line.

use std::cell::RefCell;
use std::net::IpAddr;
use std::time::{Duration, SystemTime};

use http::Version;
use http::header::{REFERER, USER_AGENT};
use pingora::http::RequestHeader;

use crate::time::EachSecond;

/// Longer header values are cut, which bounds the memory of the waiting lines.
const MAX_VALUE_BYTES: usize = 1024;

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

    pub(super) fn combined(&self, time: SystemTime, line: &mut Vec<u8>) {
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
    pub(super) fn json(&self, time: SystemTime) -> String {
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
