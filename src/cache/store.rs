//! Finding, keeping and purging entries. Each URL has a slot for its resource, and one per copy.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use http::HeaderMap;
use parking_lot::RwLock;
use tokio::sync::Semaphore;

use super::disk::{Disk, Marker, Receipt};
use super::format::is_page_for_asset;
use super::key::{allows_any_origin, resource_id};
use super::memory::Memory;
use super::purge::Recent;
use super::resource::Resource;
use super::rooms::{Resident, Room, Rooms, Worth};
use super::{Audience, Entry, Key, Purge, Scope, Unstorable, Vary};
use crate::coding::Coding;
use crate::config;
use crate::target::Target;
use crate::time::Timestamp;

const RESOURCE_SIZE: u64 = 512;
/// A conversion takes a core, and memory for the decoded body and the result.
const MAX_CONVERSIONS: usize = 2;

pub struct Store {
    rooms: Rooms<u128, Slot>,
    generations: AtomicU64,
    recent: RwLock<Recent>,
    pub(super) memory: Memory,
    /// One permit for each conversion between codings that may run at a time.
    pub(super) converters: Semaphore,
    limits: config::Cache,
    /// The second tier, or the marker of one that could not be opened.
    disk: OnceLock<Result<&'static Disk, &'static Marker>>,
}

#[derive(Clone)]
enum Slot {
    Resource(Arc<Resource>),
    Copy { entry: Arc<Entry>, generation: u64 },
}

/// An entry, with its place in the rooms.
#[derive(Clone)]
pub struct Found {
    pub entry: Arc<Entry>,
    /// The coding to serve it in, if not the origin's.
    pub coding: Option<Coding>,
    resident: Arc<Resident<Slot>>,
    /// It is in no room, and only on the disk.
    is_outside: bool,
}

impl Found {
    /// Prefetched, and not yet used.
    pub fn is_waiting(&self) -> bool {
        self.resident.is_waiting()
    }

    /// Whether it was read from the disk for one request, and so is gone after that.
    pub fn is_outside(&self) -> bool {
        self.is_outside
    }

    /// Whether [`Store::promote`] would change anything.
    pub fn is_unused(&self) -> bool {
        self.resident.is_unused()
    }
}

pub enum Lookup {
    /// There is a copy, which may have expired.
    Found(Found),
    Missing,
    /// Missing, and the last response for the URL could not be stored.
    Uncacheable,
}

impl Lookup {
    pub fn found(self) -> Option<Found> {
        match self {
            Self::Found(found) => Some(found),
            Self::Missing | Self::Uncacheable => None,
        }
    }
}

/// A place in the sequence of purges.
#[derive(Clone, Copy)]
pub struct PurgeMark(u64);

impl Store {
    /// The store lives as long as the process, so that no request has to count references to it.
    pub fn new(limits: &config::Cache) -> &'static Self {
        Box::leak(Box::new(Self {
            rooms: Rooms::new(limits),
            generations: AtomicU64::new(0),
            recent: RwLock::default(),
            memory: Memory::new(limits),
            converters: Semaphore::new(MAX_CONVERSIONS),
            limits: limits.clone(),
            disk: OnceLock::new(),
        }))
    }

    /// Only the first call counts.
    pub fn attach(&self, disk: Result<&'static Disk, &'static Marker>) {
        self.disk.get_or_init(|| disk);
    }

    pub fn disk(&self) -> Option<&'static Disk> {
        self.disk.get()?.ok()
    }

    pub(super) fn capacity(&self) -> u64 {
        self.limits.size
    }

    /// The largest body that may enter a room.
    pub fn max_size(&self, room: Room) -> u64 {
        match room {
            Room::Weighing | Room::Warming(_) | Room::Crawled => self.limits.max_object_size,
            Room::Waiting => self
                .limits
                .max_object_size
                .min(self.limits.waiting_room_size()),
        }
    }

    pub fn bytes(&self, room: Room) -> u64 {
        self.rooms.bytes(room)
    }

    pub fn waiting_limit(&self) -> u64 {
        self.rooms.waiting_limit()
    }

    pub fn full_weighing_room(&self) -> Option<u64> {
        self.rooms.full_weighing_room()
    }

    /// Whether another copy would push nothing out.
    pub(super) fn has_spare_room(&self) -> bool {
        self.rooms.has_spare_room()
    }

    pub fn has_room_to_warm(&self, size: u64, worth: Worth) -> bool {
        self.rooms.has_room_to_warm(size + RESOURCE_SIZE, worth)
            || self
                .disk()
                .is_some_and(|disk| size <= disk.max_object_size() && disk.has_room_to_warm(size))
    }

    /// Sets the clock by which [`Self::release_idle`] judges.
    pub fn set_time(&self, now: Timestamp) {
        self.rooms.set_time(now);
    }

    /// Notes that a visitor has asked for a copy.
    pub fn touch(&self, found: &Found) {
        if self.rooms.touch(&found.resident)
            && let Some(disk) = self.disk()
        {
            disk.touch(&found.entry);
        }
    }

    /// Frees some of what no visitor has asked for in the time `idle`. It reads the whole cache.
    pub fn release_idle(&self, idle: Duration) {
        let now = Timestamp::now();
        self.disk().inspect(|disk| disk.release_idle(idle));
        self.rooms.release_idle(idle, |slot| {
            slot.as_resource().is_some_and(|resource| {
                resource.hit_for_miss(now).is_some()
                    || resource.copies().iter().any(|id| self.rooms.contains(id))
            })
        });
    }

    /// Finds only what is in memory, and what `audience` may read.
    pub fn lookup(
        &self,
        key: &Key,
        request: &HeaderMap,
        audience: Audience,
        now: Timestamp,
    ) -> Lookup {
        let Some(resource) = self.resource(key.resource) else {
            return Lookup::Missing;
        };
        let find = |key: &Key| {
            let mut ids = resource.select(key, request, audience);
            ids.find_map(|id| self.copy(&resource, id))
        };
        let open_to_all = || {
            find(&key.without_origin()?)
                .filter(|found| allows_any_origin(&found.entry.head.headers))
        };
        let suits = |Found { entry, .. }: &Found| {
            entry.policy.asset || !is_page_for_asset(key, &entry.head.headers, request)
        };
        match find(key).or_else(open_to_all).filter(suits) {
            Some(found)
                if audience.may_read(found.entry.policy.asset, found.entry.policy.shareable) =>
            {
                Lookup::Found(found)
            }
            _ if resource.hit_for_miss(now).is_some() => Lookup::Uncacheable,
            _ => Lookup::Missing,
        }
    }

    /// Whether the URL has been fetched lately, or is being.
    pub fn knows(&self, key: &Key) -> bool {
        self.resource(key.resource).is_some()
    }

    /// The request headers that selected the URL's last stored response.
    pub fn vary(&self, key: &Key) -> Vary {
        let resource = self.resource(key.resource);
        resource.map(|known| known.vary()).unwrap_or_default()
    }

    pub fn purge_mark(&self) -> PurgeMark {
        PurgeMark(self.recent.read().count)
    }

    /// Whether a purge after `mark` may have covered a response with these headers.
    pub fn is_purged(&self, mark: PurgeMark, key: &Key, response: &HeaderMap) -> bool {
        self.recent.read().covers_since(mark.0, key, response)
    }

    /// Gives the body a file, off the request threads. Without one it is simply sent from memory.
    pub fn spool(&'static self, found: &Found) {
        let (entry, coding) = (Arc::clone(&found.entry), found.coding);
        tokio::task::spawn_blocking(move || {
            entry.make_spool(coding).map(|()| self.reweigh(&entry))
        });
    }

    pub(super) fn reweigh(&self, entry: &Arc<Entry>) {
        let is_meant = |slot: &Slot| matches!(slot, Slot::Copy { entry: held, .. } if Arc::ptr_eq(held, entry));
        self.rooms.reweigh(entry.id, is_meant, entry.weight());
    }

    /// Records a visitor's use. True for the first use of a prefetched copy.
    pub fn promote(&self, found: &Found) -> bool {
        // A copy can be found only through its resource, which may be in the crawled room with it.
        if found.is_unused() && !found.is_outside {
            self.ensure_resource(&found.entry.key, Room::Weighing);
        }
        let is_first = self.rooms.promote(&found.entry.id, &found.resident);
        let was_waiting_on_disk =
            is_first && self.disk().is_some_and(|disk| disk.promote(&found.entry));
        if found.is_outside {
            was_waiting_on_disk
        } else {
            is_first
        }
    }

    pub fn remove(&self, found: &Found) {
        self.rooms.remove(&found.entry.id);
        self.disk().inspect(|disk| disk.remove(&found.entry));
    }

    /// Returns the copies in memory that it covered. Unless it names one URL on one host, it reads the
    /// whole cache.
    pub fn purge(&self, purge: &Purge) -> (Vec<Arc<Entry>>, Receipt) {
        // From here on no fetch that began earlier is kept, so nothing can slip in behind the search.
        let mut recent = self.recent.write();
        recent.add(purge);
        let receipt = match self.disk.get() {
            Some(Ok(disk)) => disk.purge(purge),
            Some(Err(marker)) => Receipt::Unrecorded(marker),
            None => Receipt::Needless,
        };
        drop(recent);
        let covered: Vec<Arc<Entry>> = match (&purge.scope, &purge.host) {
            (Scope::Url(target), Some(host)) => {
                let copies = self.copies(&purge.site, host, target);
                copies.into_iter().map(|found| found.entry).collect()
            }
            _ => self
                .entries()
                .filter(|entry| purge.covers(&entry.key, &entry.head.headers))
                .collect(),
        };
        let now = Timestamp::now();
        for entry in &covered {
            // A request that already holds the entry then sees it as expired too.
            entry.expire(now);
            if !purge.soft {
                self.rooms.remove(&entry.id);
            }
        }
        // What was learned about the URL, such as that it is uncacheable, goes too.
        if let (Scope::Url(target), Some(host), false) = (&purge.scope, &purge.host, purge.soft) {
            self.rooms.remove(&resource_id(&purge.site, host, target));
        }
        (covered, receipt)
    }

    /// Every copy in memory, in no order.
    pub fn entries(&self) -> impl Iterator<Item = Arc<Entry>> {
        self.rooms.values().filter_map(Slot::into_entry)
    }

    /// A URL's copies in every scheme and variant, the oldest first.
    pub fn copies(&self, site: &str, host: &str, target: &Target) -> Vec<Found> {
        let Some(resource) = self.resource(resource_id(site, host, target)) else {
            return Vec::new();
        };
        let ids = resource.copies().into_iter();
        ids.filter_map(|id| self.copy(&resource, id)).collect()
    }

    /// Why a URL's last response could not be stored, if that was lately.
    pub fn hit_for_miss(&self, site: &str, host: &str, target: &Target) -> Option<Unstorable> {
        self.resource(resource_id(site, host, target))?
            .hit_for_miss(Timestamp::now())
    }

    fn resource(&self, id: u128) -> Option<Arc<Resource>> {
        self.rooms.get(&id)?.value.as_resource()
    }

    fn copy(&self, resource: &Resource, id: u128) -> Option<Found> {
        let resident = self.rooms.get(&id)?;
        match &resident.value {
            Slot::Copy { entry, generation } if *generation == resource.generation => Some(Found {
                entry: Arc::clone(entry),
                coding: None,
                resident,
                is_outside: false,
            }),
            _ => None,
        }
    }

    /// Remembers why a URL cannot be stored, or forgets it.
    pub fn set_hit_for_miss(&self, key: &Key, reason: Option<Unstorable>, room: Room) {
        self.ensure_resource(key, room)
            .set_hit_for_miss(reason, Timestamp::now());
    }

    /// Notes that a fetch of the URL begins.
    pub(super) fn open(&self, key: &Key, room: Room) -> PurgeMark {
        self.ensure_resource(key, room);
        self.purge_mark()
    }

    fn ensure_resource(&self, key: &Key, room: Room) -> Arc<Resource> {
        let new = || {
            Arc::new(Resource::new(
                self.generations.fetch_add(1, Ordering::Relaxed),
            ))
        };
        let resident = self
            .rooms
            .get_or_insert(key.resource, RESOURCE_SIZE, room, || Slot::Resource(new()));
        resident.value.as_resource().unwrap_or_else(new)
    }

    /// Keeps an entry, unless it was purged during its fetch or a later fetch has overtaken it.
    /// One that `is_new` goes to the disk too.
    pub(super) fn keep(
        &self,
        began: PurgeMark,
        entry: &Arc<Entry>,
        room: Room,
        is_new: bool,
    ) -> Option<Found> {
        // The resource may have been evicted during a slow fetch.
        let resource = self.ensure_resource(&entry.key, room);
        let recent = self.recent.read();
        let is_newer = |held: Found| held.entry.policy.requested() > entry.policy.requested();
        if recent.covers_since(began.0, &entry.key, &entry.head.headers)
            || self.copy(&resource, entry.id).is_some_and(is_newer)
        {
            return None;
        }
        let slot = Slot::Copy {
            entry: Arc::clone(entry),
            generation: resource.generation,
        };
        let is_on_disk = is_new && self.disk().is_some_and(|disk| disk.offer(entry, room));
        match entry.file {
            Some(_) => self.rooms.remove(&entry.id),
            None => self.rooms.insert(entry.id, slot, entry.weight(), room),
        }
        if let Some(oldest) = resource.add(entry) {
            self.rooms.remove(&oldest);
        }
        let outside = || is_on_disk.then(|| self.outside_rooms(Arc::clone(entry), room));
        self.copy(&resource, entry.id).or_else(outside)
    }

    /// A copy that is only on the disk, to be served as if it were in `room`.
    pub(super) fn outside_rooms(&self, entry: Arc<Entry>, room: Room) -> Found {
        let slot = Slot::Copy {
            entry: Arc::clone(&entry),
            generation: 0,
        };
        let resident = Arc::new(self.rooms.resident(slot, 0, room));
        Found {
            entry,
            coding: None,
            resident,
            is_outside: true,
        }
    }
}

impl Slot {
    fn as_resource(&self) -> Option<Arc<Resource>> {
        match self {
            Self::Resource(resource) => Some(Arc::clone(resource)),
            Self::Copy { .. } => None,
        }
    }

    fn into_entry(self) -> Option<Arc<Entry>> {
        match self {
            Self::Resource(_) => None,
            Self::Copy { entry, .. } => Some(entry),
        }
    }
}
