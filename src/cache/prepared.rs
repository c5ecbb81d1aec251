//! Heads kept ready with an entry, so that a hit need not build one.

use std::sync::Arc;

use pingora::http::ResponseHeader;

use super::Entry;
use crate::coding::Coding;

/// This covers the codings of one protocol, and fits in an entry's assumed overhead.
const MAX_PREPARED: usize = 4;

/// All that a head depends on: the site's settings by their serial number, the coding, whether
/// hints are wanted, and whether it is for HTTP/2.
pub type HeadKind = (usize, Option<Coding>, bool, bool);

/// A head without the fields that change with time.
#[derive(Debug)]
pub struct Prepared {
    pub kind: HeadKind,
    pub form: Form,
    pub has_age: bool,
}

#[derive(Debug)]
pub enum Form {
    /// The head in HTTP/1.1, up to but not including the empty line.
    Text(Box<[u8]>),
    Fields(Box<ResponseHeader>),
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
    pub fn keep_prepared(&self, head: Prepared) -> Arc<Prepared> {
        let (head, older) = (Arc::new(head), self.heads.load());
        let heads = std::iter::once(&head).chain(older.iter().flat_map(|older| older.iter()));
        self.heads
            .store(Some(Arc::new(heads.take(MAX_PREPARED).cloned().collect())));
        head
    }
}
