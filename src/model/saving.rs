//! Converts a model to a snapshot, and merges a snapshot into a model.

use std::sync::Arc;

use foldhash::HashSet;
use slotmap::SecondaryMap;

use super::predictor::{Table, Trainer};
use super::snapshot::{
    Contents, Index, LinkWeights, Merge, Row, SavedDocument, SavedUrl, Snapshot,
};
use super::{Graph, Model, Pool, UrlId, Visitors};
use crate::config::Prefetch;
use crate::links::{Anchor, Asset, AssetKind, Links};
use crate::time::Timestamp;

/// The most tables that are kept only so that other predictors find them in the saved model.
const MAX_SPARE_TABLES: usize = 8;

/// The contents of a running model, with its counts as they stand `now`.
struct Running<'a> {
    pool: &'a Pool,
    graph: &'a Graph,
    tables: Vec<(&'a str, &'a Table)>,
    link_weights: LinkWeights,
    indexes: SecondaryMap<UrlId, Index>,
    now: Timestamp,
}

impl Running<'_> {
    fn index(&self, id: UrlId) -> Index {
        self.indexes.get(id).copied().unwrap_or(Index::MAX)
    }
}

impl Contents for Running<'_> {
    fn urls(&self) -> impl Iterator<Item = SavedUrl> {
        self.pool.iter().map(|(_, url)| SavedUrl {
            target: url.target.clone(),
            three_visitors: url.visitors == Visitors::Three,
            linked: url.counts_as_linked,
            forbidden: url.stays_forbidden,
            listed: url.listed,
            requests: url.requests.at(self.now),
            demand: url.demand.counts(self.now),
        })
    }

    fn documents(&self) -> impl Iterator<Item = SavedDocument> {
        self.graph.documents().map(|(id, document)| {
            let assets = |optional| {
                let assets = document.assets.iter().filter(|a| a.optional == optional);
                assets.map(|asset| self.index(asset.url)).collect()
            };
            SavedDocument {
                url: self.index(*id),
                links: document
                    .links
                    .iter()
                    .map(|link| self.index(link.url))
                    .collect(),
                forbidden: document
                    .forbidden
                    .iter()
                    .map(|id| self.index(*id))
                    .collect(),
                assets: assets(false),
                optional_assets: assets(true),
            }
        })
    }

    fn tables(&self) -> impl Iterator<Item = (&str, impl Iterator<Item = Row>)> {
        self.tables.iter().map(move |(name, table)| {
            let rows = table.iter().map(move |(context, followers)| {
                let (decay, counts) = (followers.decay_factor(self.now), followers.counts().iter());
                Row {
                    context: context.iter().map(|id| self.index(*id)).collect(),
                    seen: followers.seen() * decay,
                    followers: counts.map(|(id, n)| (self.index(*id), n * decay)).collect(),
                }
            });
            (*name, rows)
        })
    }

    fn link_weights(&self) -> LinkWeights {
        self.link_weights.clone()
    }
}

impl Model {
    /// A model that learns for every predictor, and predicts nothing.
    pub fn for_training(settings: &Prefetch) -> Self {
        Self {
            predictor: Some(Box::new(Trainer::new(settings))),
            ..Self::new(settings)
        }
    }

    /// All that the model holds. [`super::snapshot::Filtered`] removes private URLs.
    pub fn contents(&mut self, now: Timestamp) -> impl Contents {
        let weights = self.predictor.as_ref().and_then(|p| p.link_weights());
        let own = self
            .predictor
            .iter_mut()
            .flat_map(|p| p.tables())
            .map(|(name, table)| (name, &*table));
        let spare = self
            .spare_tables
            .iter()
            .map(|(name, table)| (name.as_str(), table));
        Running {
            link_weights: weights.unwrap_or_else(|| self.spare_weights.clone()),
            indexes: self.pool.iter().map(|(id, _)| id).zip(0..).collect(),
            tables: own.chain(spare).collect(),
            pool: &self.pool,
            graph: &self.graph,
            now,
        }
    }

    pub fn snapshot(&mut self, now: Timestamp) -> Snapshot {
        self.contents(now).to_snapshot()
    }

    /// Merges another model's snapshot. Documents that this model has already read are not
    /// replaced.
    pub fn merge(&mut self, now: Timestamp, snapshot: &Snapshot, how: Merge) {
        self.merges += 1;
        let weights = &snapshot.link_weights;
        match &mut self.predictor {
            Some(own) if own.link_weights().is_some() => own.merge_link_weights(weights),
            _ if weights.kinds.is_empty() => {}
            _ => self.spare_weights.clone_from(weights),
        }
        let mut ids = Vec::with_capacity(snapshot.urls.len());
        for saved in &snapshot.urls {
            let id = self.pool.intern(&saved.target);
            ids.push(id);
            if let Some(url) = self.pool.get_mut(id) {
                url.counts_as_linked |= saved.linked;
                url.stays_forbidden |= saved.forbidden;
                url.requests.merge(now, saved.requests, how);
                url.demand.merge(now, saved.demand, how);
                if saved.three_visitors {
                    url.visitors = Visitors::Three;
                }
            }
        }
        let id = |index: &Index| ids.get(*index as usize).copied();
        for (name, rows) in &snapshot.tables {
            let Some(table) = self.table(name) else {
                continue;
            };
            for row in rows {
                if let Some(context) = row.context.iter().map(id).collect::<Option<Vec<_>>>() {
                    let counts = row.followers.iter().filter_map(|(i, n)| Some((id(i)?, *n)));
                    table.update(&context, now, |f| f.merge(row.seen, counts, how));
                }
            }
        }
        for document in &snapshot.documents {
            let unread = id(&document.url).map(|url| self.pool.page(url));
            if let Some(url) = unread.filter(|url| self.graph.get(*url).is_none()) {
                let links = Arc::new(links(document, &snapshot.urls));
                self.graph.read(&mut self.pool, url, &links);
                self.graph.trim(&mut self.pool);
            }
        }
        self.graph.trim(&mut self.pool);
    }

    fn tables(&mut self) -> impl Iterator<Item = (&str, &mut Table)> {
        let own = self.predictor.iter_mut().flat_map(|p| p.tables());
        let spare = self.spare_tables.iter_mut();
        (own.map(|(name, table)| (name as &str, table)))
            .chain(spare.map(|(name, table)| (name.as_str(), table)))
    }

    fn table(&mut self, name: &str) -> Option<&mut Table> {
        let is_new = self.tables().all(|(known, _)| known != name);
        if is_new && self.spare_tables.len() < MAX_SPARE_TABLES {
            self.spare_tables.push((name.into(), Table::new()));
        }
        let mut tables = self.tables();
        tables.find_map(|(known, table)| (known == name).then_some(table))
    }
}

/// The kinds of the links are not saved. They come back when the page is next visited, which is
/// before anything is predicted from them.
fn links(document: &SavedDocument, urls: &[SavedUrl]) -> Links {
    let target = |index: &Index| Some(urls.get(*index as usize)?.target.clone());
    let forbidden: HashSet<&Index> = document.forbidden.iter().collect();
    let anchor = |index| {
        Some(Anchor {
            forbidden: forbidden.contains(index),
            ..Anchor::new(target(index)?)
        })
    };
    let asset = |(index, optional)| {
        Some(Asset {
            target: target(index)?,
            kind: AssetKind::Image,
            optional,
        })
    };
    let mut listed = HashSet::default();
    let anchors = document.links.iter().chain(&document.forbidden);
    let required = document.assets.iter().map(|index| (index, false));
    let optional = document.optional_assets.iter().map(|index| (index, true));
    Links {
        anchors: (anchors.filter(|index| listed.insert(**index)))
            .filter_map(anchor)
            .collect(),
        assets: required.chain(optional).filter_map(asset).collect(),
        ..Links::default()
    }
}
