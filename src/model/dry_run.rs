//! What the model would predict for a page, and on what grounds, without learning anything.

use super::predictor::{ASSETS, Known, PAGES};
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
        let (pool, graph) = (&self.pool, &self.graph);
        let (page, known) = (pool.page(page), Known { now, pool, graph });
        let mut candidates = predictor.pages(&[page], known);
        candidates.extend(predictor.assets(page, known));
        let mut linked: foldhash::HashSet<_> = graph.links(page).iter().map(|l| l.url).collect();
        linked.extend(graph.assets(page).iter().map(|asset| asset.url));
        let tables = predictor.tables();
        let with_evidence = |candidate: Candidate| {
            let is_page = candidate.kind == Kind::Page;
            let name = if is_page { PAGES } else { ASSETS };
            let table = tables.iter().find(|table| table.0 == name);
            let followers = table.and_then(|(_, table)| table.get(&[page]));
            let (count, views) = followers.map_or((0.0, 0.0), |row| row.record(candidate.url));
            let evidence = Evidence {
                count,
                views,
                linked: linked.contains(&candidate.url),
            };
            (candidate, evidence)
        };
        candidates.into_iter().map(with_evidence).collect()
    }
}
