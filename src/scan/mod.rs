//! Reads the links and assets of a page or stylesheet while its bytes stream past.
//!
//! Origin bytes go through `decompress`, then `document` and `charset`, to `html` and `page` or to
//! `css`, and what those find is resolved and merged by `collector`. The response itself is never
//! touched.

mod charset;
mod collector;
mod css;
mod decompress;
mod document;
mod element;
#[cfg(any(test, feature = "fuzz"))]
pub mod fuzz;
mod headers;
mod html;
mod opt_out;
mod page;
mod reach;
mod region;
#[cfg(test)]
mod tests;

use http::HeaderMap;
use parking_lot::Mutex;
use url::Url;

use crate::links::Links;
use crate::target::IgnoredParams;
use collector::Collector;
pub use collector::{MAX_ANCHORS, MAX_ASSETS};
use decompress::Decompressor;
use document::Document;

/// A site's say in how its pages are read.
#[derive(Clone, Default)]
pub struct Options {
    pub ignored: IgnoredParams,
    /// A `nofollow` for the whole page forbids nothing. One on a link still does.
    pub overrules_nofollow: bool,
}

/// Scans one response body.
pub struct Scanner {
    /// The mutex is never locked. It makes the parsers `Sync`, as a request's context must be.
    decompressor: Mutex<Decompressor>,
}

impl Scanner {
    /// `None` unless the response is HTML, XHTML or CSS in a content coding that can be decoded.
    pub fn new(url: Url, headers: &HeaderMap, options: Options) -> Option<Self> {
        let (format, charset) = headers::content_type(headers)?;
        let coding = crate::coding::Coding::of(headers)?;
        let mut collector = Collector::new(url, options.ignored);
        collector.overrules_nofollow = options.overrules_nofollow;
        headers::collect(headers, &mut collector);
        let document = Document::new(format, charset, collector);
        let decompressor = Mutex::new(Decompressor::new(coding, document));
        Some(Self { decompressor })
    }

    /// Takes origin bytes, still encoded. On damage or at a limit, scanning stops and keeps what
    /// it has found.
    pub fn write(&mut self, chunk: &[u8]) {
        self.decompressor.get_mut().write(chunk);
    }

    pub fn finish(self) -> Links {
        self.decompressor.into_inner().finish()
    }
}
