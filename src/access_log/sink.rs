//! Writes lines to a file that may fail for a while, without ever tearing one.

use std::io::{self, ErrorKind, Write};

/// About this much of what could not be written is kept for the next attempt.
const MAX_KEPT_BYTES: usize = 64 << 10;

pub struct Sink<W> {
    file: W,
    /// What the last write left. It ends with a whole line, and may begin in the middle of one.
    kept: Vec<u8>,
    has_warned: bool,
}

impl<W: Write> Sink<W> {
    pub fn new(file: W) -> Self {
        Self {
            file,
            kept: Vec::new(),
            has_warned: false,
        }
    }

    /// Takes whole lines, and returns how many had to be dropped.
    pub fn write(&mut self, lines: &[u8]) -> u64 {
        let mut all = std::mem::take(&mut self.kept);
        let mut rest = lines;
        if !all.is_empty() {
            all.extend_from_slice(lines);
            rest = &all;
        }
        let Err(error) = self.write_from(&mut rest) else {
            return 0;
        };
        if !std::mem::replace(&mut self.has_warned, true) {
            log::warn!("cannot write the access log: {error}");
        }
        let beyond = rest
            .get(MAX_KEPT_BYTES..)
            .and_then(|end| memchr::memchr(b'\n', end));
        let (kept, dropped) =
            rest.split_at(beyond.map_or(rest.len(), |end| MAX_KEPT_BYTES + end + 1));
        self.kept = kept.to_vec();
        count(dropped)
    }

    /// How many lines are being kept.
    pub fn unwritten(&self) -> u64 {
        count(&self.kept)
    }

    /// Unlike `write_all`, this tells how far it got.
    fn write_from(&mut self, rest: &mut &[u8]) -> io::Result<()> {
        while !rest.is_empty() {
            match self.file.write(rest) {
                Ok(0) => return Err(ErrorKind::WriteZero.into()),
                Ok(written) => *rest = &rest[written..],
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        self.file.flush()
    }
}

fn count(lines: &[u8]) -> u64 {
    memchr::memchr_iter(b'\n', lines).count() as u64
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_that_fills_up_tears_no_line_and_the_lost_ones_are_counted() {
        let (mut full, mut roomy) = ([0; 14], vec![0; 2 * MAX_KEPT_BYTES]);
        let mut sink = Sink::new(&mut full[..]);
        let dropped = sink.write(&b"one line.\n".repeat(10_000));
        sink.file = &mut roomy[..];
        assert_eq!((sink.write(b"last\n"), sink.unwritten()), (0, 0));
        let text = [&full[..], &roomy].concat();
        let expected = "one line.\n".repeat(10_000 - dropped as usize) + "last\n\0";
        assert!(dropped > 0 && text.starts_with(expected.as_bytes()));
    }
}
