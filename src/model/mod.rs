//! What is known about one site: its URLs, its links, and how visitors move through it.
//!
//! Observations and the time go in, candidates come out. There is no I/O, clock or lock here.

mod count;
mod demand;
mod dry_run;
mod filtered;
mod graph;
mod index;
mod job;
mod link_kind;
mod lru;
mod pool;
mod predictor;
mod ranking;
mod saving;
pub mod snapshot;
mod summary;
#[cfg(test)]
pub mod tests;
mod visits;

use std::sync::Arc;

pub use demand::Demand;
pub use dry_run::Evidence;
use graph::Graph;
pub use job::{Job, JobResult};
use pool::Pool;
pub use pool::{Url, UrlId, Visitors};
pub use predictor::Candidate;
use predictor::{Event, Known, Predictor, Stream, Table};
use ranking::Ranking;
pub use ranking::fleet::{Busy, Peers, Ranks};
use snapshot::LinkWeights;
pub use summary::ClusterSummary;
use visits::{Arrival, Referrer, Visits};

use crate::cluster::ClusterMap;
use crate::config::Prefetch;
use crate::links::Links;
use crate::observation::{Agent, Kind, Observation};
use crate::target::Target;
use crate::time::Timestamp;

pub struct Model {
    pool: Pool,
    graph: Graph,
    visits: Visits,
    ranking: Ranking,
    /// Ranks are kept up to date until this time, because an operator has the status page open.
    ranked_until: Timestamp,
    /// Warming orders pages by demand and rank, so both are kept even without a predictor.
    warms: bool,
    /// How many snapshots have been merged.
    merges: u64,
    predictor: Option<Box<dyn Predictor>>,
    /// Tells the URLs that may be cached although the origin forbids it. That three visitors got
    /// one of them does not show that it is no one-time link.
    pub is_forced: Box<dyn Fn(&Target) -> bool + Send>,
    /// Saved counts that only other predictors read.
    spare_tables: Vec<(String, Table)>,
    spare_weights: LinkWeights,
}

impl Model {
    pub fn new(settings: &Prefetch) -> Self {
        Self {
            pool: Pool::new(settings.pagerank.cluster_size, settings.max_urls),
            graph: Graph::default(),
            visits: Visits::default(),
            ranking: Ranking::new(settings.pagerank.damping),
            ranked_until: Timestamp::default(),
            warms: false,
            merges: 0,
            predictor: predictor::configured(settings),
            is_forced: Box::new(|_| false),
            spare_tables: Vec::new(),
            spare_weights: LinkWeights::default(),
        }
    }

    pub fn serve_warming(&mut self) {
        self.warms = true;
    }

    /// Learns from one request, and returns what its visitor may ask for next.
    pub fn observe(&mut self, seen: &Observation) -> Vec<Candidate> {
        if seen.agent != Agent::Person || seen.kind == Kind::Data {
            return Vec::new();
        }
        if seen.status >= 400 {
            if let (404 | 410, Some(gone)) = (seen.status, self.pool.find(&seen.target)) {
                self.graph.forget(&mut self.pool, gone);
            }
            return Vec::new();
        }
        let url = self.pool.intern(&seen.target);
        if is_redirect(seen.status) {
            self.redirect(url, seen.location.as_ref());
        } else {
            self.read(url, seen.copy.as_ref().and_then(|copy| copy.links.as_ref()));
        }
        if let (Some(url), Some(_)) = (self.pool.get_mut(url), &seen.copy) {
            if url.visitors != Visitors::Three && !(self.is_forced)(&seen.target) {
                url.visitors.add(seen.visitor);
            }
            url.demand.add(seen.at, seen.visitor);
        }
        let mut candidates = self.follow(url, seen);
        candidates.extend(self.stream(url, seen).unwrap_or_default());
        self.graph.trim(&mut self.pool);
        candidates
    }

    /// Records the links of a prefetched public copy, and returns its assets as candidates.
    pub fn fetched(
        &mut self,
        now: Timestamp,
        url: UrlId,
        links: Option<&Arc<Links>>,
    ) -> Vec<Candidate> {
        self.read_copy(url, links);
        let (pool, graph) = (&self.pool, &self.graph);
        let predictor = self.predictor.as_ref();
        predictor.map_or_else(Vec::new, |p| {
            p.assets(pool.page(url), Known { now, pool, graph })
        })
    }

    /// Records the links of a public copy that no visitor has asked for.
    pub fn read_copy(&mut self, url: UrlId, links: Option<&Arc<Links>>) {
        self.read(url, links);
        self.trim();
    }

    /// Evicts what is over the model's bounds.
    pub fn trim(&mut self) {
        self.graph.trim(&mut self.pool);
    }

    /// Where a page or stylesheet leads: the pages that it links to, and the assets that it needs.
    pub fn leads(&self, url: UrlId) -> impl Iterator<Item = (UrlId, Kind)> {
        let document = self.pool.page(url);
        let pages = self.graph.links(document).iter();
        let assets = self.graph.assets(document).iter();
        (pages.map(|link| (link.url, Kind::Page)))
            .chain(assets.filter(|a| !a.optional).map(|a| (a.url, Kind::Asset)))
    }

    /// Records a redirect that a prefetch received, and returns where it leads.
    pub fn redirected(&mut self, url: UrlId, location: Option<&Target>) -> Option<UrlId> {
        self.redirect(url, location);
        self.graph.trim(&mut self.pool);
        self.pool.get(url)?.redirect
    }

    pub fn job(&mut self, now: Timestamp) -> Option<Job> {
        self.visits.expire(now);
        let (pool, graph) = (&self.pool, &mut self.graph);
        let is_wanted = |p: &dyn Predictor| p.uses_ranks() || now < self.ranked_until;
        if (self.warms || self.predictor.as_deref().is_some_and(is_wanted))
            && let Some(job) = self.ranking.job(now, pool, graph)
        {
            return Some(Job::Rank(job));
        }
        let mining = self.predictor.as_mut()?.mining(Known { now, pool, graph });
        mining.map(Job::Mine)
    }

    pub fn apply(&mut self, result: JobResult) {
        if let JobResult::Ranked(result) = &result {
            self.ranking.apply(result, &mut self.pool);
        }
        match (result, &mut self.predictor) {
            (JobResult::Ranked(result), Some(predictor)) => {
                let (now, pool, graph) = (result.at, &self.pool, &self.graph);
                predictor.ranked(result, Known { now, pool, graph });
            }
            (JobResult::Mined(tree), Some(predictor)) => predictor.mined(tree),
            (_, None) => {}
        }
    }

    /// Whether the request is for a page or stylesheet. Other assets start no prefetch, since the
    /// browser is already requesting whatever comes with them.
    pub fn starts_prefetches(&self, seen: &Observation) -> bool {
        let document = |id| self.graph.get(self.pool.page(id));
        seen.kind == Kind::Page || self.find(&seen.target).and_then(document).is_some()
    }

    /// `None` once the URL has been evicted.
    pub fn url(&self, id: UrlId) -> Option<&Url> {
        self.pool.get(id)
    }

    pub fn url_mut(&mut self, id: UrlId) -> Option<&mut Url> {
        self.pool.get_mut(id)
    }

    pub fn all_urls(&self) -> impl Iterator<Item = (UrlId, &Url)> {
        self.pool.iter()
    }

    pub fn evictions(&self) -> u64 {
        self.pool.evictions()
    }

    pub fn merges(&self) -> u64 {
        self.merges
    }

    /// Adds a URL without a visit, such as one that another node of the fleet has prefetched.
    pub fn intern(&mut self, target: &Target) -> UrlId {
        self.pool.intern(target)
    }

    pub fn find(&self, target: &Target) -> Option<UrlId> {
        self.pool.find(target)
    }

    pub fn clusters(&self) -> ClusterMap {
        self.pool.clusters()
    }

    pub fn learns(&self) -> bool {
        self.predictor.is_some() || self.warms
    }

    pub fn urls(&self) -> usize {
        self.pool.len()
    }

    pub fn links(&self) -> usize {
        self.graph.size()
    }

    pub fn visits(&self) -> usize {
        self.visits.len()
    }

    fn read(&mut self, id: UrlId, links: Option<&Arc<Links>>) {
        let Some(url) = self.pool.get_mut(id) else {
            return;
        };
        if url.redirect.take().is_some() {
            self.pool.set_alias(id, None);
        }
        if let Some(links) = links {
            self.graph.read(&mut self.pool, id, links);
        }
    }

    fn redirect(&mut self, id: UrlId, location: Option<&Target>) {
        let to = location.map(|location| self.pool.intern(location));
        // A redirect from http to https names its own target, and says nothing about the page.
        let Some(from) = self.pool.get_mut(id).filter(|_| to != Some(id)) else {
            return;
        };
        from.redirect = to;
        let (linked, forbidden) = (from.linked_by > 0, from.is_forbidden());
        let same_page = self.pool.set_alias(id, location);
        if let Some(url) = same_page.and_then(|id| self.pool.get_mut(id)) {
            url.counts_as_linked |= linked;
            url.stays_forbidden |= forbidden;
        }
    }

    /// Passes the request to the predictors that use only the order of requests.
    fn stream(&mut self, url: UrlId, seen: &Observation) -> Option<Vec<Candidate>> {
        let is_content = !is_redirect(seen.status);
        let predictor = self.predictor.as_mut().filter(|_| is_content)?;
        let (now, pool, graph) = (seen.at, &self.pool, &self.graph);
        let visit = self.visits.resume(seen.visitor, now);
        let (visit, requests) = visit.request(pool.page(url))?;
        let stream = Stream {
            visit,
            requests,
            kind: seen.kind,
            size: seen.copy.as_ref().map_or(0, |copy| copy.size),
        };
        Some(predictor.request(stream, Known { now, pool, graph }))
    }

    /// Adds the request to its visit, learns any click, and predicts the next pages and assets.
    fn follow(&mut self, url: UrlId, seen: &Observation) -> Vec<Candidate> {
        let Some(predictor) = &mut self.predictor else {
            return Vec::new();
        };
        let (now, pool, graph) = (seen.at, &self.pool, &self.graph);
        let known = Known { now, pool, graph };
        let visit = self.visits.resume(seen.visitor, now);
        let document = pool.page(url);
        let referrer = match seen.referrer.as_ref().map(|target| pool.find(target)) {
            None => Referrer::Absent,
            Some(None) => Referrer::Unknown,
            Some(Some(id)) => Referrer::Known(pool.page(id)),
        };
        let mut candidates = Vec::new();
        let mut is_new_view = false;
        if seen.kind == Kind::Asset {
            let parent = match referrer {
                Referrer::Known(id) => Some(id),
                Referrer::Absent => visit.trail().last().copied(),
                Referrer::Unknown => None,
            };
            if let Some(document) = parent {
                let asset = url;
                predictor.learn(Event::Asset { document, asset }, known);
            }
            if graph.get(document).is_none() {
                return candidates;
            }
        } else {
            let arrival = visit.arrive(document, referrer);
            if arrival == Arrival::Click {
                let trail = visit.trail();
                predictor.learn(Event::Click { trail, to: url }, known);
            }
            if is_redirect(seen.status) {
                let to = seen.location.as_ref().and_then(|to| pool.find(to));
                visit.redirect(to.map(|to| pool.page(to)));
                return candidates;
            }
            visit.view(document);
            let trail = visit.trail();
            candidates = predictor.pages(trail, known);
            is_new_view = arrival != Arrival::Repeat;
            if is_new_view {
                predictor.learn(Event::View { trail }, known);
            }
        }
        candidates.extend(predictor.assets(document, known));
        predictor.learn(Event::Load { document }, known);
        if is_new_view && let Some(page) = self.pool.get_mut(document) {
            page.requests.add(now);
        }
        candidates
    }
}

fn is_redirect(status: u16) -> bool {
    matches!(status, 301..=303 | 307 | 308)
}
