//! The lines of a file or of standard input, whatever their compression and encoding.

use std::borrow::Cow;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Cursor, Read};
use std::path::Path;

use anyhow::{Context, bail};
use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::read::MultiGzDecoder;
use indicatif::ProgressBar;
use percent_encoding::percent_encode_byte;

/// Room for a URL, a referrer and a user agent of 8 KiB each, escaped.
pub const MAX_LINE_BYTES: usize = 64 << 10;
const GZIP: &[u8] = b"\x1f\x8b";
const OTHER_COMPRESSORS: [(&[u8], &str); 4] = [
    (b"BZh", "bzcat"),
    (b"\xfd7zXZ", "xzcat"),
    (b"\x28\xb5\x2f\xfd", "zstdcat"),
    (b"PK\x03\x04", "unzip -p"),
];

pub enum Next<'a> {
    /// Without its line ending. Bytes that are not UTF-8 are percent-encoded.
    Line(Cow<'a, str>),
    TooLong,
    /// Compressed data that is cut short or damaged. Nothing follows.
    Broken(io::Error),
    End,
}

pub struct Input {
    pub name: String,
    /// The number of the line last returned.
    pub number: u64,
    source: BufReader<Box<dyn Read>>,
    compressed: bool,
    line: Vec<u8>,
    ending: u8,
}

/// `None` for a pipe.
pub fn size(path: &Path) -> Option<u64> {
    let metadata = path.metadata().ok().filter(|_| !is_stdin(path))?;
    metadata.is_file().then_some(metadata.len())
}

fn is_stdin(path: &Path) -> bool {
    path == Path::new("-")
}

impl Input {
    pub fn open(path: &Path, progress: &ProgressBar) -> anyhow::Result<Self> {
        let (name, raw): (_, Box<dyn Read>) = if is_stdin(path) {
            ("standard input".into(), Box::new(io::stdin()))
        } else {
            let name = path.display().to_string();
            let file = File::open(path).with_context(|| format!("cannot read {name}"))?;
            (name, Box::new(file))
        };
        let mut raw = progress.wrap_read(raw);
        let mut magic = Vec::new();
        let peeked = raw.by_ref().take(8).read_to_end(&mut magic);
        peeked.with_context(|| format!("cannot read {name}"))?;
        if let Some((_, tool)) = OTHER_COMPRESSORS.iter().find(|(m, _)| magic.starts_with(m)) {
            bail!("{name} is compressed, but not with gzip; pipe it through `{tool}` and name `-`");
        }
        let compressed = magic.starts_with(GZIP);
        let mut bytes: Box<dyn Read> = Box::new(Cursor::new(magic).chain(raw));
        if compressed {
            bytes = Box::new(MultiGzDecoder::new(bytes));
        }
        // Only UTF-16 with a byte-order mark is transcoded.
        let text = DecodeReaderBytesBuilder::new()
            .utf8_passthru(true)
            .build(bytes);
        Ok(Self {
            name,
            number: 0,
            source: BufReader::with_capacity(MAX_LINE_BYTES, Box::new(text)),
            compressed,
            line: Vec::new(),
            ending: b'\n',
        })
    }

    pub fn next(&mut self) -> anyhow::Result<Next<'_>> {
        match self.fill() {
            Ok(0) => Ok(Next::End),
            Ok(length) => {
                self.number += 1;
                Ok(if length > MAX_LINE_BYTES {
                    Next::TooLong
                } else {
                    Next::Line(decoded(&self.line))
                })
            }
            Err(error) if self.compressed && error.raw_os_error().is_none() => {
                Ok(Next::Broken(error))
            }
            Err(error) => Err(error).with_context(|| format!("cannot read {}", self.name)),
        }
    }

    /// Passes over the rest of a line that is too long, without keeping it.
    fn fill(&mut self) -> io::Result<usize> {
        self.line.clear();
        let mut limited = self.source.by_ref().take(MAX_LINE_BYTES as u64 + 1);
        let length = limited.read_until(self.ending, &mut self.line)?;
        // A first line with a carriage return but no line feed means that lines end in `\r`.
        if self.number == 0
            && self.ending == b'\n'
            && !self.line.ends_with(b"\n")
            && self.line.trim_ascii_end().contains(&b'\r')
        {
            let rest = std::mem::replace(&mut self.source, BufReader::new(Box::new(io::empty())));
            let whole = Cursor::new(std::mem::take(&mut self.line)).chain(rest);
            self.source = BufReader::new(Box::new(whole));
            self.ending = b'\r';
            return self.fill();
        }
        if length > MAX_LINE_BYTES && !self.line.ends_with(&[self.ending]) {
            self.source.skip_until(self.ending)?;
        }
        Ok(length)
    }
}

fn decoded(line: &[u8]) -> Cow<'_, str> {
    // Joined files have BOMs in the middle, and logrotate's `copytruncate` leaves zeros.
    let zeros = line.iter().take_while(|&&byte| byte == 0).count();
    let line = &line[zeros..];
    let line = line.strip_prefix(b"\xef\xbb\xbf").unwrap_or(line);
    let line = line.trim_ascii();
    str::from_utf8(line).map(Cow::from).unwrap_or_else(|_| {
        let parts = line.utf8_chunks().flat_map(|chunk| {
            let escapes = chunk.invalid().iter().map(|&b| percent_encode_byte(b));
            [chunk.valid()].into_iter().chain(escapes)
        });
        parts.collect()
    })
}
