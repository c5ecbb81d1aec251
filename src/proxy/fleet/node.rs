//! What the fleet asks of this node.

use std::sync::Arc;

use crate::cache::Purge;
use crate::fleet::{Node, PeerEvent};
use crate::origin::Pool;
use crate::proxy::purge::Purger;

pub struct FleetNode(pub Purger);

impl Node for FleetNode {
    fn purge(&self, purge: &Purge) {
        if let Some(site) = self.0.live.load().sites.named(&purge.site) {
            self.0.purge_here(site, purge);
        }
    }

    fn cursor(&self) -> Option<Vec<u8>> {
        self.0.store.disk()?.cursor()
    }

    fn followed(&self, cursor: Vec<u8>) {
        if let Some(disk) = self.0.store.disk() {
            disk.followed(cursor);
        }
    }

    fn pools(&self) -> Vec<(Arc<str>, Arc<Pool>)> {
        let live = self.0.live.load();
        live.sites
            .iter()
            .map(|site| (Arc::clone(&site.name), Arc::clone(&site.pool)))
            .collect()
    }

    fn on_peer_event(&self, site: &str, event: PeerEvent) {
        if let Some(site) = self.0.live.load().sites.named(site) {
            self.0.observer.peer_event(site.id, event);
        }
    }
}
