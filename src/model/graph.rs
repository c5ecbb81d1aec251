//! The links and assets of every public document that was read, by id.

use std::hash::BuildHasher;
use std::sync::{Arc, Weak};

use foldhash::HashSet;
use foldhash::quality::FixedState;
use hashlink::LinkedHashMap;

use super::link_kind::{self, LinkKinds};
use super::pool::{Directory, Pool, UrlId};
use crate::links::{Anchor, Links};

const MAX_DOCUMENTS: usize = 100_000;
const MAX_LINKS: usize = 2_000_000;
const MAX_LINKS_PER_PAGE: usize = 1024;
const MAX_ASSETS_PER_PAGE: usize = 256;
/// When the graph is full, the lowest-ranked of this many least recently read documents is evicted.
const EVICTION_SAMPLE: usize = 8;

#[derive(Clone, Debug)]
pub struct Link {
    pub url: UrlId,
    pub directory: Directory,
    /// How many times the page shows it.
    pub count: u16,
    pub kinds: LinkKinds,
}

#[derive(Clone, Copy, Debug)]
pub struct Embed {
    pub url: UrlId,
    pub optional: bool,
}

pub struct Document {
    pub directory: Directory,
    /// Shared, so that ranking can take them to another thread without a copy.
    pub links: Arc<[Link]>,
    pub assets: Box<[Embed]>,
    pub forbidden: Box<[UrlId]>,
    source: Weak<Links>,
    hash: u64,
    /// The pool's eviction count when the ids here were last checked. While it is unchanged, they
    /// are all still valid.
    evictions: u64,
}

impl Document {
    fn size(&self) -> usize {
        self.links.len() + self.assets.len() + self.forbidden.len()
    }

    fn is_intact(&self, pool: &Pool) -> bool {
        let links = self.links.iter().map(|link| link.url);
        let assets = self.assets.iter().map(|asset| asset.url);
        let mut ids = links.chain(assets).chain(self.forbidden.iter().copied());
        self.evictions == pool.evictions() || ids.all(|id| pool.get(id).is_some())
    }

    /// Adds this document to, or takes it from, the counts that its URLs keep.
    fn count(&self, pool: &mut Pool, change: i32) {
        for link in &*self.links {
            if let Some(url) = pool.get_mut(link.url) {
                url.linked_by = url.linked_by.saturating_add_signed(change);
            }
        }
        for asset in &self.assets {
            if let Some(url) = pool.get_mut(asset.url) {
                url.embedded_by = url.embedded_by.saturating_add_signed(change);
                if !asset.optional {
                    url.required_by = url.required_by.saturating_add_signed(change);
                }
            }
        }
        for id in &self.forbidden {
            if let Some(url) = pool.get_mut(*id) {
                url.forbidden_by = url.forbidden_by.saturating_add_signed(change);
            }
        }
    }
}

#[derive(Default)]
pub struct Graph {
    /// Least recently read first.
    documents: LinkedHashMap<UrlId, Document>,
    size: usize,
    changed: HashSet<Directory>,
}

impl Graph {
    /// Links and embeds, of all documents together.
    pub fn size(&self) -> usize {
        self.size
    }

    pub fn get(&self, page: UrlId) -> Option<&Document> {
        self.documents.get(&page)
    }

    pub fn links(&self, page: UrlId) -> &[Link] {
        self.get(page).map_or(&[], |document| &document.links)
    }

    pub fn assets(&self, page: UrlId) -> &[Embed] {
        self.get(page).map_or(&[], |document| &document.assets)
    }

    pub fn documents(&self) -> impl ExactSizeIterator<Item = (&UrlId, &Document)> {
        self.documents.iter()
    }

    /// The directories whose documents changed since the last call.
    pub fn take_changed(&mut self) -> HashSet<Directory> {
        std::mem::take(&mut self.changed)
    }

    /// Replaces what is known of the document at `url`, unless `links` is what was read before.
    pub fn read(&mut self, pool: &mut Pool, url: UrlId, links: &Arc<Links>) {
        let hash = || FixedState::default().hash_one(links);
        if let Some(known) = self.documents.to_back(&pool.page(url))
            && (known.source.as_ptr() == Arc::as_ptr(links) || known.hash == hash())
            && known.is_intact(pool)
        {
            known.source = Arc::downgrade(links);
            known.evictions = pool.evictions();
            return;
        }
        // Hashing comes first because it loads all the links' text into the CPU cache in one pass.
        let hash = hash();
        self.remove(pool, url);
        pool.set_alias(url, links.canonical.as_ref());
        let page = pool.page(url);
        self.remove(pool, page);
        let Some(own) = pool.get(url).map(|url| url.target.clone()) else {
            return;
        };
        let others = links.anchors.iter().filter(|a| a.target != own);
        let anchors: Vec<&Anchor> = others.take(MAX_LINKS_PER_PAGE).collect();
        let kinds = link_kind::classify(&own, &anchors);
        let ids = pool.intern_all(&anchors.iter().map(|a| &a.target).collect::<Vec<_>>());
        let link = |((anchor, kinds), url): ((&&Anchor, LinkKinds), UrlId)| Link {
            url,
            directory: Directory::of(anchor.target.path()),
            count: anchor.count,
            kinds,
        };
        let assets = links.assets.iter().take(MAX_ASSETS_PER_PAGE);
        let forbidden = links.anchors.iter().filter(|anchor| anchor.forbidden);
        let document = Document {
            directory: Directory::of(own.path()),
            links: anchors.iter().zip(kinds).zip(ids).map(link).collect(),
            assets: (assets.map(|asset| Embed {
                url: pool.intern(&asset.target),
                optional: asset.optional,
            }))
            .collect(),
            forbidden: forbidden.map(|a| pool.intern(&a.target)).collect(),
            // Even a weak pointer keeps the allocation, and most documents are never read again.
            source: Weak::new(),
            hash,
            evictions: pool.evictions(),
        };
        document.count(pool, 1);
        self.size += document.size();
        self.mark_changed(document.directory);
        self.documents.insert(page, document);
    }

    /// Brings the pool and the graph back inside their bounds.
    pub fn trim(&mut self, pool: &mut Pool) {
        while let Some(evicted) = pool.evict_excess() {
            self.forget(pool, evicted);
        }
        while self.size > MAX_LINKS || self.documents.len() > MAX_DOCUMENTS {
            let rank = |id: &UrlId| pool.get(*id).map_or(0.0, |url| url.rank);
            let oldest = self.documents.keys().take(EVICTION_SAMPLE).copied();
            let Some(lowest) = oldest.min_by(|a, b| rank(a).total_cmp(&rank(b))) else {
                break;
            };
            self.forget(pool, lowest);
        }
    }

    /// Drops a document that may still be on the site, so what it forbade stays forbidden.
    pub fn forget(&mut self, pool: &mut Pool, page: UrlId) {
        for id in self.remove(pool, page).iter().flat_map(|d| &d.forbidden) {
            if let Some(url) = pool.get_mut(*id) {
                url.stays_forbidden = true;
            }
        }
    }

    fn remove(&mut self, pool: &mut Pool, page: UrlId) -> Option<Document> {
        let document = self.documents.remove(&page)?;
        document.count(pool, -1);
        self.size -= document.size();
        self.mark_changed(document.directory);
        Some(document)
    }

    fn mark_changed(&mut self, directory: Directory) {
        // The set needs a limit, since nothing drains it when the predictor uses no ranks.
        if self.changed.len() < MAX_DOCUMENTS {
            self.changed.insert(directory);
        }
    }
}
