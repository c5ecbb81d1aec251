//! What the fleet asks of this node.

use std::sync::Arc;

use crate::cache::Purge;
use crate::fleet::{Node, PeerEvent};
use crate::origin::Pool;
use crate::prefetch::Observer;
use crate::proxy::purge::Purger;
use crate::proxy::site::Settings;

pub struct FleetNode {
    pub live: Settings,
    pub purger: Purger,
    pub observer: Observer,
}

impl Node for FleetNode {
    fn purge(&self, purge: &Purge) {
        if let Some(site) = self.live.load().sites.named(&purge.site) {
            self.purger.purge_here(site, purge);
        }
    }

    fn pools(&self) -> Vec<(Arc<str>, Arc<Pool>)> {
        let live = self.live.load();
        live.sites
            .iter()
            .map(|site| (Arc::clone(&site.name), Arc::clone(&site.pool)))
            .collect()
    }

    fn on_peer_event(&self, site: &str, heard: PeerEvent) {
        if let Some(site) = self.live.load().sites.named(site) {
            self.observer.peer_event(site.id, heard);
        }
    }
}
