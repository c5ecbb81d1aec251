//! What is wrong or doubtful in a configuration: the place and the cure.

use std::fmt;
use std::path::{Path, PathBuf};

/// Reads `FILE:LINE: KEY: MESSAGE`, less the parts that do not apply.
#[derive(Clone, Debug)]
pub struct Error {
    pub(super) file: Option<PathBuf>,
    pub(super) line: Option<u64>,
    /// A path such as `sites[0].cache.default_ttl`; empty for the file as a whole.
    pub(super) key: String,
    pub(super) message: String,
}

impl Error {
    pub(super) fn new(key: impl Into<String>, message: impl Into<String>) -> Self {
        Self {
            file: None,
            line: None,
            key: key.into(),
            message: message.into(),
        }
    }

    pub(super) fn on_line(self, line: Option<u64>) -> Self {
        Self { line, ..self }
    }

    pub(super) fn in_file(self, file: &Path) -> Self {
        Self {
            file: Some(file.into()),
            ..self
        }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut parts = Vec::new();
        match (&self.file, self.line) {
            (Some(file), Some(line)) => parts.push(format!("{}:{line}", file.display())),
            (Some(file), None) => parts.push(file.display().to_string()),
            (None, _) => {}
        }
        if !self.key.is_empty() {
            parts.push(shortened(&self.key));
        }
        parts.push(self.message.clone());
        f.write_str(&printable(&parts.join(": ")))
    }
}

impl std::error::Error for Error {}

/// Spells out what a terminal would act on or hide: control characters, marks that reorder text,
/// and blanks other than the space.
pub fn printable(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for c in text.chars() {
        let hidden = matches!(c, '\u{200b}'..='\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{2060}'..='\u{2069}' | '\u{feff}');
        if hidden || c.is_control() || (c.is_whitespace() && c != ' ') {
            shown.extend(c.escape_default());
        } else {
            shown.push(c);
        }
    }
    shown
}

/// A value from the file, as a message repeats it.
pub(super) fn quoted(text: &str) -> String {
    if text.is_empty() {
        return "an empty value".into();
    }
    format!("`{}`", printable(&shortened(text)))
}

/// The first 100 characters.
pub fn shortened(text: &str) -> String {
    match text.char_indices().nth(100) {
        Some((end, _)) => format!("{}…", &text[..end]),
        None => text.into(),
    }
}
