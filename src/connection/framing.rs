//! Where an HTTP/1 request ends. Anything that two parsers could read differently is refused.

use std::io;

use httparse::{Header, Status};

/// For a chunk's size line, and for the trailers.
const MAX_LINE_BYTES: usize = 4096;
const MAX_TRAILERS: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Framing {
    /// Bytes known to belong to the request.
    left: u64,
    more_chunks: bool,
}

impl Framing {
    /// All further bytes belong to the request, as in HTTP/2 or a WebSocket.
    pub fn open() -> Self {
        Self {
            left: u64::MAX,
            more_chunks: false,
        }
    }

    /// Fails with the reason to give the client.
    pub fn of(headers: &[Header<'_>], head_bytes: usize) -> Result<Self, &'static str> {
        let values = |name: &'static str| {
            let named = headers
                .iter()
                .filter(move |header| header.name.eq_ignore_ascii_case(name));
            named.map(|header| header.value.trim_ascii())
        };
        let (mut lengths, mut codings) = (values("content-length"), values("transfer-encoding"));
        let head = Self {
            left: head_bytes as u64,
            more_chunks: false,
        };
        match (lengths.next(), codings.next()) {
            _ if lengths.next().is_some() || codings.next().is_some() => {
                Err("The body's length is given twice.")
            }
            (Some(_), Some(_)) => Err("The request has both Content-Length and Transfer-Encoding."),
            (None, Some(coding)) if coding.eq_ignore_ascii_case(b"chunked") => Ok(Self {
                more_chunks: true,
                ..head
            }),
            (None, Some(_)) => Err("The only transfer coding allowed is chunked."),
            (Some(b"0") | None, None) => {
                let is_websocket = |value: &[u8]| {
                    value
                        .windows(9)
                        .any(|w| w.eq_ignore_ascii_case(b"websocket"))
                };
                Ok(if values("upgrade").any(is_websocket) {
                    Self::open()
                } else {
                    head
                })
            }
            (Some(digits), None) => {
                let digits = std::str::from_utf8(digits)
                    .ok()
                    .filter(|d| d.bytes().all(|b| b.is_ascii_digit()));
                let left = digits.and_then(|digits| head.left.checked_add(digits.parse().ok()?));
                Ok(Self {
                    left: left.ok_or("Content-Length is not a number.")?,
                    ..head
                })
            }
        }
    }

    pub fn is_done(&self) -> bool {
        self.left == 0 && !self.more_chunks
    }

    /// How many bytes may be read on from the start of `unread`. Zero until the end means that
    /// more is needed to tell.
    pub fn allowance(&mut self, unread: &[u8]) -> io::Result<u64> {
        if self.left > 0 || !self.more_chunks {
            return Ok(self.left);
        }
        let malformed = || io::Error::new(io::ErrorKind::InvalidData, "malformed chunk");
        let seen = &unread[..unread.len().min(MAX_LINE_BYTES)];
        match httparse::parse_chunk_size(seen).map_err(|_| malformed())? {
            // Some parsers end a chunk's line at a bare line feed, and some read no digits as zero.
            Status::Complete((line, _))
                if seen[..line - 1].contains(&b'\n') || !seen[0].is_ascii_hexdigit() =>
            {
                return Err(malformed());
            }
            Status::Complete((line, 0)) => {
                let mut trailers = [httparse::EMPTY_HEADER; MAX_TRAILERS];
                let parsed = httparse::parse_headers(&seen[line..], &mut trailers)
                    .map_err(|_| malformed())?;
                if let Status::Complete((length, _)) = parsed {
                    (self.left, self.more_chunks) = ((line + length) as u64, false);
                }
            }
            Status::Complete((line, size)) => {
                self.left = size.checked_add(line as u64 + 2).ok_or_else(malformed)?
            }
            Status::Partial => {}
        }
        if self.left == 0 && seen.len() == MAX_LINE_BYTES {
            Err(malformed())
        } else {
            Ok(self.left)
        }
    }

    pub fn consume(&mut self, bytes: usize) {
        self.left -= bytes as u64;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn framing(fields: &[(&str, &str)]) -> Result<Framing, &'static str> {
        let headers: Vec<_> = fields
            .iter()
            .map(|&(name, value)| Header {
                name,
                value: value.as_bytes(),
            })
            .collect();
        Framing::of(&headers, 0)
    }

    #[test]
    fn a_length_that_could_be_read_in_two_ways_is_refused() {
        let (length, coding) = ("Content-Length", "Transfer-Encoding");
        for fields in [
            &[(length, "3"), (coding, "chunked")][..],
            &[(length, "3"), (length, "3")],
            &[(length, "+3")],
            &[(length, "3, 3")],
            &[(length, "99999999999999999999")],
            &[(coding, "gzip, chunked")],
            &[(coding, "identity")],
        ] {
            assert!(framing(fields).is_err(), "{fields:?}");
        }
    }

    #[test]
    fn a_chunked_body_ends_at_the_same_byte_however_it_arrives() {
        let body = b"3;x=y\r\nabc\r\n10\r\n0\r\n\r\n56789abcdef\r\n0\r\nTrailer: 1\r\n\r\n";
        let stream = [&body[..], b"GET /next"].concat();
        for step in 1..stream.len() {
            let (mut framing, mut read, mut arrived) =
                (framing(&[("transfer-encoding", "Chunked")]).unwrap(), 0, 0);
            while !framing.is_done() {
                let length = (framing.allowance(&stream[read..arrived]).unwrap() as usize)
                    .min(arrived - read);
                framing.consume(length);
                (read, arrived) = (read + length, (arrived + step).min(stream.len()));
            }
            assert_eq!(read, body.len());
        }
    }

    #[test]
    fn a_malformed_chunk_is_an_error() {
        for line in [
            "\r\n",
            "x\r\n",
            "1;a\nb\r\n",
            "ffffffffffffffff\r\n",
            &format!("1;{}", "a".repeat(5000)),
        ] {
            let mut framing = framing(&[("transfer-encoding", "chunked")]).unwrap();
            assert!(framing.allowance(line.as_bytes()).is_err(), "{line:?}");
        }
    }
}
