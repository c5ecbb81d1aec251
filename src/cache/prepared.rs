//! Heads kept ready with an entry, so that a hit need not build one.

use std::sync::Arc;

use http::response::Parts;

use super::Entry;
use crate::coding::Coding;

/// This covers browsers' hits and 304s with and without hints, and two kinds more.
const MAX_PREPARED: usize = 6;

/// All that a head depends on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct HeadKind {
    /// The serial number of the site's settings.
    pub serial: usize,
    pub coding: Option<Coding>,
    pub wants_rules: bool,
    pub is_http2: bool,
    pub is_not_modified: bool,
}

/// A head without the fields that change with time.
#[derive(Debug)]
pub struct Prepared {
    pub kind: HeadKind,
    pub form: Form,
    pub has_age: bool,
    /// It is a page's, to which `Link` hints are added as it is sent.
    pub has_links: bool,
}

#[derive(Debug)]
pub enum Form {
    /// The head in HTTP/1.1, up to but not including the empty line.
    Text(Box<[u8]>),
    Fields(Box<Parts>),
}

impl Entry {
    pub fn prepared(&self, kind: HeadKind) -> Option<Arc<Prepared>> {
        self.heads
            .load()
            .as_ref()?
            .iter()
            .find(|head| head.kind == kind)
            .cloned()
    }

    /// Keeps a head, and drops the oldest if there are too many.
    pub fn keep_prepared(&self, head: &Arc<Prepared>) {
        let older = self.heads.load();
        let heads = std::iter::once(head).chain(older.iter().flat_map(|older| older.iter()));
        self.heads
            .store(Some(Arc::new(heads.take(MAX_PREPARED).cloned().collect())));
    }
}
