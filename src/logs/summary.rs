//! What reading a log found, for the operator.

use std::collections::BTreeSet;

use super::format::{Fault, Format};
use crate::config::shortened;

const MAX_EXAMPLES: usize = 5;

#[derive(Debug, Default)]
pub struct Summary {
    /// Requests, each of which is a record.
    pub records: u64,
    /// Readable lines that ask for no path, such as `OPTIONS *`.
    pub without_path: u64,
    pub unreadable: u64,
    /// The referrers' hosts that the log shows to be the site's own.
    pub own_hosts: Vec<String>,
    pub(super) formats: BTreeSet<Format>,
    pub(super) examples: Vec<String>,
    pub(super) notes: Vec<String>,
}

impl Summary {
    pub fn formats(&self) -> Vec<String> {
        self.formats.iter().map(Format::to_string).collect()
    }

    /// The warnings quote the log, so escape them before printing.
    pub fn warnings(&self) -> Vec<String> {
        let count = match self.unreadable {
            0 => None,
            1 => Some("1 line could not be read:".into()),
            lines if lines > self.examples.len() as u64 => {
                Some(format!("{lines} lines could not be read; the first few:"))
            }
            lines => Some(format!("{lines} lines could not be read:")),
        };
        let lines = self.examples.iter().chain(&self.notes).cloned();
        count.into_iter().chain(lines).collect()
    }

    /// The same without the quoted lines, which may name visitors.
    pub fn notes(&self) -> impl Iterator<Item = String> {
        let count = (self.unreadable > 0).then(|| format!("unreadable lines: {}", self.unreadable));
        count.into_iter().chain(self.notes.iter().cloned())
    }

    pub(super) fn add_unreadable(&mut self, example: impl FnOnce() -> String) {
        self.unreadable += 1;
        if self.examples.len() < MAX_EXAMPLES {
            self.examples.push(example());
        }
    }
}

pub fn example(number: u64, fault: Fault, text: &str) -> String {
    match shortened(text) {
        excerpt if excerpt.is_empty() => format!("line {number}: {fault}"),
        excerpt => format!("line {number}: {fault}: {excerpt}"),
    }
}
