//! What the model would predict for a page, and on what grounds, without learning anything.

use super::predictor::Known;
use super::{Candidate, Model};
use crate::observation::Kind;
use crate::target::Target;
use crate::time::Timestamp;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Evidence {
    /// The candidate followed the page `count` times in `views` views. Both decay with age.
    pub count: f32,
    pub views: f32,
    /// Whether the page links to it or embeds it.
    pub linked: bool,
}

impl Model {
    /// Predicts for a visit that begins at `page`. Predictors that need the visit's earlier
    /// requests return nothing.
    pub fn predict(&mut self, now: Timestamp, page: &Target) -> Vec<(Candidate, Evidence)> {
        let (Some(predictor), Some(page)) = (&mut self.predictor, self.pool.find(page)) else {
            return Vec::new();
        };
        let (page, known) = (
            self.pool.page(page),
            Known {
                now,
                pool: &self.pool,
                graph: &self.graph,
            },
        );
        let candidates = [
            predictor.pages(&[page], known),
            predictor.assets(page, known),
        ]
        .concat();
        let assets = self
            .graph
            .get(page)
            .into_iter()
            .flat_map(|document| &document.assets)
            .map(|asset| asset.url);
        let linked: foldhash::HashSet<_> = self
            .graph
            .links(page)
            .iter()
            .map(|link| link.url)
            .chain(assets)
            .collect();
        let tables = predictor.tables();
        let with_evidence = |candidate: Candidate| {
            let name = if candidate.kind == Kind::Page {
                super::predictor::PAGES
            } else {
                super::predictor::ASSETS
            };
            let followers = tables
                .iter()
                .find(|table| table.0 == name)
                .and_then(|(_, table)| table.get(&[page]));
            let (count, views) = followers
                .map(|followers| followers.record(candidate.url))
                .unwrap_or_default();
            (
                candidate,
                Evidence {
                    count,
                    views,
                    linked: linked.contains(&candidate.url),
                },
            )
        };
        candidates.into_iter().map(with_evidence).collect()
    }
}
