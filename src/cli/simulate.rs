//! `foresail simulate`: what Foresail would have done with the requests of a log.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Context;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use strum::IntoEnumIterator;

use super::logs;
use crate::config::{Config, PredictorName, Site, Warm, parse_duration, parse_size};
use crate::logs::LinkTable;
use crate::simulate::{self, Comparison, Setup, Trace};

#[derive(clap::Args)]
pub struct Args {
    /// Access logs, plain or in gzip, zstd or zip, in any order; `-` is standard input
    #[arg(value_name = "LOG", required = true)]
    logs: Vec<PathBuf>,
    /// The site's links, one `from<TAB>to` a line
    #[arg(long, value_name = "TSV")]
    links: Option<PathBuf>,
    /// The predictors to run, with commas between them [default: blend]
    #[arg(long, value_name = "NAME", value_delimiter = ',', value_parser = predictor_names())]
    predictor: Vec<String>,
    /// How long a copy stays fresh [default: 5m]
    #[arg(long, value_name = "DURATION", value_parser = parse_ttl)]
    ttl: Option<Duration>,
    /// The same for images, styles, scripts and fonts [default: as --ttl]
    #[arg(long, value_name = "DURATION", value_parser = parse_ttl)]
    asset_ttl: Option<Duration>,
    /// Keep the site warm with this much of the origin's time; 0.25 is a quarter of one worker [default: 0.25]
    #[arg(long, value_name = "WORKERS", value_parser = Warm::parse_workers)]
    warm: Option<Option<f64>>,
    /// Serve an expired copy for this long while it is renewed
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    stale: Option<Duration>,
    /// Such as 256MiB [default: unbounded]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    cache_size: Option<u64>,
    /// The most origin fetches, warming aside, as a multiple of a plain cache's [default: 2]
    #[arg(long, value_name = "TIMES", value_parser = parse_load)]
    origin_load: Option<f64>,
    /// Take the defaults, rules and deny list from a site in this YAML file
    #[arg(short, long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Which site, if the file has several
    #[arg(long, value_name = "NAME", requires = "config")]
    site: Option<String>,
    /// Print every measure as JSON, instead of the table
    #[arg(long)]
    json: bool,
    /// Also write a page that plots page waits removed against warming, origin load and cache size
    #[arg(long, value_name = "FILE.html", value_parser = parse_report)]
    report: Option<PathBuf>,
}

const ALL: &str = "all";
const DEFAULT_TTL: Duration = Duration::from_secs(300);

fn predictor_names() -> impl TypedValueParser<Value = String> {
    let names = PredictorName::iter().map(<&str>::from);
    PossibleValuesParser::new(names.chain([ALL]))
}

fn parse_ttl(text: &str) -> Result<Duration, String> {
    let ttl = Some(parse_duration(text)?).filter(|ttl| !ttl.is_zero());
    ttl.ok_or("must be above zero, or nothing is cached".into())
}

fn parse_load(text: &str) -> Result<f64, &'static str> {
    let load = text.trim_end_matches(['x', '×']).parse().ok();
    let load = load.filter(|load: &f64| load.is_finite() && *load >= 1.0);
    load.ok_or("must be a number of at least 1; 2 allows twice the fetches of a plain cache")
}

/// `--report *.log` would otherwise write over a log.
fn parse_report(text: &str) -> Result<PathBuf, String> {
    let path = PathBuf::from(text);
    let extension = path.extension().unwrap_or_default().to_ascii_lowercase();
    match path.parent() {
        _ if extension != "html" && extension != "htm" => Err("must end in .html".into()),
        Some(folder) if folder != Path::new("") && !folder.is_dir() => {
            Err(format!("there is no directory {}", folder.display()))
        }
        _ => Ok(path),
    }
}

impl Args {
    pub fn run(self) -> anyhow::Result<()> {
        let (site, cache) = match &self.config {
            Some(file) => {
                let config = Config::load(file)?;
                (config.site(self.site.as_deref())?.clone(), config.cache)
            }
            None => (Site::default(), Default::default()),
        };
        let setups = self.setups(&site);
        let links = self.links.as_deref().map(LinkTable::open).transpose()?;
        let links = links.unwrap_or_default();
        logs::warn(&links.warnings);
        let mut trace = Trace::new(logs::open(&self.logs)?.of_site(&site), links, site, cache)?;
        trace.asset_ttl = self.asset_ttl;
        let results = logs::with_progress("simulating", |progress| {
            simulate::run_all(&trace, &setups, progress)
        })?;
        if self.json {
            super::print(simulate::json(&trace, &results)?)?;
            if self.report.is_none() {
                return Ok(());
            }
        }
        let comparison = logs::with_progress("comparing", |progress| {
            Comparison::run(&trace, results, progress)
        })?;
        if !self.json {
            super::print(simulate::text(&trace, &comparison))?;
        }
        if let Some(file) = &self.report {
            let page = logs::with_progress("plotting", |progress| {
                simulate::report(&trace, &comparison, progress)
            })?;
            fs::write(file, page).with_context(|| format!("cannot write {}", file.display()))?;
        }
        Ok(())
    }

    fn setups(&self, site: &Site) -> Vec<Setup> {
        let is_wanted = |predictor: &PredictorName| match &self.predictor[..] {
            [] => *predictor == site.prefetch.predictor,
            names => (names.iter()).any(|name| name == ALL || name == <&str>::from(*predictor)),
        };
        let setup = |predictor| Setup {
            predictor,
            max_origin_load: self.origin_load.unwrap_or(site.prefetch.max_origin_load),
            cache_size: self.cache_size,
            ttl: self.ttl.or(site.cache.default_ttl).unwrap_or(DEFAULT_TTL),
            warm: (self.warm.is_some() || site.warm.enabled)
                .then(|| self.warm.flatten().unwrap_or(site.warm.workers)),
            stale: self.stale.or(site.cache.stale_while_revalidate),
        };
        PredictorName::iter().filter(is_wanted).map(setup).collect()
    }
}
