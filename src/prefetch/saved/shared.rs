//! The fleet's snapshot of a site's model: a new node starts from it, and nodes take turns to renew it.

use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use crossbeam_channel::Sender;
use tokio::sync::oneshot;
use tokio::task::spawn_blocking;

use super::format::{self, Unknown};
use crate::config;
use crate::fleet::SharedValue;
use crate::model::snapshot::Merge;
use crate::prefetch::fetcher::Fetcher;
use crate::prefetch::learner::Event;
use crate::prefetch::site::Site;
use crate::time::Timestamp;

/// How soon Redis is asked again for the snapshot, and for the turn to renew it.
const RETRY: Duration = Duration::from_millis(100);
const LOOK_EVERY: Duration = Duration::from_secs(5);
const KEPT_FOR: Duration = Duration::from_secs(7 * 24 * 3600);

pub struct SharedModel {
    pub shared_value: SharedValue,
    pub config: Arc<config::Site>,
    pub interval: Duration,
    /// Stands for the planner, which a reload may replace.
    pub fetcher: Weak<Fetcher>,
    pub learner: Sender<Event>,
}

impl SharedModel {
    /// Ends with the planner.
    pub async fn run(self) -> Option<()> {
        let started = Instant::now();
        // Writing before reading would replace the fleet's model with a newcomer's.
        let found = loop {
            match self.shared_value.get().await {
                Some(found) => break found,
                None => tokio::time::sleep(RETRY).await,
            }
            self.fetcher.upgrade()?;
        };
        if let Some(bytes) = found {
            self.load(bytes).await?;
        }
        loop {
            tokio::time::sleep(self.interval.min(LOOK_EVERY)).await;
            self.fetcher.upgrade()?;
            // A young model changes fastest.
            if self.shared_value.lease(self.interval.min(started.elapsed())).await == Some(true) {
                let snapshot = self
                    .ask(|site| site.planner.model_mut().snapshot(Timestamp::now()))
                    .await?;
                let config = Arc::clone(&self.config);
                let bytes =
                    spawn_blocking(move || format::to_bytes(snapshot, &config, &Unknown::new()))
                        .await
                        .ok()?;
                if bytes.len() <= format::MAX_BYTES
                    && self.shared_value.put(&bytes, KEPT_FOR).await.is_some()
                {
                    log::debug!("gave the fleet a model of {} bytes", bytes.len());
                }
            }
        }
    }

    async fn load(&self, bytes: Vec<u8>) -> Option<()> {
        let name = &self.config.name;
        match spawn_blocking(move || format::from_bytes(&bytes))
            .await
            .ok()?
        {
            Ok((snapshot, _)) => {
                let urls = snapshot.urls.len();
                self.ask(move |site| {
                    site.planner
                        .model_mut()
                        .merge(Timestamp::now(), &snapshot, Merge::Larger)
                })
                .await?;
                log::info!("site {name}: took the fleet's model of {urls} URLs");
            }
            Err(fault) => log::warn!("site {name}: the fleet's model {fault}, and is left out"),
        }
        Some(())
    }

    async fn ask<T: Send + 'static>(
        &self,
        question: impl FnOnce(&mut Site) -> T + Send + 'static,
    ) -> Option<T> {
        let (reply, answer) = oneshot::channel();
        let question = Box::new(|site: &mut Site| drop(reply.send(question(site))));
        self.learner
            .send(Event::FetchRequest(self.fetcher.upgrade()?, question))
            .ok()?;
        answer.await.ok()
    }
}
