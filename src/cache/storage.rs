//! The store as Pingora's `Storage`.
//!
//! Pingora runs the lock, revalidation, conditional requests and ranges. Variants and freshness
//! are decided here: the request travels in the key's extensions and the entry in the meta's, and
//! the times in a meta are never consulted. A body becomes visible only when it is whole.

use std::any::Any;
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use async_trait::async_trait;
use bytes::Bytes;
use pingora::cache::storage::{HandleHit, HandleMiss, MissFinishType};
use pingora::cache::trace::SpanHandle;
use pingora::cache::{
    CacheKey, CacheMeta, CacheOptionOverrides, HitHandler, HttpCache, MissHandler, PurgeOutcome,
    PurgeTarget, PurgeType, Storage,
};
use pingora::http::ResponseHeader;
use pingora::{ErrorType::InternalError, OkOrErr, Result};

use super::entry::Content;
use super::{Fill, Found, Policy, Store};
use crate::scan::Scanner;

/// Until a URL's `Vary` is known, its variants take turns at one lock.
const MAX_LOCK_ROUNDS: usize = 4;

impl Store {
    /// Has Pingora answer from an entry that is already in hand.
    pub fn serve(&'static self, cache: &mut HttpCache, found: Found) -> CacheKey {
        cache.enable(self, None, None, None, None);
        let mut key = CacheKey::new([], "");
        key.extensions.insert(found);
        key
    }
}

impl Fill {
    /// Has Pingora look the request up and store what the origin answers. With `wait`, it shares
    /// the fetch of another request for the same copy if that ends within the time.
    pub fn enable(self: &Arc<Self>, cache: &mut HttpCache, wait: Option<Duration>) -> CacheKey {
        let mut options = CacheOptionOverrides::default();
        options.wait_timeout = wait;
        options.max_lock_retries = Some(MAX_LOCK_ROUNDS);
        let lock = wait.map(|_| &self.store.lock as _);
        cache.enable(self.store, None, None, lock, Some(options));
        let mut key = CacheKey::new([], "");
        key.set_primary_bin_override(self.lock_key().to_le_bytes());
        key.extensions.insert(Arc::clone(self));
        key
    }
}

impl Policy {
    /// What Pingora hands back to the storage when it stores or revalidates.
    pub fn into_meta(self, head: ResponseHeader) -> CacheMeta {
        let mut meta = meta_of(head);
        meta.extensions_mut().insert(self);
        meta
    }
}

/// With `stale-if-error` at its most, Pingora always asks before serving a stale copy.
fn meta_of(head: ResponseHeader) -> CacheMeta {
    CacheMeta::new(UNIX_EPOCH, UNIX_EPOCH, 0, u32::MAX, head)
}

fn carried<T: Send + Sync + 'static>(extensions: &http::Extensions) -> Result<&T> {
    extensions
        .get()
        .or_err(InternalError, std::any::type_name::<T>())
}

#[async_trait]
impl Storage for Store {
    async fn lookup(
        &'static self,
        key: &CacheKey,
        _: &SpanHandle,
    ) -> Result<Option<(CacheMeta, HitHandler)>> {
        let (found, is_hit) = match key.extensions.get::<Found>() {
            Some(found) => (Some(found.clone()), true),
            None => (carried::<Arc<Fill>>(&key.extensions)?.find().await, false),
        };
        let Some(found) = found else {
            return Ok(None);
        };
        let body = found
            .entry
            .encoded(found.coding)
            .or_err(InternalError, "no rendition")?
            .clone();
        let mut meta = meta_of(found.entry.head.clone());
        // A fill revalidates with the origin's own head, and describes the rendition on the way out.
        if is_hit {
            found
                .entry
                .describe(found.coding, meta.response_header_mut())?;
        }
        meta.extensions_mut().insert(found);
        Ok(Some((
            meta,
            Box::new(Reader {
                unread: Some(body.clone()),
                body,
            }),
        )))
    }

    async fn get_miss_handler(
        &'static self,
        key: &CacheKey,
        meta: &CacheMeta,
        _: &SpanHandle,
    ) -> Result<MissHandler> {
        let fill = Arc::clone(carried::<Arc<Fill>>(&key.extensions)?);
        let head = meta.response_header_copy();
        let scanner = fill.scanner(&head);
        let policy = carried::<Policy>(meta.extensions())?.clone();
        Ok(Box::new(Writer {
            fill,
            head,
            policy,
            scanner,
            body: Vec::new(),
        }))
    }

    async fn update_meta(
        &'static self,
        key: &CacheKey,
        meta: &CacheMeta,
        _: &SpanHandle,
    ) -> Result<bool> {
        let old = &carried::<Found>(meta.extensions())?.entry;
        let policy = carried::<Policy>(meta.extensions())?.clone();
        let fill = carried::<Arc<Fill>>(&key.extensions)?;
        fill.commit(meta.response_header(), policy, old.content())?;
        Ok(true)
    }

    /// Pingora purges only for an eviction manager or through `is_purge`, and neither is used.
    async fn purge(
        &'static self,
        _: PurgeTarget<'_>,
        _: PurgeType,
        _: &SpanHandle,
    ) -> Result<PurgeOutcome> {
        Ok(PurgeOutcome::NotFound)
    }

    fn as_any(&self) -> &(dyn Any + Send + Sync + 'static) {
        self
    }
}

struct Reader {
    body: Bytes,
    unread: Option<Bytes>,
}

#[async_trait]
impl HandleHit for Reader {
    async fn read_body(&mut self) -> Result<Option<Bytes>> {
        Ok(self.unread.take())
    }

    async fn finish(
        self: Box<Self>,
        _: &'static (dyn Storage + Sync),
        _: &CacheKey,
        _: &SpanHandle,
    ) -> Result<()> {
        Ok(())
    }

    fn can_seek(&self) -> bool {
        true
    }

    fn seek(&mut self, start: usize, end: Option<usize>) -> Result<()> {
        let part = self.body.get(start..end.unwrap_or(self.body.len()));
        let part = part.or_err(InternalError, "range outside the stored body")?;
        self.unread = Some(self.body.slice_ref(part));
        Ok(())
    }

    fn as_any(&self) -> &(dyn Any + Send + Sync) {
        self
    }

    fn as_any_mut(&mut self) -> &mut (dyn Any + Send + Sync) {
        self
    }
}

struct Writer {
    fill: Arc<Fill>,
    head: ResponseHeader,
    policy: Policy,
    scanner: Option<Scanner>,
    body: Vec<u8>,
}

#[async_trait]
impl HandleMiss for Writer {
    async fn write_body(&mut self, data: Bytes, _end: bool) -> Result<()> {
        if let Some(scanner) = &mut self.scanner {
            scanner.write(&data);
        }
        self.body.extend_from_slice(&data);
        Ok(())
    }

    async fn finish(self: Box<Self>) -> Result<MissFinishType> {
        if self.fill.is_cut_short(&self.head, &self.body) {
            return pingora::Error::e_explain(InternalError, "the body is cut short");
        }
        let size = self.body.len();
        let links = self.scanner.map(|scanner| Arc::new(scanner.finish()));
        let body = Bytes::from(self.body.into_boxed_slice());
        self.fill.commit(
            &self.head,
            self.policy,
            Content {
                body,
                links,
                encoded_variants: Arc::default(),
            },
        )?;
        Ok(MissFinishType::Created(size))
    }
}
