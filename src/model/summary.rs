//! Summarises each cluster for the status page: its busiest public pages and their links.

use std::collections::HashMap;
use std::time::Duration;

use serde::Serialize;

use super::predictor::{PAGES, REQUESTS};
use super::{Model, Url, UrlId, Visitors};
use crate::target::Target;
use crate::time::Timestamp;

const MAX_CLUSTERS: usize = 8;
const MAX_PAGES: usize = 40;
const MAX_PATHS: usize = 8;
/// After a summary, ranks are kept up to date for this long, even if the predictor uses none.
const RANKED_FOR: Duration = Duration::from_secs(60);

#[derive(Serialize)]
pub struct ClusterSummary {
    name: String,
    /// The number of URLs in the cluster, including those that are not shown.
    urls: usize,
    pages: Vec<Page>,
    /// Each link's source and destination, as indexes into `pages`, and its clicks.
    links: Vec<(usize, usize, u32)>,
    /// The most travelled first. They may lead to pages that are not shown.
    paths: Vec<Path>,
}

#[derive(Serialize)]
struct Page {
    url: String,
    rank: f32,
    views: u32,
}

#[derive(Serialize)]
struct Path {
    from: String,
    to: String,
    clicks: u32,
}

/// A URL that may be one visitor's secret is never shown.
fn is_public_page(url: &Url) -> bool {
    let linked = url.linked_by > 0 && url.target.query().is_none();
    url.embedded_by == 0 && !url.is_forbidden() && (linked || url.visitors == Visitors::Three)
}

impl Model {
    /// The largest clusters first. It costs one pass over the documents.
    pub fn cluster_summaries(
        &mut self,
        now: Timestamp,
        is_denied: impl Fn(&Target) -> bool,
    ) -> Vec<ClusterSummary> {
        self.ranked_until = now + RANKED_FOR;
        let (pool, graph, map) = (&self.pool, &self.graph, self.pool.clusters());
        let mut tables = self.predictor.iter_mut().flat_map(|p| p.tables());
        let table = tables.find(|(name, _)| [PAGES, REQUESTS].contains(name));
        let public = |id: UrlId| pool.get(id).filter(|url| is_public_page(url));
        let mut members: HashMap<&str, Vec<(f32, UrlId, &Url)>> = HashMap::new();
        for (&id, _) in graph.documents() {
            let Some(url) = public(id) else { continue };
            let weight = url.requests.at(now) + url.rank;
            let cluster = map.cluster_of(url.target.path());
            members.entry(cluster).or_default().push((weight, id, url));
        }
        let mut members: Vec<_> = members.into_iter().collect();
        members.sort_by_key(|(name, pages)| (std::cmp::Reverse(pages.len()), *name));
        members.truncate(MAX_CLUSTERS);
        let summary = |(name, mut pages): (&str, Vec<(f32, UrlId, &Url)>)| {
            if pages.len() > MAX_PAGES {
                pages.select_nth_unstable_by(MAX_PAGES, |a, b| b.0.total_cmp(&a.0));
                pages.truncate(MAX_PAGES);
            }
            pages.retain(|(.., url)| !is_denied(&url.target));
            pages.sort_by(|a, b| b.0.total_cmp(&a.0));
            let place = |id| pages.iter().position(|(_, page, _)| *page == pool.page(id));
            let (mut links, mut paths) = (Vec::new(), Vec::new());
            for (from, (_, id, url)) in pages.iter().enumerate() {
                let mut clicks = [None; MAX_PAGES];
                for to in graph.links(*id).iter().filter_map(|link| place(link.url)) {
                    clicks[to] = Some(0);
                }
                let followers = table.as_ref().and_then(|(_, table)| table.get(&[*id]));
                for &(next, count) in followers.map_or(&[][..], |row| row.counts()) {
                    let count = count.round() as u32;
                    if let Some(to) = place(next) {
                        *clicks[to].get_or_insert(0) += count;
                    }
                    paths.extend(
                        public(pool.page(next)).map(|next| (count, &url.target, &next.target)),
                    );
                }
                let linked = clicks.into_iter().enumerate().filter(|(to, _)| *to != from);
                links.extend(linked.filter_map(|(to, clicks)| Some((from, to, clicks?))));
            }
            paths.sort_by_key(|(clicks, ..)| std::cmp::Reverse(*clicks));
            let paths = paths
                .into_iter()
                .filter(|(clicks, _, to)| *clicks > 0 && !is_denied(to));
            let path = |(clicks, from, to): (u32, &Target, &Target)| Path {
                from: from.to_string(),
                to: to.to_string(),
                clicks,
            };
            let page = |(.., url): &(f32, UrlId, &Url)| Page {
                url: url.target.to_string(),
                rank: url.rank,
                views: url.requests.at(now).round() as u32,
            };
            ClusterSummary {
                name: name.into(),
                urls: map.size_of(name),
                pages: pages.iter().map(page).collect(),
                links,
                paths: paths.take(MAX_PATHS).map(path).collect(),
            }
        };
        members.into_iter().map(summary).collect()
    }
}
