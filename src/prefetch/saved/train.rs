//! Learning from a log's requests, and adding that to the saved model.

use std::path::Path;
use std::time::Duration;

use anyhow::Context;

use super::file::ModelFile;
use super::format::to_bytes;
use crate::config::Site;
use crate::logs::{Record, Sieve};
use crate::model::Model;
use crate::model::snapshot::{Contents, Filtered, Merge, SavedUrl};
use crate::observation::{CopyInfo, Served};
use crate::planner::deny_list;
use crate::time::Timestamp;

/// A longer gap, between two logs or before a line with a wrong date, counts as this long.
const MAX_GAP: Duration = Duration::from_secs(24 * 3600);
const LOCK_TIMEOUT: Duration = Duration::from_secs(120);

pub struct Training<'a> {
    site: &'a Site,
    sieve: Sieve<'a>,
    model: Model,
    file: ModelFile,
    /// The log's time, and the model's.
    last: Timestamp,
    now: Timestamp,
    pub requests: u64,
}

pub struct Trained {
    pub file: String,
    pub urls: usize,
    pub left_out: usize,
}

impl<'a> Training<'a> {
    /// Fails now, rather than after a long log, if nothing can be saved.
    pub fn new(state_dir: &Path, site: &'a Site) -> anyhow::Result<Self> {
        let file = ModelFile::new(state_dir, site);
        file.lock(LOCK_TIMEOUT)
            .with_context(|| cannot_save(&file))?;
        Ok(Self {
            site,
            sieve: Sieve::new(site),
            model: Model::for_training(&site.prefetch),
            file,
            last: Timestamp::default(),
            now: Timestamp::default(),
            requests: 0,
        })
    }

    /// Records come in order of time.
    pub fn learn(&mut self, mut record: Record) {
        if self.sieve.sift(&mut record).is_err() {
            return;
        }
        self.now = self.now + record.at.since(self.last).min(MAX_GAP);
        self.last = record.at;
        // Only a copy counts towards three visitors.
        let copy = (record.status == 200 && record.visitor.is_some()).then(|| CopyInfo {
            id: 0,
            size: record.size.unwrap_or(0),
            lifetime: Duration::ZERO,
            fresh_until: self.now,
            origin_time: Duration::ZERO,
            links: None,
        });
        let mut seen = record.observation(Served::Fetched, copy);
        seen.at = self.now;
        self.model.observe(&seen);
        self.requests += 1;
    }

    pub fn save(mut self) -> anyhow::Result<Trained> {
        let failed = cannot_save(&self.file);
        let lock = self.file.lock(LOCK_TIMEOUT).context(failed.clone())?;
        let mut whole = Model::for_training(&self.site.prefetch);
        let is_denied = deny_list(self.site);
        let saved = self.file.read_if_changed(Some(&lock));
        if let Some(saved) = saved.context(failed.clone())? {
            whole.merge(self.now, &saved, Merge::Sum);
        }
        // Filter first, so that URLs that cannot be saved do not evict others from a full model.
        let is_kept = |_, url: &SavedUrl| {
            (url.three_visitors || whole.find(&url.target).is_some()) && !is_denied(&url.target)
        };
        let learned = Filtered::keeping(&self.model.contents(self.now), is_kept).to_snapshot();
        whole.merge(self.now, &learned, Merge::Sum);
        let (contents, (site, unknown)) = (whole.contents(self.now), self.file.context());
        let urls = Filtered::without_private(&contents, is_denied)
            .urls()
            .count();
        self.file
            .replace(&to_bytes(&contents, &site, &unknown), &lock)
            .context(failed)?;
        Ok(Trained {
            file: self.file.name(),
            urls,
            left_out: self.model.urls() - learned.urls.len(),
        })
    }
}

fn cannot_save(file: &ModelFile) -> String {
    format!("cannot save to {}; check `state_dir`", file.name())
}
