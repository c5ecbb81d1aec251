//! Gives the cache its disk, or goes on without one.

use std::fs::File;
use std::io::ErrorKind;

use crate::cache::Store;
use crate::cache::disk::{self, Directory, Disk, LastStore, Marker};
use crate::config::{Config, printable};
use crate::metrics::Metrics;
use crate::proxy::Proxy;

/// Fails only if another process has the directory. A disk that is missing stops no visitor.
pub fn lock(config: &Config, inherited: Option<File>) -> anyhow::Result<Option<Directory>> {
    let Some(settings) = &config.cache.disk else {
        return Ok(None);
    };
    let path = printable(&settings.path.to_string_lossy()).to_string();
    match Directory::lock(&settings.path, inherited) {
        Ok(directory) => Ok(Some(directory)),
        Err(error) if error.kind() == ErrorKind::ResourceBusy => anyhow::bail!(
            "another process is using the disk cache in {path}; stop it, or give this one a `cache.disk.path` of its own"
        ),
        Err(error) => {
            log::error!("going on without the disk cache, since {path} cannot be used: {error}");
            Ok(None)
        }
    }
}

/// Call this before any purge can arrive.
pub fn attach(
    config: &Config,
    directory: Option<&Directory>,
    store: &Store,
    proxy: &Proxy,
    metrics: &Metrics,
) -> std::io::Result<()> {
    disk::declare(metrics);
    let last = LastStore::new(config.state_dir.as_deref(), config.admin.listen);
    let Some(settings) = &config.cache.disk else {
        last.set(None);
        return Ok(());
    };
    metrics.disk_capacity.set(settings.size as i64);
    let marker = &*Box::leak(Box::new(Marker::new(
        config.state_dir.as_deref(),
        &settings.path,
    )));
    let purger = proxy.purger.clone();
    let on_purged = Box::new(move |site: &str, copies| purger.tell_learner(site, copies));
    let open = |directory: &Directory| {
        Disk::open(
            settings,
            directory.try_clone()?,
            marker,
            &last,
            config.fleet.is_some(),
            metrics,
            on_purged,
        )
    };
    store.attach(directory.map(open).transpose()?.ok_or(marker));
    proxy.drop_unshareable(None);
    Ok(())
}
