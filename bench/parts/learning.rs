//! A planner fed by simulated visitors on a made-up site, all of which is cached.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Context;
use foresail::bench::{
    Agent, Anchor, CacheView, CopyInfo, Kind, Links, Observation, Planner, PredictorName, Region,
    Relation, Served, Shadow, Site, Target, Timestamp, Variant, VisitorId,
};

const LINKS: usize = 20;
const VISITORS: usize = 1000;
const VIEWS_A_VISIT: usize = 8;
const MEASURED: usize = 200_000;
const LIFETIME: Duration = Duration::from_secs(86_400);

struct Everything;

impl CacheView for Everything {
    fn fresh_until(&self, _: &Target, _: &Variant) -> Option<Timestamp> {
        Some(Timestamp::default() + 100 * LIFETIME)
    }
}

struct Rig {
    planner: Planner,
    shadow: Shadow,
    variant: Arc<Variant>,
    now: Timestamp,
    pages: usize,
}

fn target(page: usize) -> Target {
    format!("/docs/{page}.html").as_str().into()
}

impl Rig {
    /// Builds a planner that has seen every page once.
    fn new(pages: usize, predictor: PredictorName) -> Self {
        let mut site = Site::default();
        (site.prefetch.predictor, site.prefetch.max_urls) = (predictor, 1_000_000);
        let planner = Planner::new(&site, u64::MAX);
        let mut rig = Self {
            planner,
            shadow: Shadow::new(u64::MAX),
            variant: Arc::default(),
            now: Timestamp::default(),
            pages,
        };
        for page in 0..pages {
            let seen = rig.view(page, None, page as u64, 0);
            rig.planner.observe(&seen, &mut rig.shadow, &Everything);
        }
        rig
    }

    /// A page links to the next page and to random others. Pages with low numbers are the
    /// likeliest.
    fn links(&self, page: usize, edition: u64) -> Vec<usize> {
        let mut random = fastrand::Rng::with_seed(page as u64 ^ edition << 32);
        let mut links = vec![(page + 1) % self.pages];
        while links.len() < LINKS {
            let link = (self.pages as f64).powf(random.f64()) as usize;
            links.extend((!links.contains(&link) && link != page).then_some(link));
        }
        links
    }

    fn view(
        &mut self,
        page: usize,
        from: Option<usize>,
        visitor: u64,
        edition: u64,
    ) -> Observation {
        let anchor = |(link, place): (usize, u32)| Anchor {
            target: target(link),
            forbidden: false,
            relation: if place == 0 {
                Relation::Next
            } else {
                Relation::None
            },
            region: Region::Content,
            text: link as u32,
            style: 0,
            count: 1,
        };
        let anchors = self
            .links(page, edition)
            .into_iter()
            .zip(0..)
            .map(anchor)
            .collect();
        self.now = self.now + Duration::from_millis(1);
        Observation {
            at: self.now,
            target: target(page),
            variant: Arc::clone(&self.variant),
            visitor: VisitorId(visitor),
            agent: Agent::Person,
            referrer: from.map(target),
            kind: Kind::Page,
            status: 200,
            location: None,
            served: Served::Hit,
            copy: Some(CopyInfo {
                id: page as u64,
                size: 10_000,
                lifetime: LIFETIME,
                fresh_until: self.now + LIFETIME,
                origin_time: Duration::from_millis(100),
                links: Some(Arc::new(Links {
                    anchors,
                    ..Links::default()
                })),
            }),
        }
    }
}

/// Every observation is a page view, the costliest kind.
pub fn observations_a_second(pages: usize) -> f64 {
    let (mut rig, mut random) = (
        Rig::new(pages, PredictorName::Blend),
        fastrand::Rng::with_seed(1),
    );
    let (mut places, mut views) = (vec![0; VISITORS], Vec::new());
    // As in the cache, all views of a page share one list of its links.
    let mut copies = std::collections::HashMap::new();
    for step in 0..MEASURED {
        let (seat, turn) = (step % VISITORS, step / VISITORS);
        let from = (turn % VIEWS_A_VISIT > 0).then_some(places[seat]);
        places[seat] = match from {
            Some(from) => rig.links(from, 0)[if random.f64() < 0.6 {
                0
            } else {
                random.usize(..LINKS)
            }],
            None => (pages as f64).powf(random.f64()) as usize,
        };
        let mut view = rig.view(
            places[seat],
            from,
            (pages + turn / VIEWS_A_VISIT * VISITORS + seat) as u64,
            0,
        );
        view.copy = copies.entry(places[seat]).or_insert(view.copy).clone();
        views.push(view);
    }
    let start = Instant::now();
    for view in &views {
        rig.planner.observe(view, &mut rig.shadow, &Everything);
        std::hint::black_box(rig.planner.next(view.at, &Everything));
    }
    MEASURED as f64 / start.elapsed().as_secs_f64()
}

/// The time to rank after one page's links have changed, including building the matrix.
pub fn ranking_time(pages: usize) -> anyhow::Result<Duration> {
    let (mut rig, mut edition) = (Rig::new(pages, PredictorName::Pagerank), 0);
    let mut round = || {
        edition += 1;
        let seen = rig.view(edition as usize, None, edition, edition);
        rig.planner.observe(&seen, &mut rig.shadow, &Everything);
        rig.now = rig.now + Duration::from_secs(600);
        let job = rig.planner.job(rig.now).context("nothing to rank")?;
        let start = Instant::now();
        let (ranks, time) = (job.run(), start.elapsed());
        rig.planner.apply(ranks);
        Ok(time)
    };
    round()?;
    crate::median(round)
}
