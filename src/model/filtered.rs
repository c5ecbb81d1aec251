//! A model's contents without some of its URLs, and without any mention of those.

use super::snapshot::{Contents, Index, LinkWeights, Row, SavedDocument, SavedUrl};
use crate::target::Target;

pub struct Filtered<'a, C> {
    all: &'a C,
    /// By each URL's index in `all`.
    fates: Vec<Fate>,
}

#[derive(Clone, Copy, Default)]
struct Fate {
    /// Its new index, if it is kept.
    place: Option<Index>,
    /// What the documents that are left out say of it.
    linked: bool,
    forbidden: bool,
}

impl<'a, C: Contents> Filtered<'a, C> {
    /// Leaves out the URLs that may be one-time links or are denied.
    pub fn without_private(all: &'a C, is_denied: impl Fn(&Target) -> bool) -> Self {
        let mut linked: Vec<bool> = all.urls().map(|url| url.linked).collect();
        let mut embedded = vec![false; linked.len()];
        for document in all.documents() {
            mark(&mut linked, &document.links, |is| *is = true);
            mark(&mut embedded, &document.assets, |is| *is = true);
            mark(&mut embedded, &document.optional_assets, |is| *is = true);
        }
        Self::keeping(all, |index, url| {
            let is_public = url.three_visitors
                || url.listed
                || embedded[index]
                || (linked[index] && url.target.query().is_none());
            is_public && !is_denied(&url.target)
        })
    }

    /// Leaves out the URLs that `is_kept` rejects.
    pub fn keeping(all: &'a C, is_kept: impl Fn(usize, &SavedUrl) -> bool) -> Self {
        let mut places = 0..;
        let fate = |(index, url)| Fate {
            place: is_kept(index, &url).then(|| places.next()).flatten(),
            ..Fate::default()
        };
        let mut filtered = Self {
            all,
            fates: all.urls().enumerate().map(fate).collect(),
        };
        for mut document in all.documents() {
            if !filtered.moves(&mut document.url) {
                mark(&mut filtered.fates, &document.links, |fate| {
                    fate.linked = true
                });
                mark(&mut filtered.fates, &document.forbidden, |fate| {
                    fate.forbidden = true
                });
            }
        }
        filtered
    }

    /// Changes an index to its new value, and returns whether it has one.
    fn moves(&self, index: &mut Index) -> bool {
        let place = self.fates.get(*index as usize).and_then(|fate| fate.place);
        place.map(|place| *index = place).is_some()
    }
}

impl<C: Contents> Contents for Filtered<'_, C> {
    fn urls(&self) -> impl Iterator<Item = SavedUrl> {
        let kept = self
            .all
            .urls()
            .zip(&self.fates)
            .filter(|(_, fate)| fate.place.is_some());
        kept.map(|(url, fate)| SavedUrl {
            linked: url.linked || fate.linked,
            forbidden: url.forbidden || fate.forbidden,
            ..url
        })
    }

    fn documents(&self) -> impl Iterator<Item = SavedDocument> {
        self.all.documents().filter_map(|mut document| {
            let SavedDocument {
                url,
                links,
                forbidden,
                assets,
                optional_assets,
            } = &mut document;
            self.moves(url).then_some(())?;
            for list in [links, forbidden, assets, optional_assets] {
                list.retain_mut(|index| self.moves(index));
            }
            Some(document)
        })
    }

    fn tables(&self) -> impl Iterator<Item = (&str, impl Iterator<Item = Row>)> {
        let kept = move |mut row: Row| {
            row.followers.retain_mut(|(index, _)| self.moves(index));
            (!row.followers.is_empty() && row.context.iter_mut().all(|index| self.moves(index)))
                .then_some(row)
        };
        self.all
            .tables()
            .map(move |(name, rows)| (name, rows.filter_map(kept)))
    }

    fn link_weights(&self) -> LinkWeights {
        self.all.link_weights()
    }
}

fn mark<T>(items: &mut [T], indexes: &[Index], change: impl Fn(&mut T)) {
    for index in indexes {
        if let Some(item) = items.get_mut(*index as usize) {
            change(item);
        }
    }
}
