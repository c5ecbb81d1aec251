//! How a task that serves one site reaches that site on the learner's thread.

use std::sync::{Arc, Weak};

use crossbeam_channel::Sender;
use tokio::sync::oneshot;

use super::fetcher::Fetcher;
use super::learner::Event;
use super::site::Site;

#[derive(Clone)]
pub struct SiteHandle {
    /// Identifies the planner. It is gone once a reload has replaced that.
    pub fetcher: Weak<Fetcher>,
    pub learner: Sender<Event>,
}

impl SiteHandle {
    pub fn fetcher(&self) -> Option<Arc<Fetcher>> {
        self.fetcher.upgrade()
    }

    /// Returns `None` if the planner is gone.
    pub async fn ask<T: Send + 'static>(
        &self,
        query: impl FnOnce(&mut Site) -> T + Send + 'static,
    ) -> Option<T> {
        let (reply, answer) = oneshot::channel();
        let query = Box::new(|site: &mut Site| drop(reply.send(query(site))));
        let event = Event::Query(self.fetcher()?, query);
        self.learner.send(event).ok()?;
        answer.await.ok()
    }
}
