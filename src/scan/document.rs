//! Turns a document's decompressed bytes into text and hands it to the reader of its format.

use std::io::{self, Write};

use encoding_rs::{CoderResult, Decoder, Encoding};

use super::charset::{self, SNIFF_BYTES};
use super::collector::Collector;
use super::css::{self, MAX_STYLE_BYTES};
use super::html::HtmlReader;
use crate::links::Links;

/// The most decoded bytes read of a page. Few pages are larger, and the limit bounds the time that
/// a compression bomb takes from a request thread.
pub const MAX_PAGE_BYTES: usize = 4 << 20;

const TEXT_BUFFER_BYTES: usize = 16 << 10;

#[derive(Clone, Copy)]
pub enum Format {
    Html,
    Css,
}

/// Refuses writes past its limit, which stops the decoder that makes them.
#[derive(Default)]
pub struct Document {
    /// How many more bytes are read.
    remaining: usize,
    /// Buffers the first bytes until the charset is known.
    prefix: Option<Prefix>,
    /// Replaces `prefix` once the charset is known.
    body: Option<Body>,
}

struct Prefix {
    format: Format,
    declared: Option<&'static Encoding>,
    collector: Collector,
    bytes: Vec<u8>,
}

struct Body {
    decoder: Decoder,
    text: String,
    reader: Reader,
}

enum Reader {
    Html(Box<HtmlReader>),
    /// The CSS parser needs the whole text at once.
    Css(String, Box<Collector>),
}

impl Document {
    pub fn new(format: Format, declared: Option<&'static Encoding>, collector: Collector) -> Self {
        Self {
            remaining: match format {
                Format::Html => MAX_PAGE_BYTES,
                Format::Css => MAX_STYLE_BYTES,
            },
            prefix: Some(Prefix {
                format,
                declared,
                collector,
                bytes: Vec::new(),
            }),
            body: None,
        }
    }

    pub fn finish(self) -> Links {
        let body = self.prefix.map(Prefix::into_body).or(self.body);
        match body.map(|body| body.reader) {
            Some(Reader::Html(reader)) => reader.finish(),
            Some(Reader::Css(text, mut collector)) => {
                css::read(&text, &mut collector);
                collector.finish()
            }
            None => Links::default(),
        }
    }
}

impl Write for Document {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.remaining == 0 {
            return Err(io::ErrorKind::FileTooLarge.into());
        }
        let mut taken = bytes.len().min(self.remaining);
        if let Some(prefix) = &mut self.prefix {
            taken = taken.min(SNIFF_BYTES - prefix.bytes.len());
            prefix.bytes.extend_from_slice(&bytes[..taken]);
            let full = self.prefix.take_if(|o| o.bytes.len() == SNIFF_BYTES);
            self.body = full.map(Prefix::into_body);
        } else if let Some(body) = &mut self.body {
            body.write(&bytes[..taken]);
        }
        self.remaining -= taken;
        Ok(taken)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Prefix {
    fn into_body(mut self) -> Body {
        let encoding = charset::sniff(self.format, self.declared, &self.bytes);
        self.collector.set_encoding(encoding);
        let mut body = Body {
            decoder: encoding.new_decoder_with_bom_removal(),
            text: String::with_capacity(TEXT_BUFFER_BYTES),
            reader: match self.format {
                Format::Html => Reader::Html(Box::new(HtmlReader::new(self.collector))),
                Format::Css => Reader::Css(String::new(), Box::new(self.collector)),
            },
        };
        body.write(&self.bytes);
        body
    }
}

impl Body {
    fn write(&mut self, mut bytes: &[u8]) {
        loop {
            self.text.clear();
            let (result, read, _) = self.decoder.decode_to_string(bytes, &mut self.text, false);
            match &mut self.reader {
                Reader::Html(reader) => reader.write(&self.text),
                Reader::Css(text, _) => text.push_str(&self.text),
            }
            if result == CoderResult::InputEmpty {
                return;
            }
            bytes = &bytes[read..];
        }
    }
}
