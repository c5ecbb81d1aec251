//! During an upgrade two processes serve, and each passes its purges on to the other.

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwapOption;
use tokio::sync::{mpsc, oneshot};

use crate::cache::Purge;

/// The other process may itself wait for its disk, so this is longer than that wait.
const TIMEOUT: Duration = Duration::from_secs(5);

/// A purge, and where to say that the other process has carried it out.
pub type Relayed = (Purge, oneshot::Sender<()>);

#[derive(Clone, Default)]
pub struct Relay(Arc<ArcSwapOption<mpsc::UnboundedSender<Relayed>>>);

impl Relay {
    /// Purges are passed to the receiver from now on, until it is dropped.
    pub fn open(&self) -> mpsc::UnboundedReceiver<Relayed> {
        let (sender, receiver) = mpsc::unbounded_channel();
        self.0.store(Some(Arc::new(sender)));
        receiver
    }

    /// Returns whether another process has confirmed the purge.
    pub async fn pass_on(&self, purge: &Purge) -> bool {
        let Some(sender) = self.0.load_full().filter(|sender| !sender.is_closed()) else {
            return false;
        };
        let (done, is_done) = oneshot::channel();
        sender.send((purge.clone(), done)).is_ok()
            && matches!(tokio::time::timeout(TIMEOUT, is_done).await, Ok(Ok(())))
    }
}
