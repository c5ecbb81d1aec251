//! The operator's own pages for the errors that Foresail makes.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use bytes::Bytes;
use http::StatusCode;
use schemars::JsonSchema;
use serde::Deserialize;

use super::Error;
use super::load::{LARGEST_FILE, read_text};
use super::validate::require;

/// Files by status, such as `503`, or by class: `4xx` and `5xx`.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(transparent)]
pub struct ErrorPages(BTreeMap<String, ErrorPage>);

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(from = "PathBuf")]
#[schemars(with = "PathBuf")]
pub struct ErrorPage {
    file: PathBuf,
    pub body: Bytes,
}

impl From<PathBuf> for ErrorPage {
    fn from(file: PathBuf) -> Self {
        Self {
            file,
            body: Bytes::new(),
        }
    }
}

impl ErrorPage {
    pub fn content_type(&self) -> &'static str {
        match self
            .file
            .extension()
            .unwrap_or_default()
            .to_ascii_lowercase()
            .to_str()
        {
            Some("json") => "application/json",
            Some("txt") => "text/plain; charset=utf-8",
            _ => "text/html; charset=utf-8",
        }
    }
}

impl ErrorPages {
    pub fn get(&self, status: StatusCode) -> Option<&ErrorPage> {
        let class = || self.0.get(&format!("{}xx", status.as_u16() / 100));
        self.0.get(status.as_str()).or_else(class)
    }

    /// Reads the files, so that an error never has to wait for the disk. Errors name a key under `parent`.
    pub(super) fn load(&mut self, parent: &str, directory: &Path) -> Result<(), Error> {
        for (status, page) in &mut self.0 {
            let key = format!("{parent}error_pages.{status}");
            let is_status = matches!(
                status.as_bytes(),
                [b'4' | b'5', b'0'..=b'9', b'0'..=b'9'] | [b'4' | b'5', b'x', b'x']
            );
            require(
                is_status,
                &key,
                "is not an error's status; write one such as 503, or 4xx or 5xx",
            )?;
            let file = super::paths::resolve(directory, &page.file);
            let text = read_text(&file, LARGEST_FILE)
                .map_err(|error| Error::new(key, error.in_file(&file).to_string()))?;
            page.body = text.into();
        }
        Ok(())
    }
}
