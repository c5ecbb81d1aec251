//! A model's contents, independent of its layout in memory and without any visitor.
//!
//! A snapshot has no timestamps. Its counts are merged as if they were current, so they do not
//! decay while they are on disk.

pub use super::demand::Counts;
pub use super::filtered::Filtered;
use crate::target::Target;

/// A position in [`Snapshot::urls`]. An index that is out of range is skipped.
pub type Index = u32;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Snapshot {
    /// Least recently used first, as are the documents and each table's rows.
    pub urls: Vec<SavedUrl>,
    pub documents: Vec<SavedDocument>,
    pub tables: Vec<(String, Vec<Row>)>,
    pub link_weights: LinkWeights,
}

/// What `blend` has learned about the kinds of link.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct LinkWeights {
    pub trust: f32,
    pub kinds: Vec<SavedKind>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct SavedKind {
    pub slot: u32,
    pub credit: f32,
    pub chances: f32,
}

#[derive(Clone, Debug, PartialEq)]
pub struct SavedUrl {
    pub target: Target,
    pub three_visitors: bool,
    /// A public page links to it, though that page may not be among the snapshot's documents.
    pub linked: bool,
    /// A page forbids prefetching it, though that page may not be among the snapshot's documents.
    pub forbidden: bool,
    /// It is in the site's sitemap. This is not stored, since sitemaps are read again.
    pub listed: bool,
    pub requests: f32,
    pub demand: Counts,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct SavedDocument {
    pub url: Index,
    pub links: Vec<Index>,
    pub forbidden: Vec<Index>,
    pub assets: Vec<Index>,
    pub optional_assets: Vec<Index>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Row {
    pub context: Vec<Index>,
    pub seen: f32,
    pub followers: Vec<(Index, f32)>,
}

/// How to combine a count that both models have.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Merge {
    /// Adds the counts, for models that saw different requests.
    Sum,
    /// Takes the larger count, for models that may have seen the same requests. Merging the same
    /// snapshot again changes nothing.
    Larger,
}

impl Merge {
    pub(super) fn of(self, ours: f32, theirs: f32) -> f32 {
        match self {
            Self::Sum => ours + theirs,
            Self::Larger => ours.max(theirs),
        }
    }
}

/// What a snapshot holds, made an item at a time. A running model is saved this way, without a copy of it.
pub trait Contents {
    fn urls(&self) -> impl Iterator<Item = SavedUrl>;
    fn documents(&self) -> impl Iterator<Item = SavedDocument>;
    fn tables(&self) -> impl Iterator<Item = (&str, impl Iterator<Item = Row>)>;
    fn link_weights(&self) -> LinkWeights;

    fn to_snapshot(&self) -> Snapshot {
        Snapshot {
            urls: self.urls().collect(),
            documents: self.documents().collect(),
            tables: self
                .tables()
                .map(|(name, rows)| (name.into(), rows.collect()))
                .collect(),
            link_weights: self.link_weights(),
        }
    }
}

impl Contents for Snapshot {
    fn urls(&self) -> impl Iterator<Item = SavedUrl> {
        self.urls.iter().cloned()
    }

    fn documents(&self) -> impl Iterator<Item = SavedDocument> {
        self.documents.iter().cloned()
    }

    fn tables(&self) -> impl Iterator<Item = (&str, impl Iterator<Item = Row>)> {
        self.tables
            .iter()
            .map(|(name, rows)| (&**name, rows.iter().cloned()))
    }

    fn link_weights(&self) -> LinkWeights {
        self.link_weights.clone()
    }
}
