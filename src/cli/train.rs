//! `foresail train`: add what access logs teach to a site's saved model.

use std::path::PathBuf;

use anyhow::{Context, ensure};
use indicatif::HumanCount;

use super::logs;
use crate::config::{Config, NO_STATE_DIR};
use crate::prefetch::Training;

#[derive(clap::Args)]
pub struct Args {
    /// Access logs, plain or in gzip, zstd or zip, in any order; `-` is standard input
    #[arg(value_name = "LOG", required = true)]
    logs: Vec<PathBuf>,
    /// The YAML file that the proxy runs with
    #[arg(short, long, value_name = "FILE")]
    config: PathBuf,
    /// Which site, if the file has several
    #[arg(long, value_name = "NAME")]
    site: Option<String>,
}

impl Args {
    pub fn run(self) -> anyhow::Result<()> {
        let config = Config::load(&self.config)?;
        let site = config.site(self.site.as_deref())?;
        let state_dir = config.state_dir.as_deref().context(NO_STATE_DIR)?;
        config.carry_state_over()?;
        let mut training = Training::new(state_dir, site)?;
        let log = logs::open(&self.logs)?.of_site(site);
        logs::with_progress("learning", |progress| {
            progress.set_length(log.records().count() as u64);
            let mut records = progress.wrap_iter(log.records());
            records.try_for_each(|record| record.map(|record| training.learn(record)))
        })?;
        let requests = training.requests;
        ensure!(
            requests > 0,
            "nothing to learn: no line is a person's GET, answered 200 or 304, of a path that this site caches"
        );
        let trained = training.save()?;
        super::print(format_args!(
            "Learned from {} requests. The model has {} URLs; {} more were left out, being denied or short of three visitors.\nSaved to {}. A running proxy takes it in within seconds.",
            HumanCount(requests),
            HumanCount(trained.urls as u64),
            HumanCount(trained.left_out as u64),
            trained.file,
        ))
    }
}
