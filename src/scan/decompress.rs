//! Undoes a response's content coding, within bounds of time and memory.

use std::io::{self, Write};
use std::mem::take;

use super::document::{Document, MAX_PAGE_BYTES};
use crate::coding::{Coding, Decoder};
use crate::links::Links;

pub struct Decompressor {
    coding: Coding,
    document: Document,
    /// Made at the first byte, which tells the two forms of `deflate` apart.
    decoder: Option<Box<dyn Decoder<Document>>>,
    /// How many more encoded bytes are read; none after damage. The document's own limit is not
    /// enough, since a stream can go on for ever and decode to nothing.
    remaining: usize,
}

impl Decompressor {
    pub fn new(coding: Coding, document: Document) -> Self {
        Self {
            coding,
            document,
            decoder: None,
            remaining: MAX_PAGE_BYTES,
        }
    }

    pub fn write(&mut self, chunk: &[u8]) {
        let chunk = &chunk[..chunk.len().min(self.remaining)];
        self.remaining -= chunk.len();
        if self.decode(chunk).is_err() {
            self.remaining = 0;
        }
    }

    pub fn finish(mut self) -> Links {
        let Some(decoder) = &mut self.decoder else {
            return self.document.finish();
        };
        // This fails on damaged data or at a limit. The links found before that are kept.
        decoder.flush().ok();
        take(decoder.sink()).finish()
    }

    fn decode(&mut self, chunk: &[u8]) -> io::Result<()> {
        let Some(&first) = chunk.first() else {
            return Ok(());
        };
        let decoder = match &mut self.decoder {
            Some(decoder) => decoder,
            none => none.insert(self.coding.decoder(first, take(&mut self.document))?),
        };
        decoder.write_all(chunk)
    }
}
