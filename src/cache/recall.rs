//! Brings a copy back from the disk, and decides whether it also enters memory.

use std::sync::Arc;
use std::task::Poll;

use pingora::http::ResponseHeader;

use super::disk::{Asker, Held, READ_TIMEOUT, Recalled, StoredCopy, Wanted};
use super::format::is_page_for_asset;
use super::rooms::Room;
use super::writer::{own_id, scanner_for};
use super::{Entry, Found, Policy, PurgeMark, Store, Timing};
use crate::scan;

/// What a site says of a copy that was stored under earlier settings.
pub trait Judge {
    /// `None` if it could not be stored now.
    fn policy(&self, head: &ResponseHeader, timing: Timing) -> Option<Policy>;

    /// Present if links are wanted.
    fn scan(&self) -> Option<scan::Options>;
}

impl Store {
    /// Looks on the disk without blocking. It is `Pending` if only [`Self::recall`] can tell.
    pub fn recall_at_once(&self, wanted: &Wanted, judge: &impl Judge) -> Poll<Option<Found>> {
        let Some(disk) = self.disk() else {
            return Poll::Ready(None);
        };
        let began = self.purge_mark();
        match disk.read_at_once(wanted, true) {
            Ok(recalled) => Poll::Ready(
                recalled.and_then(|recalled| self.restore(began, wanted, recalled, judge, false)),
            ),
            Err(_) => Poll::Pending,
        }
    }

    /// Finds a copy that has just been stored for the disk alone.
    pub fn recall_queued(&self, wanted: &Wanted, judge: &impl Judge) -> Option<Found> {
        let began = self.purge_mark();
        self.restore(
            began,
            wanted,
            self.disk()?.read_at_once(wanted, false).ok()??,
            judge,
            false,
        )
    }

    /// Looks on the disk from another thread. A copy that `must_enter` memory can be looked up afterwards.
    pub async fn recall(
        &'static self,
        wanted: &Wanted<'_>,
        judge: &impl Judge,
        must_enter: bool,
    ) -> Option<Found> {
        let (disk, began) = (self.disk()?, self.purge_mark());
        let read = async {
            if let Ok(recalled) = disk.read_at_once(wanted, true) {
                return recalled;
            }
            let permit = disk.reads.acquire().await.ok()?;
            let (key, request) = (wanted.key.clone(), wanted.request.clone());
            let Wanted {
                audience, asker, ..
            } = *wanted;
            let read = move || {
                let wanted = Wanted {
                    key: &key,
                    request: &request,
                    audience,
                    asker,
                };
                let mut recalled = disk.read(
                    &wanted,
                    self.max_size(Room::Weighing),
                    self.memory.has_room(),
                )?;
                if let Held::Written(StoredCopy { content, .. }) = &mut recalled.copy {
                    content.body = self.memory.track(std::mem::take(&mut content.body));
                }
                drop(permit);
                Some(recalled)
            };
            tokio::task::spawn_blocking(read).await.ok()?
        };
        let recalled = tokio::time::timeout(READ_TIMEOUT, read).await;
        self.restore(
            began,
            wanted,
            recalled.inspect_err(|_| disk.timed_out()).ok()??,
            judge,
            must_enter,
        )
    }

    /// A copy enters memory if there is room, or if it comes round often enough to have stayed there.
    /// So one pass over a large site pushes nothing out.
    fn restore(
        &self,
        began: PurgeMark,
        wanted: &Wanted,
        recalled: Recalled,
        judge: &impl Judge,
        must_enter: bool,
    ) -> Option<Found> {
        let Wanted {
            key,
            request,
            audience,
            asker,
        } = *wanted;
        let entry = match recalled.copy {
            Held::Queued(entry) => entry,
            Held::Written(copy) => Arc::new(entry_of(copy, wanted, judge)?),
        };
        recalled.expired.inspect(|time| entry.expire(*time));
        let policy = &entry.policy;
        let suits = policy.asset || !is_page_for_asset(key, &entry.head.headers, request);
        (suits && audience.may_read(policy.asset, policy.shareable)).then_some(())?;
        let is_popular = || match asker {
            Asker::Person => {
                recalled.reuse_distance < self.capacity() || self.full_weighing_room().is_none()
            }
            Asker::Crawler => self.has_spare_room(),
            Asker::Foresail => false,
        };
        let enters = entry.file.is_none() && (must_enter || (!recalled.is_waiting && is_popular()));
        let room = if recalled.is_waiting {
            Room::Waiting
        } else if asker == Asker::Crawler {
            Room::Crawled
        } else {
            Room::Weighing
        };
        let kept = enters
            .then(|| self.keep(began, &entry, room, false))
            .flatten();
        kept.or_else(|| Some(self.outside_rooms(entry, room)))
    }
}

fn entry_of(copy: StoredCopy, wanted: &Wanted, judge: &impl Judge) -> Option<Entry> {
    let StoredCopy {
        id,
        vary,
        head,
        timing,
        mut content,
    } = copy;
    // The copy was chosen by `vary`, which other settings may make another list.
    let policy = judge
        .policy(&head, timing)
        .filter(|policy| policy.vary == vary)?;
    let (key, audience) = (wanted.key, wanted.audience);
    let ids = (
        own_id(
            key,
            wanted.request,
            audience,
            &head,
            &policy,
            content.format,
        ),
        id,
    );
    // The site may not have wanted links when the copy was stored.
    if !content.links.is_present()
        && content.file.is_none()
        && !policy.asset
        && let Some(mut scanner) = judge
            .scan()
            .and_then(|options| scanner_for(key, &head, options))
    {
        scanner.write(&content.body);
        content.links = scanner.finish().into();
    }
    Entry::with_stored_head(key.clone(), ids, head, policy, content).ok()
}
