//! A stable sort by time in bounded memory: sorted runs in a temporary file, merged on each pass.
//!
//! A run is opened only when the merge reaches its first time, so a log that is nearly in order
//! has one or two open at once.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::io::{self, BufReader, BufWriter, Read, Seek, SeekFrom, Write};
use std::ops::Range;

use parking_lot::Mutex;
use tempfile::SpooledTempFile;

use super::record::Entry;

/// The size of a run, and of a log that needs no temporary file.
const RUN_BYTES: usize = 4 << 20;
const READ_BYTES: usize = 32 << 10;

struct Run {
    bytes: Range<u64>,
    first_micros: u64,
    /// The first and last times of its file. Ties between files go to the older file, so that the
    /// order in which they are named does not matter.
    file_span: (u64, u64),
}

pub struct Sorter {
    file: SpooledTempFile,
    runs: Vec<Run>,
    /// How many of the runs are of finished files.
    settled: usize,
    last_micros: u64,
    encoded: Vec<u8>,
    index: Vec<(u64, Range<usize>)>,
    run_bytes: usize,
}

impl Default for Sorter {
    fn default() -> Self {
        Self::new(RUN_BYTES)
    }
}

impl Sorter {
    fn new(run_bytes: usize) -> Self {
        Self {
            file: SpooledTempFile::new(run_bytes),
            runs: Vec::new(),
            settled: 0,
            last_micros: 0,
            encoded: Vec::new(),
            index: Vec::new(),
            run_bytes,
        }
    }

    pub fn push(&mut self, entry: &Entry) -> io::Result<()> {
        let start = self.encoded.len();
        let encoded = postcard::to_extend(entry, std::mem::take(&mut self.encoded));
        self.encoded = encoded.map_err(io::Error::other)?;
        self.index.push((entry.micros, start..self.encoded.len()));
        self.last_micros = self.last_micros.max(entry.micros);
        if self.encoded.len() >= self.run_bytes {
            self.spill()?;
        }
        Ok(())
    }

    pub fn end_file(&mut self) -> io::Result<()> {
        self.spill()?;
        let runs = &mut self.runs[self.settled..];
        let first = runs.iter().map(|run| run.first_micros).min().unwrap_or(0);
        for run in runs {
            run.file_span = (first, self.last_micros);
        }
        (self.settled, self.last_micros) = (self.runs.len(), 0);
        Ok(())
    }

    pub fn finish(mut self) -> Spool {
        self.runs.sort_by_key(|run| run.file_span);
        Spool {
            file: Mutex::new(self.file),
            runs: self.runs,
        }
    }

    fn spill(&mut self) -> io::Result<()> {
        self.index.sort_by_key(|(micros, _)| *micros);
        let Some(&(first_micros, _)) = self.index.first() else {
            return Ok(());
        };
        let start = self.file.stream_position()?;
        let mut writer = BufWriter::with_capacity(READ_BYTES, &mut self.file);
        for (_, bytes) in self.index.drain(..) {
            writer.write_all(&(bytes.len() as u32).to_le_bytes())?;
            writer.write_all(&self.encoded[bytes])?;
        }
        let end = writer.stream_position()?;
        self.encoded.clear();
        self.runs.push(Run {
            bytes: start..end,
            first_micros,
            file_span: (0, 0),
        });
        Ok(())
    }
}

pub struct Spool {
    file: Mutex<SpooledTempFile>,
    runs: Vec<Run>,
}

impl Spool {
    pub fn merge(&self) -> Merge<'_> {
        let firsts = self.runs.iter().map(|run| run.first_micros);
        Merge {
            spool: self,
            due: firsts.zip(0..).map(Reverse).collect(),
            open: self.runs.iter().map(|_| None).collect(),
            encoded: Vec::new(),
        }
    }
}

/// A part of the file, which other passes are reading too.
struct Section<'a> {
    file: &'a Mutex<SpooledTempFile>,
    bytes: Range<u64>,
}

impl Read for Section<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let mut file = self.file.lock();
        file.seek(SeekFrom::Start(self.bytes.start))?;
        let left = self.bytes.end - self.bytes.start;
        let length = (&mut *file).take(left).read(buffer)?;
        self.bytes.start += length as u64;
        Ok(length)
    }
}

type OpenRun<'a> = Box<(Entry, BufReader<Section<'a>>)>;

pub struct Merge<'a> {
    spool: &'a Spool,
    /// Each unfinished run's next time, and its index.
    due: BinaryHeap<Reverse<(u64, usize)>>,
    open: Vec<Option<OpenRun<'a>>>,
    encoded: Vec<u8>,
}

impl<'a> Merge<'a> {
    fn take_from(&mut self, index: usize) -> io::Result<Entry> {
        let mut run = match self.open[index].take() {
            Some(run) => run,
            None => self.start(index)?,
        };
        let (head, reader) = &mut *run;
        if reader.buffer().is_empty() && reader.get_ref().bytes.is_empty() {
            return Ok(run.0);
        }
        let entry = std::mem::replace(head, self.decode(reader)?);
        self.due.push(Reverse((head.micros, index)));
        self.open[index] = Some(run);
        Ok(entry)
    }

    fn start(&mut self, index: usize) -> io::Result<OpenRun<'a>> {
        let (file, bytes) = (&self.spool.file, self.spool.runs[index].bytes.clone());
        let mut reader = BufReader::with_capacity(READ_BYTES, Section { file, bytes });
        Ok(Box::new((self.decode(&mut reader)?, reader)))
    }

    fn decode(&mut self, reader: &mut impl Read) -> io::Result<Entry> {
        let mut length = [0; 4];
        reader.read_exact(&mut length)?;
        self.encoded.resize(u32::from_le_bytes(length) as usize, 0);
        reader.read_exact(&mut self.encoded)?;
        postcard::from_bytes(&self.encoded).map_err(io::Error::other)
    }
}

impl Iterator for Merge<'_> {
    type Item = io::Result<Entry>;

    fn next(&mut self) -> Option<Self::Item> {
        let Reverse((_, index)) = self.due.pop()?;
        Some(self.take_from(index))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sorted(files: &[&[(u64, u64)]], run_bytes: usize) -> Vec<(u64, u64)> {
        let mut sorter = Sorter::new(run_bytes);
        for file in files {
            for &(micros, size) in *file {
                let entry = Entry {
                    micros,
                    size: Some(size),
                    ..Entry::default()
                };
                sorter.push(&entry).unwrap();
            }
            sorter.end_file().unwrap();
        }
        let spool = sorter.finish();
        let pair = |entry: Entry| (entry.micros, entry.size.unwrap());
        let pass = || spool.merge().map(Result::unwrap).map(pair);
        assert!(pass().eq(pass()));
        pass().collect()
    }

    #[test]
    fn spilled_runs_merge_to_what_a_stable_sort_gives() {
        let mut random = fastrand::Rng::with_seed(3);
        let file: Vec<_> = (0..5000).map(|n| (random.u64(..300), n)).collect();
        let mut expected = file.clone();
        expected.sort_by_key(|(micros, _)| *micros);
        for run_bytes in [1, 700, RUN_BYTES] {
            assert_eq!(sorted(&[&file], run_bytes), expected);
        }
    }

    #[test]
    fn a_tie_between_files_goes_to_the_older_one_in_either_order() {
        let (older, newer) = ([(1, 0), (2, 1)], [(2, 2), (3, 3)]);
        let expected = [older, newer].concat();
        assert_eq!(sorted(&[&newer, &[], &older], RUN_BYTES), expected);
        assert_eq!(sorted(&[&older, &newer], RUN_BYTES), expected);
    }
}
