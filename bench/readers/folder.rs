//! A folder of files as a site, held in memory so that the disk takes no part in the timings.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use anyhow::{Context, ensure};
use bytesize::ByteSize;
use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, utf8_percent_encode};
use rayon::prelude::*;
use walkdir::WalkDir;

use super::markup;
use foresail::bench::trial::{Content, Document};

const MAX_SIZE: ByteSize = ByteSize::gib(2);
/// What would change meaning in a URL. Parsing the URL encodes the rest.
const RESERVED: &AsciiSet = &CONTROLS.add(b'%').add(b'?').add(b'#').add(b'\\');

pub struct Folder {
    /// By decoded path, in order, so that a seed means the same walks on any file system.
    documents: BTreeMap<String, Document>,
}

impl Folder {
    pub fn read(root: &Path) -> anyhow::Result<Self> {
        ensure!(root.is_dir(), "{} is not a folder", root.display());
        let mut documents = BTreeMap::new();
        let mut size = 0;
        for entry in WalkDir::new(root).follow_links(true) {
            let entry = match entry {
                Ok(entry) if entry.file_type().is_file() => entry,
                Ok(_) => continue,
                Err(error) => {
                    eprintln!("left out: {error}");
                    continue;
                }
            };
            let file = entry.path();
            size += entry.metadata()?.len();
            ensure!(
                size <= MAX_SIZE.as_u64(),
                "{} holds more than {MAX_SIZE}",
                root.display()
            );
            let body = fs::read(file).with_context(|| format!("cannot read {}", file.display()))?;
            let document = Document {
                content_type: mime_guess::from_path(file)
                    .first_raw()
                    .unwrap_or("application/octet-stream"),
                body: body.into(),
                action: false,
            };
            documents.insert(format!("/{}", file.strip_prefix(root)?.display()), document);
        }
        ensure!(
            documents.values().any(Document::is_page),
            "{} holds no HTML file",
            root.display()
        );
        Ok(Self { documents })
    }

    /// Each page's path, as a reference that resolves to it.
    pub fn pages(&self) -> Vec<String> {
        self.documents
            .iter()
            .filter(|(_, document)| document.is_page())
            .map(|(path, _)| utf8_percent_encode(path, RESERVED).to_string())
            .collect()
    }

    pub fn without_rel(mut self) -> anyhow::Result<Self> {
        self.documents
            .par_iter_mut()
            .filter(|(_, document)| document.is_page())
            .try_for_each(|(path, page)| {
                page.body = markup::strip_rel(&page.body).context(path.clone())?.into();
                anyhow::Ok(())
            })?;
        Ok(self)
    }
}

impl Content for Folder {
    fn document(&self, target: &str) -> Option<Document> {
        let mut path = percent_decode_str(target.split('?').next()?).decode_utf8_lossy();
        if path.ends_with('/') {
            path += "index.html";
        }
        self.documents.get(&*path).cloned()
    }
}
