//! Warming, between a stand-in site and the real rooms.

mod finding;
mod order;
mod spending;

use std::ops::Range;

use super::*;
use crate::cache::rooms::{Rooms, Worth};

const HOST: &str = "site.test";
const SECOND: Duration = Duration::from_secs(1);
const HOUR: Duration = Duration::from_secs(3600);
/// What the site takes for a page.
const COST: Duration = Duration::from_millis(200);

/// Copies by host and target.
struct Store(Rooms<(Box<str>, Target), CopyInfo>);

impl CacheView for Store {
    fn fresh_until(&self, target: &Target, variant: &Variant) -> Option<Timestamp> {
        Some(self.copy(target, variant)?.fresh_until)
    }
}

impl WarmCache for Store {
    fn copy(&self, target: &Target, variant: &Variant) -> Option<CopyInfo> {
        let found = self.0.get(&(variant.host.clone(), target.clone()))?;
        Some(found.value.clone())
    }

    fn has_room(&self, size: u64, worth: Worth) -> bool {
        self.0.has_room_to_warm(size, worth)
    }

    fn release_idle(&self, idle: Duration) {
        self.0.release_idle(idle, |_| false);
    }
}

struct Fetch {
    at: Timestamp,
    target: String,
    variant: Arc<Variant>,
}

struct Warmed {
    planner: Planner,
    shadow: Shadow,
    store: Store,
    now: Timestamp,
    /// The links of each page.
    site: Box<dyn Fn(&str) -> Links>,
    /// Replaces a URL's usual outcome, which is a stored copy.
    outcomes: HashMap<&'static str, Prefetched>,
    lifetime: Duration,
    cost: fn(&str) -> Duration,
    fetches: Vec<Fetch>,
}

impl Warmed {
    fn new(site: impl Fn(&str) -> Links + 'static) -> Self {
        Self::with(site, |_| {})
    }

    fn with(site: impl Fn(&str) -> Links + 'static, configure: impl FnOnce(&mut Site)) -> Self {
        let mut settings = Site::default();
        settings.warm.enabled = true;
        configure(&mut settings);
        let mut warmed = Self {
            planner: Planner::new(&settings, MAX_OBJECT_SIZE),
            shadow: Shadow::new(1 << 30),
            store: Store(Rooms::new(&config::Cache::default())),
            now: at(0),
            site: Box::new(site),
            outcomes: HashMap::new(),
            lifetime: HOUR,
            cost: |_| COST,
            fetches: Vec::new(),
        };
        warmed.planner.warming().unwrap().assume(&variant(HOST));
        warmed
    }

    /// A site without links, whose sitemap lists these numbered pages.
    fn listing(pages: Range<u32>, configure: impl FnOnce(&mut Site)) -> Self {
        let mut warmed = Self::with(|_| Links::default(), configure);
        pages.for_each(|page| warmed.list(&format!("/{page}")));
        warmed
    }

    fn list(&mut self, target: &str) {
        let mut warming = self.planner.warming().unwrap();
        assert!(warming.list(self.now, &target.into(), None));
    }

    fn store(&mut self, target: &str, variant: &Variant, room: Room) -> CopyInfo {
        let copy = CopyInfo {
            lifetime: self.lifetime,
            fresh_until: self.now + self.lifetime,
            origin_time: (self.cost)(target),
            ..copy(target, Some((self.site)(target)))
        };
        let key = (variant.host.clone(), target.into());
        self.store.0.set_time(self.now);
        self.store.0.insert(key, copy.clone(), copy.size, room);
        copy
    }

    /// Returns whether the visitor waited.
    fn visit(&mut self, visitor: u64, target: &str) -> bool {
        self.serve(get(visitor, target).with(|seen| seen.variant = variant(HOST)))
    }

    fn serve(&mut self, mut seen: Observation) -> bool {
        let key = (seen.variant.host.clone(), seen.target.clone());
        let found = self.store.0.get(&key);
        seen.copy = Some(match found.filter(|f| f.value.fresh_until > self.now) {
            Some(found) => {
                self.store.0.promote(&key, &found);
                seen.served = Served::Hit;
                found.value.clone()
            }
            None => self.store(seen.target.as_str(), &seen.variant, Room::Weighing),
        });
        seen.at = self.now;
        (self.planner.observe(&seen, &mut self.shadow, &self.store)).wait
    }

    /// Warms for this long, and returns what was fetched meanwhile.
    fn run(&mut self, time: Duration) -> Vec<String> {
        let (end, before) = (self.now + time, self.fetches.len());
        while self.now < end {
            if let Some(job) = self.planner.job(self.now) {
                self.planner.apply(job.run());
            }
            while let Some(plan) = self.planner.warming().unwrap().next(self.now, &self.store) {
                self.fetch(plan);
            }
            let due = self.planner.next_warming().unwrap_or(end);
            self.now = due.max(self.now + SECOND / 100).min(end);
        }
        (self.fetches[before..].iter().map(|f| f.target.clone())).collect()
    }

    fn fetch(&mut self, plan: Plan) {
        let target = plan.target.as_str();
        let outcome = self.outcomes.get(target).cloned();
        let outcome = outcome.unwrap_or_else(|| Prefetched::Stored {
            kind: Kind::of(None, None, plan.target.path()),
            copy: self.store(target, &plan.variant, plan.room()),
        });
        self.fetches.push(Fetch {
            at: self.now,
            target: target.into(),
            variant: Arc::clone(&plan.variant),
        });
        self.planner.warmed(self.now, plan, outcome, &self.store);
    }

    fn purge_all(&mut self) {
        let mut purged = Vec::new();
        for fetch in &self.fetches {
            let target = Target::from(fetch.target.as_str());
            self.store.0.remove(&(HOST.into(), target.clone()));
            purged.push((copy(&fetch.target, None).id, target));
        }
        self.planner.purged(self.now, &purged, &mut self.shadow);
    }

    fn progress(&mut self) -> Progress {
        self.planner.warming().unwrap().progress(self.now)
    }
}

/// A site in which each of these pages has these links.
fn pages(table: &'static [(&str, &[&str])]) -> impl Fn(&str) -> Links {
    |target| {
        let page = table.iter().find(|(page, _)| *page == target);
        page.map_or_else(Links::default, |(_, anchors)| links(anchors, &[]))
    }
}

fn sorted(mut targets: Vec<String>) -> Vec<String> {
    targets.sort();
    targets
}
