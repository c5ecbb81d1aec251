//! Fuzzes the log reader.

#![expect(clippy::unwrap_used, reason = "a target fails by panicking")]

use std::io::Write;

use anyhow::ensure;
use indicatif::ProgressBar;

use super::format::{Format, Parser};
use super::input::{self, Input, Next};
use super::record::Entry;
use super::{Log, Sieve};
use crate::config::Site;
use crate::time::Timestamp;

/// A few compressed bytes can stand for a huge log, which rightly takes long to read.
const MAX_LINES: u64 = 200;

/// The input is a log's file.
pub fn logs(data: &[u8]) {
    let mut file = tempfile::NamedTempFile::new().unwrap();
    file.write_all(data).unwrap();
    let progress = ProgressBar::hidden();
    let Ok(log) = input::each(file.path(), &progress, check_lines)
        .and_then(|()| Log::open(&[file.path().into()], &progress))
    else {
        return;
    };
    let site = Site::default();
    let (sieve, mut last) = (Sieve::new(&site), Timestamp::default());
    for record in log.records() {
        let mut record = record.unwrap();
        assert!(
            std::mem::replace(&mut last, record.at) <= record.at,
            "the records are out of order"
        );
        sieve.sift(&mut record).ok();
        let target = record.target.as_str();
        assert!(
            target.starts_with('/') && target.bytes().all(|byte| byte.is_ascii_graphic()),
            "{target:?} cannot stand in a request"
        );
    }
}

/// A line must give the same request inside Docker's wrapper as without it.
fn check_lines(mut input: Input<'_>) -> anyhow::Result<()> {
    let request = |text: &str| {
        let (format, line) = Parser::default().parse(text)?.ok()?;
        let entry = Entry::new(&line, line.at?).ok()?;
        (format != Format::Json).then(|| postcard::to_allocvec(&entry).unwrap())
    };
    loop {
        ensure!(input.number < MAX_LINES);
        match input.next()? {
            Next::Line(text) => {
                if let Some(plain) = request(&text) {
                    let wrapped = serde_json::json!({ "log": text }).to_string();
                    assert!(
                        request(&wrapped) == Some(plain),
                        "a wrapper changes {text:?}"
                    );
                }
            }
            Next::TooLong => {}
            Next::Broken(_) | Next::End => return Ok(()),
        }
    }
}
