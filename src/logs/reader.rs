//! The one pass over a log's text.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, bail};
use foldhash::HashSet;
use indicatif::ProgressBar;

use super::clients::Clients;
use super::doubts::Doubts;
use super::format::{EXPECTED, Fault, Format, Line, Parser};
use super::input::{self, Input, Next};
use super::record::Entry;
use super::spool::Sorter;
use super::summary::{Summary, example};
use super::{Log, OwnHosts, Polling, SPOOL_FAILED, Units};
use crate::time::Timestamp;

#[derive(Default)]
pub struct Reader {
    sorter: Sorter,
    clients: Clients,
    units: Units,
    doubts: Doubts,
    summary: Summary,
    seen: HashSet<PathBuf>,
    /// The time given to the last line that had none.
    synthetic_time: Timestamp,
    empty: Vec<String>,
}

impl Reader {
    pub fn read(&mut self, path: &Path, progress: &ProgressBar) -> anyhow::Result<()> {
        if !self.seen.insert(path.canonicalize().unwrap_or(path.into())) {
            let note = format!("{} is named twice, and read once", path.display());
            self.summary.notes.push(note);
            return Ok(());
        }
        let (records, mut first_refusal) = (self.summary.records, None);
        input::each(path, progress, |input| {
            let (name, is_in_archive) = (input.name.clone(), input.is_in_archive);
            let (unreadable, examples) = (self.summary.unreadable, self.summary.examples.len());
            let Some(fault) = self.read_file(input)? else {
                return Ok(());
            };
            first_refusal.get_or_insert(format!(
                "{name} has no readable line; expected {EXPECTED} ({fault})"
            ));
            // An archive may hold other files beside its logs.
            if is_in_archive {
                self.summary.unreadable = unreadable;
                self.summary.examples.truncate(examples);
                self.summary
                    .notes
                    .push(format!("{name} has no readable line, and is left out"));
            }
            Ok(())
        })?;
        match first_refusal {
            Some(refusal) if self.summary.records == records => bail!(refusal),
            _ => Ok(()),
        }
    }

    /// Gives the first fault if no line could be read.
    fn read_file(&mut self, mut input: Input<'_>) -> anyhow::Result<Option<String>> {
        let (name, mut parser) = (input.name.clone(), Parser::default());
        let (mut readable, mut first_fault) = (false, None);
        loop {
            let number = input.number + 1;
            let (text, taken) = match input.next()? {
                Next::Line(text) => match parser.parse(&text) {
                    Some(parsed) => {
                        let entry = parsed.and_then(|(format, line)| self.entry(format, &line));
                        (text, entry)
                    }
                    None => continue,
                },
                Next::TooLong => ("".into(), Err(Fault::TooLong)),
                Next::Broken(error) => {
                    let note = format!("{name} is cut short or damaged at line {number} ({error})");
                    if !readable {
                        bail!(note);
                    }
                    self.summary
                        .notes
                        .push(note + "; the lines before it are used");
                    break;
                }
                Next::End => break,
            };
            readable |= taken.is_ok();
            match taken {
                Ok(Some(entry)) => {
                    self.summary.records += 1;
                    self.sorter.push(&entry).context(SPOOL_FAILED)?;
                }
                Ok(None) => self.summary.without_path += 1,
                Err(fault) => {
                    first_fault.get_or_insert_with(|| example(number, fault, &text));
                    (self.summary)
                        .add_unreadable(|| format!("{name}, {}", example(number, fault, &text)));
                }
            }
        }
        match first_fault {
            _ if readable => {}
            Some(fault) => return Ok(Some(fault)),
            // A log that was just rotated is empty.
            None => self.empty.push(name),
        }
        self.sorter.end_file().context(SPOOL_FAILED)?;
        Ok(None)
    }

    pub fn finish(mut self) -> anyhow::Result<Log> {
        if self.summary.formats.is_empty() {
            let names = self.empty.join(", ");
            bail!("no requests in {names}; expected {EXPECTED}");
        }
        let (by_forwarded_for, warning) = self.clients.verdict();
        let notes = &mut self.summary.notes;
        for name in &self.empty {
            notes.push(format!("{name} has no requests"));
        }
        notes.extend(warning);
        notes.extend(self.units.doubt());
        notes.extend(self.doubts.notes());
        if self.summary.formats.contains(&Format::Referrer) {
            notes.push(
                "a referrer log has no times, so its lines are taken to be a second apart".into(),
            );
        }
        Ok(Log {
            spool: self.sorter.finish(),
            own_hosts: OwnHosts::default(),
            by_forwarded_for,
            units: self.units,
            pollers: Polling::default(),
            summary: self.summary,
        })
    }

    fn entry(&mut self, format: Format, line: &Line) -> Result<Option<Entry>, Fault> {
        let at = line.at.unwrap_or_else(|| {
            self.synthetic_time = self.synthetic_time + Duration::from_secs(1);
            self.synthetic_time
        });
        let entry = Entry::new(line, at)?;
        self.summary.formats.insert(format);
        if entry.is_some() {
            self.clients.note(line);
            self.units.note(line);
            self.doubts.note(&line.doubts);
        }
        Ok(entry)
    }
}
