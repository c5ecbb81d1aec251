//! A model's contents, independent of its layout in memory and without any visitor.
//!
//! A snapshot has no timestamps. Its counts are merged as if they were current, so they do not
//! decay while they are on disk.

pub use super::demand::Counts;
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

impl Snapshot {
    /// Drops the URLs that may be one-time links or are denied, and every mention of them.
    pub fn without_private(self, is_denied: impl Fn(&Target) -> bool) -> Self {
        let public = self.public();
        self.keeping(|index, url| public[index] && !is_denied(&url.target))
    }

    /// Drops the URLs that `is_kept` rejects, and every mention of them.
    pub fn keeping(mut self, is_kept: impl Fn(usize, &SavedUrl) -> bool) -> Self {
        let mut kept = 0..;
        let places: Vec<Option<Index>> = (self.urls.iter().enumerate())
            .map(|(index, url)| is_kept(index, url).then(|| kept.next())?)
            .collect();
        let moved = |index: &mut Index| {
            let place = places.get(*index as usize).copied().flatten();
            place.map(|place| *index = place).is_some()
        };
        self.documents.retain_mut(|document| {
            if !moved(&mut document.url) {
                mark(&mut self.urls, &document.links, |url| url.linked = true);
                mark(&mut self.urls, &document.forbidden, |u| u.forbidden = true);
                return false;
            }
            document.links.retain_mut(moved);
            document.forbidden.retain_mut(moved);
            document.assets.retain_mut(moved);
            document.optional_assets.retain_mut(moved);
            true
        });
        for (_, rows) in &mut self.tables {
            rows.retain_mut(|row| {
                row.followers.retain_mut(|(index, _)| moved(index));
                !row.followers.is_empty() && row.context.iter_mut().all(moved)
            });
        }
        let mut places = places.iter();
        (self.urls).retain(|_| places.next().is_some_and(Option::is_some));
        self
    }

    fn public(&self) -> Vec<bool> {
        let mut linked: Vec<bool> = self.urls.iter().map(|url| url.linked).collect();
        let mut embedded = vec![false; self.urls.len()];
        for document in &self.documents {
            mark(&mut linked, &document.links, |is| *is = true);
            mark(&mut embedded, &document.assets, |is| *is = true);
            mark(&mut embedded, &document.optional_assets, |is| *is = true);
        }
        let is_public = |(url, (linked, embedded)): (&SavedUrl, (bool, bool))| {
            url.three_visitors || url.listed || embedded || (linked && url.target.query().is_none())
        };
        let evidence = linked.into_iter().zip(embedded);
        self.urls.iter().zip(evidence).map(is_public).collect()
    }
}

fn mark<T>(items: &mut [T], indexes: &[Index], change: impl Fn(&mut T)) {
    for index in indexes {
        if let Some(item) = items.get_mut(*index as usize) {
            change(item);
        }
    }
}
