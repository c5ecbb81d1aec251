//! A snapshot as bytes. `docs/saved-model.md` gives the layout, which never changes: a later
//! version adds sections.

use bytes::{Buf, BufMut};
use foldhash::HashMap;

use crate::coding::crc32;
use crate::config::Site;
use crate::model::snapshot::{
    Contents, Counts, Filtered, Index, LinkWeights, Row, SavedDocument, SavedKind, SavedUrl,
    Snapshot,
};
use crate::planner::deny_list;
use crate::target::MAX_TARGET_BYTES;

pub const MAX_BYTES: usize = 256 << 20;
const MAGIC: &[u8] = b"FORESAIL";
const VERSION: u32 = 1;
const URLS: &str = "urls";
const DOCUMENTS: &str = "documents";
const DEMAND: &str = "demand";
const LINK_KINDS: &str = "link_kinds";
const COUNTS: &str = "counts/";

const THREE_VISITORS: u8 = 1;
const LINKED: u8 = 2;
const FORBIDDEN: u8 = 4;

// These exceed what a model holds, but stop a corrupt file from exhausting memory.
const MAX_SECTIONS: usize = 64;
const MAX_NAME_BYTES: usize = 64;
const MAX_URLS: usize = 1_000_000;
const MAX_DOCUMENTS: usize = 250_000;
const MAX_ROWS: usize = 1_000_000;
const MAX_LIST: usize = 65_536;
const MAX_CONTEXT: usize = 32;
const MAX_FOLLOWERS: usize = 1024;
const MAX_KINDS: usize = 1 << 17;
const MAX_COUNT: f32 = 1e12;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unreadable {
    #[error("is damaged ({0})")]
    Damaged(&'static str),
    #[error("is in format {0}, from a newer Foresail")]
    Newer(u32),
}

impl From<bytes::TryGetError> for Unreadable {
    fn from(_: bytes::TryGetError) -> Self {
        CUT_SHORT
    }
}

const CUT_SHORT: Unreadable = Unreadable::Damaged("it is cut short");

/// Sections that a later version wrote, by name.
pub type Unknown = Vec<(String, Vec<u8>)>;

/// Leaves out what may not be saved for `site`.
pub fn to_bytes(model: &impl Contents, site: &Site, unknown: &Unknown) -> Vec<u8> {
    let is_denied = deny_list(site);
    // One URL that `from_bytes` refuses would cost the whole model.
    let model = Filtered::without_private(model, |url| is_denied(url) || !is_target(url.as_str()));
    let mut out = MAGIC.to_vec();
    out.put_u32_le(VERSION);
    put_section(&mut out, URLS, |out| put_list(out, model.urls(), put_url));
    put_section(&mut out, DOCUMENTS, |out| {
        put_list(out, model.documents(), put_document)
    });
    for (name, rows) in model.tables() {
        put_section(&mut out, &format!("{COUNTS}{name}"), |out| {
            put_list(out, rows, put_row)
        });
    }
    let mut requested = model
        .urls()
        .filter(|url| url.demand != Counts::default())
        .peekable();
    if requested.peek().is_some() {
        put_section(&mut out, DEMAND, |out| put_list(out, requested, put_demand));
    }
    let LinkWeights { trust, kinds } = model.link_weights();
    if !kinds.is_empty() {
        put_section(&mut out, LINK_KINDS, |out| {
            out.put_f32_le(trust);
            put_list(out, kinds, put_kind);
        });
    }
    for (name, body) in unknown {
        put_section(&mut out, name, |out| out.put_slice(body));
    }
    out.put_u32_le(crc32(&out));
    out
}

fn put_section(out: &mut Vec<u8>, name: &str, put_body: impl FnOnce(&mut Vec<u8>)) {
    put_bytes(out, name.as_bytes());
    put_counted(out, |out| {
        let start = out.len();
        put_body(out);
        out.len() - start
    });
}

/// Writes what `put` does, behind the count that it returns.
fn put_counted(out: &mut Vec<u8>, put: impl FnOnce(&mut Vec<u8>) -> usize) {
    let place = out.len()..out.len() + size_of::<u32>();
    out.put_u32_le(0);
    let count = put(out) as u32;
    out[place].copy_from_slice(&count.to_le_bytes());
}

fn put_bytes(out: &mut Vec<u8>, bytes: &[u8]) {
    out.put_u32_le(bytes.len() as u32);
    out.put_slice(bytes);
}

fn put_list<T>(
    out: &mut Vec<u8>,
    items: impl IntoIterator<Item = T>,
    put: impl Fn(&mut Vec<u8>, &T),
) {
    put_counted(out, |out| {
        items.into_iter().inspect(|item| put(out, item)).count()
    });
}

fn put_indexes(out: &mut Vec<u8>, indexes: &[Index]) {
    put_list(out, indexes.iter().copied(), |out, index| {
        out.put_u32_le(*index)
    });
}

fn put_url(out: &mut Vec<u8>, url: &SavedUrl) {
    put_bytes(out, url.target.as_str().as_bytes());
    out.put_u8(
        u8::from(url.three_visitors) * THREE_VISITORS
            + u8::from(url.linked) * LINKED
            + u8::from(url.forbidden) * FORBIDDEN,
    );
    out.put_f32_le(url.requests.min(MAX_COUNT));
}

fn put_demand(out: &mut Vec<u8>, url: &SavedUrl) {
    put_bytes(out, url.target.as_str().as_bytes());
    (url.demand.iter()).for_each(|count| out.put_f32_le(count.min(MAX_COUNT)));
}

fn put_kind(out: &mut Vec<u8>, kind: &SavedKind) {
    out.put_u32_le(kind.slot);
    // `max` and `min` also replace a value that is not a number.
    let counts = [kind.credit, kind.chances].map(|count| count.max(0.0));
    (counts.iter()).for_each(|count| out.put_f32_le(count.min(MAX_COUNT)));
}

fn put_document(out: &mut Vec<u8>, document: &SavedDocument) {
    out.put_u32_le(document.url);
    put_indexes(out, &document.links);
    put_indexes(out, &document.forbidden);
    put_indexes(out, &document.assets);
    put_indexes(out, &document.optional_assets);
}

fn put_row(out: &mut Vec<u8>, row: &Row) {
    put_indexes(out, &row.context);
    out.put_f32_le(row.seen);
    put_list(out, row.followers.iter().copied(), |out, (index, count)| {
        out.put_u32_le(*index);
        out.put_f32_le(*count);
    });
}

/// Pass the snapshot to `Model::merge`.
pub fn from_bytes(bytes: &[u8]) -> Result<(Snapshot, Unknown), Unreadable> {
    let mut input = Input(sections(bytes)?);
    let (mut snapshot, mut unknown) = (Snapshot::default(), Unknown::new());
    let (mut names, mut rows_left) = (Vec::new(), MAX_ROWS);
    let mut demand = HashMap::default();
    while !input.0.is_empty() {
        let name = input.text(MAX_NAME_BYTES)?;
        require(!names.contains(&name), "a section comes twice")?;
        require(names.len() < MAX_SECTIONS, "it has too many sections")?;
        names.push(name);
        let mut body = Input(input.bytes(MAX_BYTES)?);
        if name == URLS {
            snapshot.urls = body.list(MAX_URLS, Input::url)?;
        } else if name == DOCUMENTS {
            snapshot.documents = body.list(MAX_DOCUMENTS, Input::document)?;
        } else if name == DEMAND {
            demand.extend(body.list(MAX_URLS, Input::demand)?);
        } else if name == LINK_KINDS {
            snapshot.link_weights.trust = body.count()?;
            snapshot.link_weights.kinds = body.list(MAX_KINDS, Input::kind)?;
        } else if let Some(table) = name.strip_prefix(COUNTS) {
            let rows = body.list(rows_left, Input::row)?;
            rows_left -= rows.len();
            snapshot.tables.push((table.into(), rows));
        } else {
            unknown.push((name.into(), std::mem::take(&mut body.0).into()));
        }
        require(body.0.is_empty(), "a section is longer than its contents")?;
    }
    for url in &mut snapshot.urls {
        url.demand = demand.remove(url.target.as_str()).unwrap_or_default();
    }
    Ok((snapshot, unknown))
}

/// Checks the header and the checksum, and returns the bytes between them.
fn sections(bytes: &[u8]) -> Result<&[u8], Unreadable> {
    let foreign = Unreadable::Damaged("it does not start as a model does");
    let mut rest = bytes.strip_prefix(MAGIC).ok_or(foreign)?;
    match rest.try_get_u32_le()? {
        version if version > VERSION => return Err(Unreadable::Newer(version)),
        version => require(version > 0, "its format is 0")?,
    }
    require(bytes.len() <= MAX_BYTES, "it is larger than any model")?;
    let (sections, checksum) = rest.split_last_chunk::<4>().ok_or(CUT_SHORT)?;
    let found = crc32(&bytes[..bytes.len() - checksum.len()]);
    require(found.to_le_bytes() == *checksum, "its checksum is wrong")?;
    Ok(sections)
}

fn require(holds: bool, otherwise: &'static str) -> Result<(), Unreadable> {
    holds.then_some(()).ok_or(Unreadable::Damaged(otherwise))
}

struct Input<'a>(&'a [u8]);

impl<'a> Input<'a> {
    fn length(&mut self, most: usize) -> Result<usize, Unreadable> {
        let length = self.0.try_get_u32_le()? as usize;
        require(length <= most, "a length is over its limit")?;
        Ok(length)
    }

    fn bytes(&mut self, most: usize) -> Result<&'a [u8], Unreadable> {
        let length = self.length(most)?;
        self.0.split_off(..length).ok_or(CUT_SHORT)
    }

    fn text(&mut self, most: usize) -> Result<&'a str, Unreadable> {
        str::from_utf8(self.bytes(most)?).map_err(|_| Unreadable::Damaged("a text is not UTF-8"))
    }

    /// Allocates as items are read, so that a corrupt length reserves no memory.
    fn list<T>(
        &mut self,
        most: usize,
        item: impl Fn(&mut Self) -> Result<T, Unreadable>,
    ) -> Result<Vec<T>, Unreadable> {
        (0..self.length(most)?).map(|_| item(self)).collect()
    }

    fn index(&mut self) -> Result<Index, Unreadable> {
        Ok(self.0.try_get_u32_le()?)
    }

    fn count(&mut self) -> Result<f32, Unreadable> {
        let count = self.0.try_get_f32_le()?;
        require(
            (0.0..=MAX_COUNT).contains(&count),
            "a count is out of range",
        )?;
        Ok(count)
    }

    fn url(&mut self) -> Result<SavedUrl, Unreadable> {
        let text = self.text(MAX_TARGET_BYTES)?;
        require(is_target(text), "a URL is not a path")?;
        let flags = self.0.try_get_u8()?;
        Ok(SavedUrl {
            target: text.into(),
            three_visitors: flags & THREE_VISITORS != 0,
            linked: flags & LINKED != 0,
            forbidden: flags & FORBIDDEN != 0,
            listed: false,
            requests: self.count()?,
            demand: Counts::default(),
        })
    }

    fn demand(&mut self) -> Result<(&'a str, Counts), Unreadable> {
        let url = self.text(MAX_TARGET_BYTES)?;
        Ok((url, [self.count()?, self.count()?, self.count()?]))
    }

    fn kind(&mut self) -> Result<SavedKind, Unreadable> {
        Ok(SavedKind {
            slot: self.0.try_get_u32_le()?,
            credit: self.count()?,
            chances: self.count()?,
        })
    }

    fn document(&mut self) -> Result<SavedDocument, Unreadable> {
        Ok(SavedDocument {
            url: self.index()?,
            links: self.list(MAX_LIST, Self::index)?,
            forbidden: self.list(MAX_LIST, Self::index)?,
            assets: self.list(MAX_LIST, Self::index)?,
            optional_assets: self.list(MAX_LIST, Self::index)?,
        })
    }

    fn row(&mut self) -> Result<Row, Unreadable> {
        Ok(Row {
            context: self.list(MAX_CONTEXT, Self::index)?,
            seen: self.count()?,
            followers: self.list(MAX_FOLLOWERS, |input| Ok((input.index()?, input.count()?)))?,
        })
    }
}

/// Whether it can stand in a request line.
fn is_target(text: &str) -> bool {
    text.starts_with('/')
        && text.len() <= MAX_TARGET_BYTES
        && text.bytes().all(|byte| byte > b' ' && byte != 0x7f)
}
