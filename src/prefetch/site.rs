//! The learner's state for one site.

use std::collections::HashMap;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use crossbeam_channel::Sender;
use tokio::runtime::Handle;
use tokio::sync::oneshot;
use tokio_util::task::AbortOnDropHandle;

use super::Pipeline;
use super::fetcher::Fetcher;
use super::handle::SiteHandle;
use super::learner::Event;
use super::metrics::SiteMetrics;
use super::saved::{Checkpointer, SharedModel, StateDir};
use super::sitemaps::Reader;
use super::view::View;
use super::warming::SiteWarming;
use crate::cache::Store;
use crate::cache::rooms::Room;
use crate::config;
use crate::fleet::{Fleet, LocalEvent};
use crate::metrics::{ByLabel, GaugeGuard, Metrics};
use crate::model::snapshot::Merge;
use crate::observation::{Agent, Kind, Observation, Prefetched, Variant};
use crate::origin::{Pool, Spender};
use crate::planner::{Plan, Planner, Shadow};
use crate::target::{Target, host_name};
use crate::time::Timestamp;

pub struct SiteParts {
    pub id: usize,
    pub config: Arc<config::Site>,
    pub pool: Arc<Pool>,
    /// How visitors are assumed to reach it, until a sitemap or they themselves show otherwise.
    pub entrance: Variant,
}

pub struct SiteFactory {
    pub store: &'static Store,
    pub metrics: Arc<Metrics>,
    pub pipeline: Arc<dyn Pipeline>,
    pub state: Option<StateDir>,
    pub fleet: Option<Arc<Fleet>>,
    pub save_interval: Duration,
    pub runtime: Handle,
    pub events: Sender<Event>,
}

pub struct Site {
    pub config: Arc<config::Site>,
    pub planner: Planner,
    pub checkpointer: Option<Checkpointer>,
    pub fleet: Option<Arc<Fleet>>,
    /// Its identity also separates this planner's results from those of one that a reload replaced.
    pub fetcher: Arc<Fetcher>,
    pub view: View,
    pub pool: Arc<Pool>,
    pub metrics: SiteMetrics,
    pub warming: SiteWarming,
    /// The variant of the last page view, which `explain` uses in place of a visitor's.
    pub last_variant: Option<Arc<Variant>>,
    /// The targets being prefetched, each with the hinted requests that wait for it.
    in_flight: HashMap<Target, Vec<oneshot::Sender<()>>>,
    runtime: Handle,
    events: Sender<Event>,
}

impl SiteFactory {
    /// Reuses `old` if its planning settings are unchanged, and otherwise inherits its model.
    pub fn site(&self, parts: SiteParts, old: Option<Site>) -> Site {
        let SiteParts {
            id,
            config,
            pool,
            mut entrance,
        } = parts;
        let mut planner = Planner::new(&config, self.store.max_size(Room::Waiting));
        if let Some(mut old) = old {
            if old.config.plans_like(&config) {
                old.view.config = Arc::clone(&config);
                (old.config, old.pool) = (config, pool);
                return old;
            }
            let used = old.planner.warming().and_then(|w| w.visitors_variant());
            if let Some(used) = used.filter(|used| config.fit(host_name(&used.host)).is_some()) {
                (entrance.https, entrance.host) = (used.https, used.host.clone());
            }
            let now = Timestamp::now();
            let snapshot = old.planner.model_mut().snapshot(now);
            planner.model_mut().merge(now, &snapshot, Merge::Larger);
        }
        let metrics = SiteMetrics::new(&self.metrics, &config);
        let fetches = ByLabel::new(&self.metrics.origin_fetches, &config.name);
        let fetcher = Arc::new(Fetcher::new(
            id,
            &config,
            Arc::clone(&self.pipeline),
            fetches,
        ));
        let handle = SiteHandle {
            fetcher: Arc::downgrade(&fetcher),
            learner: self.events.clone(),
        };
        if let Some(fleet) = self.fleet.as_ref().filter(|_| planner.model_mut().learns()) {
            let shared = SharedModel {
                shared_value: fleet.shared_value("model", &config.name, 0),
                config: Arc::clone(&config),
                interval: self.save_interval,
                site: handle.clone(),
            };
            self.runtime.spawn(shared.run());
        }
        let mut warming = SiteWarming::new(&self.metrics, &config.name);
        match (planner.warming(), config.warm.sitemaps.as_deref()) {
            (None, _) => {}
            (Some(mut warmer), Some([])) => warmer.assume(&entrance),
            (Some(_), _) => {
                let reading = Reader::new(&config, handle, entrance).run(warming.rounds());
                warming.reader = Some(AbortOnDropHandle::new(self.runtime.spawn(reading)));
            }
        }
        let checkpointer = |state| Checkpointer::start(state, &config, &mut planner);
        Site {
            fleet: self.fleet.clone(),
            checkpointer: self.state.as_ref().and_then(checkpointer),
            planner,
            fetcher,
            view: View::new(self.store, Arc::clone(&config)),
            pool,
            metrics,
            warming,
            last_variant: None,
            in_flight: HashMap::new(),
            runtime: self.runtime.clone(),
            events: self.events.clone(),
            config,
        }
    }
}

impl Site {
    pub fn observe(&mut self, seen: Observation, shadow: &mut Shadow) {
        let tally = self.planner.observe(&seen, shadow, &self.view);
        self.metrics.observed(&seen, &tally);
        self.publish(&seen);
        if (seen.kind, seen.agent) == (Kind::Page, Agent::Person) {
            self.last_variant = Some(seen.variant);
        }
    }

    /// Starts a prefetch. Returns false if no worker was idle after all.
    pub fn launch(&mut self, plan: Plan) -> bool {
        let spender = if plan.is_warming() {
            Spender::Warm
        } else {
            Spender::Prefetch
        };
        let Some(lease) = self.pool.lease_spare(&plan.target, spender) else {
            self.finish(plan, Prefetched::NotSent);
            return false;
        };
        self.in_flight.entry(plan.target.clone()).or_default();
        let guard = GaugeGuard::new(&self.metrics.in_flight);
        let (fetcher, events) = (Arc::clone(&self.fetcher), self.events.clone());
        self.runtime.spawn(async move {
            let outcome = fetcher.carry_out(&plan, lease).await;
            drop(events.send(Event::Prefetched(fetcher, plan, outcome, guard)));
        });
        true
    }

    /// Joins the prefetch of a page, or starts one if that is allowed now.
    pub fn prefetch_hinted(
        &mut self,
        target: &Target,
        variant: &Arc<Variant>,
    ) -> Option<oneshot::Receiver<()>> {
        if !self.in_flight.contains_key(target) && self.pool.has_spare() {
            let plan = self
                .planner
                .plan_hinted(Timestamp::now(), target, variant, &self.view)?;
            self.launch(plan);
        }
        let (sender, finished) = oneshot::channel();
        self.in_flight.get_mut(target)?.push(sender);
        Some(finished)
    }

    pub fn finish(&mut self, plan: Plan, outcome: Prefetched) {
        for waiter in self.in_flight.remove(&plan.target).unwrap_or_default() {
            waiter.send(()).ok();
        }
        // Warming has its own budget, so the other nodes need not hear of it.
        if plan.is_warming() {
            return (self.planner).warmed(Timestamp::now(), plan, outcome, &self.view);
        }
        self.metrics.ended(&plan, &outcome);
        if let Some(fleet) = &self.fleet
            && !matches!(outcome, Prefetched::NotSent)
        {
            let event = LocalEvent::Prefetched(&plan.target, &plan.variant, &outcome);
            fleet.publish(&self.config.name, event);
        }
        self.planner
            .finished(Timestamp::now(), plan, outcome, &self.view);
    }
}

impl Drop for Site {
    fn drop(&mut self) {
        // A panic may have left the model inconsistent, so keep the last good file.
        if let Some(checkpointer) = self.checkpointer.take().filter(|_| !thread::panicking()) {
            checkpointer.finish(&mut self.planner);
        }
    }
}
