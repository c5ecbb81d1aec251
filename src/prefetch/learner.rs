//! The learner: one thread that owns every site's planner and the shadow cache.
//!
//! Fetches run on the request threads and ranking on others. Both report back on an unbounded
//! queue, so no result is lost.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use crossbeam_channel::{Receiver, Sender, select_biased};
use tokio::runtime::Handle;

use super::Pipeline;
use super::fetcher::Fetcher;
use super::fleet::FleetRanks;
use super::observer::{MAX_BACKLOG, Message, Observations};
use super::saved::StateDir;
use super::site::{Site, SiteFactory, SiteParts};
use crate::cache::Store;
use crate::config::Config;
use crate::fleet::Fleet;
use crate::metrics::{GaugeGuard, Metrics};
use crate::observation::{Kind, Observation, Prefetched};
use crate::planner::{Conditions, Plan, Shadow};
use crate::time::Timestamp;

/// The most observations taken in before plans are made again.
const BATCH: usize = 256;
/// How often a candidate that waits for an idle worker looks for one.
const IDLE_POLL: Duration = Duration::from_millis(10);
/// On a busy site, observations are batched for this long, since waking costs more than each.
const BATCH_DELAY: Duration = Duration::from_millis(10);
/// In a fleet, an asset without a `Referer` is held this long, because the event for its page may
/// still be on its way from another node.
const HOLD: Duration = Duration::from_millis(30);
const TICK: Duration = Duration::from_millis(250);

pub(super) enum Event {
    Prefetched(Arc<Fetcher>, Plan, Prefetched, GaugeGuard),
    Query(Arc<Fetcher>, Box<dyn FnOnce(&mut Site) + Send>),
    Sites(Vec<SiteParts>),
    Stop,
}

/// Gives the running learner a new configuration.
pub struct Reconfigure(Sender<Event>);

impl Reconfigure {
    pub fn set_sites(&self, sites: Vec<SiteParts>) {
        drop(self.0.send(Event::Sites(sites)));
    }
}

/// Stops the thread when dropped.
pub struct Learner {
    events: Sender<Event>,
    thread: Option<JoinHandle<()>>,
}

impl Learner {
    pub fn start(
        observations: Observations,
        sites: Vec<SiteParts>,
        store: &'static Store,
        config: &Config,
        metrics: &Arc<Metrics>,
        pipeline: Arc<dyn Pipeline>,
        fleet: Option<Arc<Fleet>>,
    ) -> std::io::Result<Self> {
        let (events, inbox) = crossbeam_channel::unbounded();
        let mut worker = Worker {
            factory: SiteFactory {
                store,
                metrics: Arc::clone(metrics),
                pipeline,
                fleet,
                save_interval: config.save_interval,
                state: StateDir::open(config),
                runtime: Handle::current(),
                events: events.clone(),
            },
            sites: BTreeMap::new(),
            shadow: Shadow::new(match store.disk() {
                Some(_) => config.cache.total_size(),
                None => config.cache.size,
            }),
            held: VecDeque::new(),
        };
        worker.shadow.started_at = Timestamp::now();
        store.set_time(Timestamp::now());
        worker.set_sites(sites);
        let thread = thread::Builder::new().name("learner".into());
        let thread = thread.spawn(move || worker.run(&observations, &inbox))?;
        Ok(Self {
            events,
            thread: Some(thread),
        })
    }

    pub fn reconfigure(&self) -> Reconfigure {
        Reconfigure(self.events.clone())
    }
}

impl Drop for Learner {
    fn drop(&mut self) {
        if let (Ok(()), Some(thread)) = (self.events.send(Event::Stop), self.thread.take()) {
            drop(thread.join());
        }
    }
}

struct Worker {
    factory: SiteFactory,
    /// By id.
    sites: BTreeMap<usize, Site>,
    shadow: Shadow,
    /// Observations delayed by [`HOLD`], with their site's id, oldest first.
    held: VecDeque<(usize, Observation)>,
}

impl Worker {
    fn run(mut self, Observations(observations, sampler): &Observations, inbox: &Receiver<Event>) {
        let (mut next_tick, mut batch_until) = (Timestamp::default(), Timestamp::default());
        let nothing = crossbeam_channel::never();
        loop {
            let has_queue = |site: &Site| site.planner.stats().queued > 0;
            let waiting = !self.held.is_empty() || self.sites.values().any(has_queue);
            // The gauges fall only after the follow-up prefetches have started.
            let (mut observed, mut _in_flight) = (0, None);
            let (source, timeout) = match batch_until.since(Timestamp::now()) {
                Duration::ZERO if waiting => (observations, IDLE_POLL),
                Duration::ZERO => (observations, self.time_to_warming().clamp(IDLE_POLL, TICK)),
                delay => (&nothing, delay),
            };
            select_biased! {
                recv(inbox) -> event => match event {
                    Ok(Event::Prefetched(fetcher, plan, outcome, guard)) => {
                        if let Some(site) = self.site_of(&fetcher) {
                            site.finish(plan, outcome);
                        }
                        _in_flight = Some(guard);
                    }
                    Ok(Event::Query(fetcher, query)) => {
                        if let Some(site) = self.site_of(&fetcher) {
                            query(site);
                        }
                    }
                    Ok(Event::Sites(sites)) => self.set_sites(sites),
                    Ok(Event::Stop) | Err(_) => return,
                },
                recv(source) -> first => {
                    for (id, message) in first.into_iter().chain(observations.try_iter()).take(BATCH) {
                        self.handle(id, message);
                        observed += 1;
                    }
                },
                default(timeout) => {},
            }
            let now = Timestamp::now();
            while let Some((id, seen)) = self.held.pop_front_if(|(_, seen)| seen.at + HOLD <= now) {
                if let Some(site) = self.sites.get_mut(&id) {
                    site.observe(seen, &mut self.shadow);
                }
                observed += 1;
            }
            if observed > 0 && observations.is_empty() && sampler.is_busy() {
                batch_until = now + BATCH_DELAY;
            }
            if now >= next_tick {
                next_tick = now + TICK;
                self.factory.metrics.sampled.set(sampler.tick());
                self.tick(now);
            }
            self.dispatch(now);
            self.factory.metrics.learner_backlog.sub(observed);
        }
    }

    fn time_to_warming(&self) -> Duration {
        let next = self.sites.values().filter_map(Site::next_warming).min();
        next.map_or(Duration::MAX, |time| time.since(Timestamp::now()))
    }

    fn set_sites(&mut self, sites: Vec<SiteParts>) {
        let mut old = std::mem::take(&mut self.sites);
        for parts in sites {
            let id = parts.id;
            self.sites
                .insert(id, self.factory.site(parts, old.remove(&id)));
        }
    }

    /// Returns `None` if a reload has replaced the fetcher's planner.
    fn site_of(&mut self, fetcher: &Arc<Fetcher>) -> Option<&mut Site> {
        self.sites
            .get_mut(&fetcher.site)
            .filter(|site| Arc::ptr_eq(&site.fetcher, fetcher))
    }

    fn handle(&mut self, id: usize, message: Message) {
        let Some(site) = self.sites.get_mut(&id) else {
            return;
        };
        match message {
            Message::Observed(seen)
                if seen.kind == Kind::Asset
                    && seen.referrer.is_none()
                    && site.fleet.is_some()
                    && self.held.len() < MAX_BACKLOG =>
            {
                self.factory.metrics.learner_backlog.inc();
                self.held.push_back((id, seen));
            }
            Message::Observed(seen) => site.observe(seen, &mut self.shadow),
            Message::AssetUsed(target) => site.planner.asset_used(&target),
            Message::Peer(event) => site.learn_from_peer(event, &mut self.shadow),
            Message::Purged(copies) => {
                site.planner
                    .purged(Timestamp::now(), &copies, &mut self.shadow)
            }
            Message::Query(query) => query(site),
        }
    }

    fn tick(&mut self, now: Timestamp) {
        self.factory.store.set_time(now);
        for site in self.sites.values_mut() {
            site.tick_warming(now);
            if let Some(checkpointer) = &site.checkpointer {
                checkpointer.serve(&mut site.planner);
            }
            site.metrics.usage.expire(now);
            site.pool.set_clusters(site.planner.clusters());
            if let Some(job) = site.planner.job(now) {
                let (fetcher, events) = (Arc::clone(&site.fetcher), self.factory.events.clone());
                let report = move |result| {
                    let apply = |site: &mut Site| site.planner.apply(result);
                    drop(events.send(Event::Query(fetcher, Box::new(apply))));
                };
                let Some(fleet) = site.fleet.clone().filter(|fleet| fleet.is_joined()) else {
                    rayon::spawn(move || report(job.run()));
                    continue;
                };
                let runtime = &self.factory.runtime;
                let ranks = FleetRanks {
                    fleet,
                    site: site.config.name.clone(),
                    runtime: runtime.clone(),
                    rankings: self.factory.metrics.fleet_rankings.clone(),
                };
                let work = site.planner.model_mut().distribute(job, ranks);
                runtime.spawn_blocking(move || report(work()));
            }
        }
    }

    fn dispatch(&mut self, now: Timestamp) {
        for site in self.sites.values_mut() {
            site.planner.regulate(now, || Conditions {
                origin: site.pool.load(),
                full_weighing_room: site.view.store.full_weighing_room(),
            });
            while site.pool.has_spare()
                && let Some(plan) = site.planner.next(now, &site.view)
            {
                if !site.launch(plan) {
                    break;
                }
            }
            site.warm(now);
            site.metrics.publish(&mut site.planner, &site.pool);
        }
    }
}
