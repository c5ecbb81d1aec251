//! HTTP/1.1 on a connection, as the origin and the client both read it.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::TcpStream;

use super::PATIENCE;

/// The header lines of a message, in order.
#[derive(Clone, Debug, Default)]
pub struct Headers(pub Vec<(String, String)>);

impl Headers {
    /// Every line of that name, in order.
    pub fn all(&self, name: &str) -> Vec<&str> {
        let lines = self.0.iter().filter(|(n, _)| n.eq_ignore_ascii_case(name));
        lines.map(|(_, value)| value.as_str()).collect()
    }

    /// The lines of that name joined with commas; empty if there is none.
    pub fn get(&self, name: &str) -> String {
        self.all(name).join(", ")
    }

    pub fn add(&mut self, name: &str, value: &str) {
        self.0.push((name.into(), value.into()));
    }

    pub fn remove(&mut self, name: &str) {
        self.0.retain(|(n, _)| !n.eq_ignore_ascii_case(name));
    }

    pub fn set(&mut self, name: &str, value: &str) {
        self.remove(name);
        self.add(name, value);
    }

    /// A whole head: `first_line`, these headers and the empty line.
    pub fn head(&self, first_line: &str) -> Vec<u8> {
        let lines: String = self
            .0
            .iter()
            .map(|(n, v)| format!("{n}: {v}\r\n"))
            .collect();
        format!("{first_line}\r\n{lines}\r\n").into_bytes()
    }

    pub fn parsed(headers: &[httparse::Header]) -> Self {
        let line = |h: &httparse::Header| (h.name.into(), String::from_utf8_lossy(h.value).into());
        Self(headers.iter().map(line).collect())
    }

    /// How the body is framed, if these headers say.
    pub fn framing(&self) -> Option<Framing> {
        if self.get("transfer-encoding").contains("chunked") {
            return Some(Framing::Chunked);
        }
        self.get("content-length").parse().ok().map(Framing::Length)
    }
}

/// What is left of a body.
#[derive(Clone, Copy)]
pub enum Framing {
    Length(usize),
    Chunked,
    UntilClose,
}

/// `bytes` as one chunk; no bytes make the last chunk.
pub fn chunk(bytes: &[u8]) -> Vec<u8> {
    [format!("{:x}\r\n", bytes.len()).as_bytes(), bytes, b"\r\n"].concat()
}

pub struct Connection(BufReader<TcpStream>);

impl Connection {
    pub fn new(stream: TcpStream) -> io::Result<Self> {
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(PATIENCE))?;
        stream.set_write_timeout(Some(PATIENCE))?;
        Ok(Self(BufReader::new(stream)))
    }

    pub fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.0.get_mut().write_all(bytes)
    }

    /// The bytes up to and including the next empty line.
    pub fn read_head(&mut self) -> io::Result<Vec<u8>> {
        let mut head = Vec::new();
        while !head.ends_with(b"\r\n\r\n") {
            head.extend(self.read_line()?);
        }
        Ok(head)
    }

    /// The method, target and headers of the next request.
    pub fn read_request(&mut self) -> io::Result<(String, String, Headers)> {
        let head = self.read_head()?;
        let mut lines = [httparse::EMPTY_HEADER; 128];
        let mut parsed = httparse::Request::new(&mut lines);
        parsed.parse(&head).map_err(io::Error::other)?;
        let (method, target) = (parsed.method.unwrap(), parsed.path.unwrap());
        Ok((
            method.into(),
            target.into(),
            Headers::parsed(parsed.headers),
        ))
    }

    /// The status, headers and framing of the next response that is not an interim one.
    pub fn read_response(&mut self, head_only: bool) -> io::Result<(u16, Headers, Framing)> {
        loop {
            let head = self.read_head()?;
            let mut lines = [httparse::EMPTY_HEADER; 128];
            let mut parsed = httparse::Response::new(&mut lines);
            parsed.parse(&head).map_err(io::Error::other)?;
            let (status, headers) = (parsed.code.unwrap(), Headers::parsed(parsed.headers));
            let framing = match status {
                101 => Framing::UntilClose,
                100..200 => continue,
                _ if head_only || matches!(status, 204 | 304) => Framing::Length(0),
                _ => headers.framing().unwrap_or(Framing::UntilClose),
            };
            return Ok((status, headers, framing));
        }
    }

    /// The next piece of a body, as soon as it arrives. Empty at the end, and an error if the
    /// body is cut short.
    pub fn read_body(&mut self, framing: &mut Framing) -> io::Result<Vec<u8>> {
        match framing {
            Framing::Length(0) => Ok(Vec::new()),
            Framing::Length(left) => {
                let piece = self.read_some(*left)?;
                *left -= piece.len();
                if piece.is_empty() {
                    return Err(io::ErrorKind::UnexpectedEof.into());
                }
                Ok(piece)
            }
            Framing::Chunked => {
                let Ok(httparse::Status::Complete((_, size))) =
                    httparse::parse_chunk_size(&self.read_line()?)
                else {
                    return Err(io::ErrorKind::InvalidData.into());
                };
                let mut piece = vec![0; size as usize];
                self.0.read_exact(&mut piece)?;
                while self.read_line()? != b"\r\n" {}
                if size == 0 {
                    *framing = Framing::Length(0);
                }
                Ok(piece)
            }
            Framing::UntilClose => self.read_some(usize::MAX),
        }
    }

    fn read_some(&mut self, most: usize) -> io::Result<Vec<u8>> {
        let ready = self.0.fill_buf()?;
        let piece = ready[..ready.len().min(most)].to_vec();
        self.0.consume(piece.len());
        Ok(piece)
    }

    fn read_line(&mut self) -> io::Result<Vec<u8>> {
        let mut line = Vec::new();
        match self.0.read_until(b'\n', &mut line)? {
            0 => Err(io::ErrorKind::UnexpectedEof.into()),
            _ => Ok(line),
        }
    }
}
