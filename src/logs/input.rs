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
use zip::ZipArchive;

use crate::config::printable;

/// Room for a URL, a referrer and a user agent of 8 KiB each, escaped.
pub const MAX_LINE_BYTES: usize = 64 << 10;
/// `zstd --long=31` looks back over 2 GiB, which is the most that the format's tools allow.
const MAX_ZSTD_WINDOW_BITS: u32 = 31;
const GZIP: &[u8] = b"\x1f\x8b";
const ZIP: &[u8] = b"PK\x03\x04";
const OTHER_COMPRESSORS: [(&[u8], &str); 2] = [(b"BZh", "bzcat"), (b"\xfd7zXZ", "xzcat")];

pub enum Next<'a> {
    /// Without its line ending. Bytes that are not UTF-8 are percent-encoded.
    Line(Cow<'a, str>),
    TooLong,
    /// Compressed data that is cut short or damaged. Nothing follows.
    Broken(io::Error),
    End,
}

pub struct Input<'a> {
    pub name: String,
    /// The number of the line last returned.
    pub number: u64,
    pub is_in_archive: bool,
    source: BufReader<Box<dyn Read + 'a>>,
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

/// Has `read` take the file, or each file in it if it is a zip archive.
pub fn each(
    path: &Path,
    progress: &ProgressBar,
    mut read: impl FnMut(Input<'_>) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    let name = if is_stdin(path) {
        "standard input".into()
    } else {
        path.display().to_string()
    };
    let failed = || format!("cannot read {name}");
    let raw: Box<dyn Read> = match is_stdin(path) {
        true => Box::new(io::stdin()),
        false => Box::new(File::open(path).with_context(failed)?),
    };
    let (magic, mut bytes) = peek(progress.wrap_read(raw)).with_context(failed)?;
    if !magic.starts_with(ZIP) {
        return read(Input::new(name.clone(), bytes, false)?);
    }
    // An archive's index is at its end, and a pipe cannot be read from there.
    let copied =
        tempfile::tempfile().and_then(|mut copy| io::copy(&mut bytes, &mut copy).map(|_| copy));
    let mut archive = ZipArchive::new(copied.with_context(failed)?).with_context(failed)?;
    for index in 0..archive.len() {
        let file = archive.by_index(index).with_context(failed)?;
        let inner = printable(&String::from_utf8_lossy(file.name_raw()));
        // macOS adds a hidden file beside each real one.
        let is_hidden = inner
            .rsplit('/')
            .next()
            .is_some_and(|name| name.starts_with('.'));
        if file.is_file() && !is_hidden {
            read(Input::new(format!("{inner} in {name}"), file, true)?)?;
        }
    }
    Ok(())
}

/// The first bytes, and all of them.
fn peek(mut source: impl Read) -> io::Result<(Vec<u8>, impl Read)> {
    let mut magic = Vec::new();
    source.by_ref().take(8).read_to_end(&mut magic)?;
    Ok((magic.clone(), Cursor::new(magic).chain(source)))
}

impl<'a> Input<'a> {
    pub fn new(name: String, raw: impl Read + 'a, is_in_archive: bool) -> anyhow::Result<Self> {
        let (magic, raw) = peek(raw).with_context(|| format!("cannot read {name}"))?;
        if let Some((_, tool)) = OTHER_COMPRESSORS.iter().find(|(m, _)| magic.starts_with(m)) {
            bail!(
                "{name} is compressed, but not with gzip, zstd or zip; pipe it through `{tool}` and name `-`"
            );
        }
        let (bytes, compressed): (Box<dyn Read + 'a>, _) = match magic[..] {
            _ if magic.starts_with(GZIP) => (Box::new(MultiGzDecoder::new(raw)), true),
            // `pzstd` begins with a frame that is to be skipped.
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
                let mut decoder = zstd::Decoder::new(raw)?;
                decoder.window_log_max(MAX_ZSTD_WINDOW_BITS)?;
                (Box::new(decoder), true)
            }
            _ => (Box::new(raw), is_in_archive),
        };
        // Only UTF-16 with a byte-order mark is transcoded.
        let text = DecodeReaderBytesBuilder::new()
            .utf8_passthru(true)
            .build(bytes);
        Ok(Self {
            name,
            number: 0,
            is_in_archive,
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

pub fn decoded(line: &[u8]) -> Cow<'_, str> {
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
