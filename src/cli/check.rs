//! `foresail check`: load a configuration as `run` would, and open no socket.

use std::path::PathBuf;

use bytesize::ByteSize;

use crate::config::{Backend, Config, Site, SiteCache, Warm, printable};

#[derive(clap::Args)]
pub struct Args {
    /// The YAML file to check
    #[arg(short, long, value_name = "FILE")]
    config: PathBuf,
}

impl Args {
    pub fn run(self) -> anyhow::Result<()> {
        let config = Config::load(&self.config)?;
        super::print(printable(&format!("{} is valid", self.config.display())))?;
        super::print_lines(&summary(&config))
    }
}

fn summary(config: &Config) -> Vec<String> {
    let token = match &config.admin.token_file {
        Some(file) => format!(", with the token in {}", file.display()),
        None => String::new(),
    };
    let listen = joined(config.listen.iter().map(|listener| listener.address));
    let mut lines = vec![
        format!("listen  {listen}"),
        format!("admin   {}{token}", config.admin.listen),
        format!(
            "cache   {}, objects up to {}",
            ByteSize(config.cache.size),
            ByteSize(config.cache.max_object_size)
        ),
    ];
    if let Some(disk) = &config.cache.disk {
        let (size, largest) = (ByteSize(disk.size), ByteSize(disk.max_object_size()));
        lines.push(format!(
            "disk    {size} in {}, objects up to {largest}",
            disk.path.display()
        ));
    }
    let state_dir = config
        .state_dir
        .as_ref()
        .filter(|_| config.written.has("state_dir"));
    lines.extend(state_dir.map(|path| format!("state   {}", path.display())));
    lines.extend((config.access_log.iter()).map(|log| format!("log     {}", log.path.display())));
    if config.uses_acme() {
        lines.push(format!(
            "acme    {}, from {}",
            config.acme_hosts().join(", "),
            config.acme.directory
        ));
    }
    if let Some(fleet) = &config.fleet {
        let servers = joined(fleet.redis.iter());
        lines.push(format!("fleet   {}, through {servers}", fleet.name));
    }
    lines.extend(config.sites.iter().flat_map(site_summary));
    lines
}

fn site_summary(site: &Site) -> Vec<String> {
    let hosts = if site.hosts.is_empty() {
        "any".into()
    } else {
        site.hosts.join(", ")
    };
    let prefetch = if site.cache.enabled && site.prefetch.enabled {
        format!(
            "predictor {}, origin load up to {}× a plain cache's",
            site.prefetch.predictor, site.prefetch.max_origin_load
        )
    } else {
        "off".into()
    };
    let backends = joined(site.backends.iter().map(backend_summary));
    let mut lines = vec![
        format!("site    {}", site.name),
        format!("  hosts     {hosts}"),
        format!("  backends  {backends}"),
        format!("  cache     {}", cache_summary(&site.cache)),
        format!("  prefetch  {prefetch}"),
    ];
    if let Some(paths) = &site.paths {
        lines.insert(2, format!("  paths     {}", paths.texts().join(", ")));
    }
    if let Some(cookies) = &site.cache.session_cookies {
        lines.push(format!(
            "  sessions  only with these cookies: {}",
            cookies.join(", ")
        ));
    }
    lines.push(if site.warms() {
        let Warm {
            workers, max_rate, ..
        } = site.warm;
        format!("  warm      with {workers} workers, up to {max_rate} requests a second")
    } else {
        "  warm      off".into()
    });
    let stale = [
        (site.cache.stale_while_revalidate, "while renewing"),
        (site.cache.stale_if_error, "after an error"),
    ];
    let stale = stale.into_iter().filter_map(|(time, when)| {
        Some(format!("for {} {when}", humantime::format_duration(time?)))
    });
    let stale = joined(stale);
    if !stale.is_empty() {
        lines.push(format!("  stale     {stale}"));
    }
    if let Some(share) = site.crawlers.max_share {
        lines.push(format!(
            "  crawlers  up to {:.0}% of the workers",
            100.0 * share
        ));
    }
    if !site.rules.is_empty() {
        lines.push(format!("  rules     {}", site.rules.len()));
    }
    lines
}

fn cache_summary(cache: &SiteCache) -> String {
    let (times, shown) = (cache.lifetimes(None), humantime::format_duration);
    let mut summary = match (times.forced, times.default) {
        _ if !cache.enabled => return "off".into(),
        (Some(ttl), _) => format!("for {}, whatever the origin says", shown(ttl)),
        (None, Some(ttl)) => format!("as the origin says, else for {}", shown(ttl)),
        (None, None) => "as the origin says".into(),
    };
    summary.extend(
        times
            .max
            .map(|ttl| format!(", and for {} at most", shown(ttl))),
    );
    summary
}

fn backend_summary(backend: &Backend) -> String {
    let origin = backend.name();
    match backend.workers {
        Some(workers) => format!("{origin} (workers: {workers})"),
        None => origin,
    }
}

fn joined(items: impl Iterator<Item = impl ToString>) -> String {
    let texts: Vec<_> = items.map(|item| item.to_string()).collect();
    texts.join(", ")
}
