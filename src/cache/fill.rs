//! One request's chance to put a response in the store.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use http::HeaderMap;
use pingora::Result;
use pingora::http::ResponseHeader;

use super::entry::Content;
use super::key::copy_id;
use super::rooms::Room;
use super::store::Opened;
use super::{Audience, Entry, Found, Key, Lookup, Policy, Store, Unstorable};
use crate::coding::Coding;
use crate::scan::Scanner;
use crate::target::IgnoredParams;
use crate::time::Timestamp;

/// So that a few large bodies on their way in never keep ordinary pages from being stored.
const ALWAYS_ROOM_FOR: u64 = 256 << 10;

/// Whose request it is, and what is to be done with the response.
pub struct Order {
    pub key: Key,
    pub request: HeaderMap,
    pub audience: Audience,
    pub room: Room,
    /// Present if the response's links are wanted.
    pub scan: Option<IgnoredParams>,
    /// Whether a copy that is found will be read, and so has to be in a coding that suits.
    pub has_reader: bool,
}

pub struct Fill {
    pub(super) store: &'static Store,
    pub(super) order: Order,
    /// From before the origin is asked, so that a purge in between is noticed.
    opened: Opened,
    arrived: AtomicU64,
    ends_at_close: AtomicBool,
    stored: OnceLock<Arc<Entry>>,
}

impl Fill {
    pub fn new(store: &'static Store, order: Order) -> Arc<Self> {
        let opened = store.open(&order.key);
        Arc::new(Self {
            store,
            order,
            opened,
            arrived: AtomicU64::new(0),
            ends_at_close: AtomicBool::new(false),
            stored: OnceLock::new(),
        })
    }

    pub fn max_size(&self) -> u64 {
        self.store.max_size(self.order.room)
    }

    /// Makes room for more of the body.
    pub fn grow(&self, bytes: u64) -> Result<(), Unstorable> {
        let (total, has_room) = (
            self.arrived.fetch_add(bytes, Ordering::Relaxed) + bytes,
            self.store.reserve(bytes),
        );
        if total <= self.max_size() && (has_room || total <= ALWAYS_ROOM_FOR) {
            return Ok(());
        }
        self.release();
        Err(if total > self.max_size() {
            Unstorable::TooLarge
        } else {
            Unstorable::NoRoom
        })
    }

    /// The body will end when the connection does, which looks the same if the origin dies.
    pub fn distrust_end(&self) {
        self.ends_at_close.store(true, Ordering::Relaxed);
    }

    /// Only a compressed body can show that.
    pub(super) fn is_cut_short(&self, head: &ResponseHeader, body: &[u8]) -> bool {
        let coding = Coding::of(&head.headers).filter(|coding| *coding != Coding::Identity);
        self.ends_at_close.load(Ordering::Relaxed)
            && coding.is_some_and(|coding| coding.decode(body, self.max_size()).is_err())
    }

    /// The entry that this fill made or renewed, once it is whole.
    pub fn stored(&self) -> Option<&Arc<Entry>> {
        self.stored.get()
    }

    /// Remembers why this URL cannot be stored, if so. Its requests then do not wait for one another.
    pub fn set_hit_for_miss(&self, reason: Option<Unstorable>) {
        self.opened
            .resource
            .set_hit_for_miss(reason, Timestamp::now());
    }

    /// Equal for the requests that should share one fetch.
    pub(super) fn lock_key(&self) -> u128 {
        let (
            Order {
                key,
                request,
                audience,
                ..
            },
            resource,
        ) = (&self.order, &self.opened.resource);
        resource.select(key, request, *audience) ^ u128::from(resource.generation)
    }

    pub(super) async fn find(&self) -> Option<Found> {
        let Order {
            key,
            request,
            audience,
            has_reader,
            ..
        } = &self.order;
        match self.store.lookup(key, request, *audience, Timestamp::now()) {
            Lookup::Found(found) if *has_reader => self.store.negotiate(found, request).await,
            Lookup::Found(found) => Some(found),
            Lookup::Missing | Lookup::Uncacheable => None,
        }
    }

    pub(super) fn scanner(&self, head: &ResponseHeader) -> Option<Scanner> {
        let ignored = self.order.scan.clone().filter(|_| head.status == 200)?;
        Scanner::new(self.order.key.url()?, &head.headers, ignored)
    }

    pub(super) fn commit(
        &self,
        head: &ResponseHeader,
        policy: Policy,
        content: Content,
    ) -> Result<()> {
        let Order {
            key,
            request,
            audience,
            room,
            ..
        } = &self.order;
        let id = copy_id(key, policy.vary.select(request, *audience));
        let ids = (
            id,
            super::stable_id(key, request, *audience, policy.vary.names()),
        );
        let entry = Arc::new(Entry::new(key.clone(), ids, head, policy, content)?);
        self.store.keep(&self.opened, &entry, *room);
        self.stored.get_or_init(|| entry);
        self.release();
        Ok(())
    }

    fn release(&self) {
        self.store.release(self.arrived.swap(0, Ordering::Relaxed));
    }
}

impl Drop for Fill {
    fn drop(&mut self) {
        self.release();
    }
}
