//! A site's model in Redis. A new node starts from it, and nodes take turns to update it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::task::spawn_blocking;

use super::format::{self, Unknown};
use crate::config;
use crate::fleet::SharedValue;
use crate::model::Model;
use crate::model::snapshot::Merge;
use crate::prefetch::handle::SiteHandle;
use crate::time::Timestamp;

const RETRY: Duration = Duration::from_millis(100);
const POLL: Duration = Duration::from_secs(5);
const TTL: Duration = Duration::from_secs(7 * 24 * 3600);

pub struct SharedModel {
    pub shared_value: SharedValue,
    pub config: Arc<config::Site>,
    pub interval: Duration,
    pub site: SiteHandle,
}

impl SharedModel {
    /// Runs until the planner is dropped.
    pub async fn run(self) -> Option<()> {
        let started = Instant::now();
        // Writing before reading would replace the fleet's model with a newcomer's.
        let found = loop {
            match self.shared_value.get().await {
                Some(found) => break found,
                None => tokio::time::sleep(RETRY).await,
            }
            self.site.fetcher()?;
        };
        if let Some(bytes) = found {
            self.load(bytes).await?;
        }
        loop {
            tokio::time::sleep(self.interval.min(POLL)).await;
            self.site.fetcher()?;
            // A new node takes shorter leases, since its model changes fastest.
            let term = self.interval.min(started.elapsed());
            if self.shared_value.lease(term).await == Some(true) {
                let config = Arc::clone(&self.config);
                let encode = move |model: &mut Model| {
                    format::to_bytes(&model.contents(Timestamp::now()), &config, &Unknown::new())
                };
                let bytes = self.ask(encode).await?;
                if bytes.len() <= format::MAX_BYTES
                    && self.shared_value.put(&bytes, TTL).await.is_some()
                {
                    log::debug!("gave the fleet a model of {} bytes", bytes.len());
                }
            }
        }
    }

    async fn load(&self, bytes: Vec<u8>) -> Option<()> {
        let name = &self.config.name;
        let decoded = spawn_blocking(move || format::from_bytes(&bytes));
        match decoded.await.ok()? {
            Ok((snapshot, _)) => {
                let urls = snapshot.urls.len();
                self.ask(move |model| model.merge(Timestamp::now(), &snapshot, Merge::Larger))
                    .await?;
                log::info!("site {name}: took the fleet's model of {urls} URLs");
            }
            Err(fault) => log::warn!("site {name}: the fleet's model {fault}, and is left out"),
        }
        Some(())
    }

    async fn ask<T: Send + 'static>(
        &self,
        query: impl FnOnce(&mut Model) -> T + Send + 'static,
    ) -> Option<T> {
        self.site.ask(|site| query(site.planner.model_mut())).await
    }
}
