//! What types cannot say: ranges, duplicates, and keys that depend on each other.

use std::collections::{HashMap, HashSet};
use std::hash::Hash;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::Path;

use bytesize::ByteSize;
use rustls_pki_types::ServerName;
use url::{Host, Url};

use super::error::quoted;
use super::{Admin, Backend, Cache, Config, Error, Patterns, Prefetch, Site, values};

use crate::target::resolved_path;

const MAX_THREADS: usize = 1024;
const MAX_QUEUE: usize = 65_536;
const MAX_LISTENERS: usize = 256;

pub fn require(holds: bool, key: impl Into<String>, cure: impl Into<String>) -> Result<(), Error> {
    if holds {
        Ok(())
    } else {
        Err(Error::new(key, cure))
    }
}

pub fn above_zero(holds: bool, key: &str, example: &str) -> Result<(), Error> {
    require(holds, key, format!("must be above zero, such as {example}"))
}

pub fn config(config: &Config) -> Result<(), Error> {
    addresses(config)?;
    require(
        config.threads.map_or(1, usize::from) <= MAX_THREADS,
        "threads",
        format!("must be from 1 to {MAX_THREADS}; leave it out to use every core"),
    )?;
    let shutdown = config.shutdown_timeout;
    above_zero(!shutdown.is_zero(), "shutdown_timeout", "30s")?;
    require(
        (config.state_dir.as_ref()).is_none_or(|path| !path.as_os_str().is_empty()),
        "state_dir",
        "the path is empty; name a directory or remove the key",
    )?;
    above_zero(!config.save_interval.is_zero(), "save_interval", "5m")?;
    cache(&config.cache)?;
    config.limits.validate()?;
    if let Some(fleet) = &config.fleet {
        fleet.validate()?;
    }
    if let Some(log) = &config.access_log
        && !log.is_standard_output()
    {
        let exists = |directory: &Path| directory.as_os_str().is_empty() || directory.is_dir();
        require(
            log.path.parent().is_some_and(exists) && !log.path.is_dir(),
            "access_log",
            "must name a file in a directory that exists, or be `\"-\"` for standard output",
        )?;
    }
    require(
        !config.sites.is_empty(),
        "sites",
        "there is no site; the least is `sites: [{ backends: [\"http://127.0.0.1:3000\"] }]`",
    )?;
    for (index, each) in config.sites.iter().enumerate() {
        site(each, config).map_err(|error| under_key(&format!("sites[{index}]"), error))?;
    }
    distinct_sites(&config.sites)
}

fn under_key(parent: &str, mut error: Error) -> Error {
    error.key = format!("{parent}.{}", error.key);
    error
}

fn addresses(config: &Config) -> Result<(), Error> {
    require(
        (1..=MAX_LISTENERS).contains(&config.listen.len()),
        "listen",
        format!("needs from 1 to {MAX_LISTENERS} addresses, such as 127.0.0.1:8080"),
    )?;
    require(
        (config.admin.token_file.as_ref()).is_none_or(|path| !path.as_os_str().is_empty()),
        "admin.token_file",
        "the path is empty; name a file or remove the key",
    )?;
    let admin = config.admin.listen;
    for (index, listener) in config.listen.iter().enumerate() {
        let (key, address) = (format!("listen[{index}]"), listener.address);
        for (place, certificate) in listener.tls.iter().enumerate() {
            let key = match listener.tls.len() {
                1 => format!("{key}.tls"),
                _ => format!("{key}.tls[{place}]"),
            };
            certificate.load().map_err(|error| under_key(&key, error))?;
        }
        require(
            !listener.proxy_protocol || !config.trusted_proxies.is_empty(),
            format!("{key}.proxy_protocol"),
            "is accepted only from `trusted_proxies`, which is empty; list the load balancer's addresses there",
        )?;
        let mut before = config.listen[..index].iter().map(|l| l.address);
        if let Some(earlier) = before.find(|earlier| overlap(*earlier, address)) {
            let cure = format!("{address} is already covered by {earlier}; keep one");
            return Err(Error::new(key, cure));
        }
        // Name a key that the operator wrote.
        let is_default = admin == Admin::default().listen;
        require(
            !overlap(address, admin),
            if is_default { &key } else { "admin.listen" },
            format!(
                "the listener {address} and the admin address {admin} share a port; give one of them another"
            ),
        )?;
    }
    require(
        config.admin.token()?.is_some() || admin.ip().to_canonical().is_loopback(),
        "admin.listen",
        format!(
            "other machines can reach {admin}; use a loopback address, or set `admin.token_file` in a configuration file"
        ),
    )
}

/// Whether only one of the two could be bound.
fn overlap(a: SocketAddr, b: SocketAddr) -> bool {
    let [a, b] = [a, b].map(|address| SocketAddr::new(address.ip().to_canonical(), address.port()));
    let any = a.is_ipv4() == b.is_ipv4() && (a.ip().is_unspecified() || b.ip().is_unspecified());
    a.port() != 0 && a.port() == b.port() && (any || a.ip() == b.ip())
}

fn cache(cache: &Cache) -> Result<(), Error> {
    cache.disk.iter().try_for_each(super::Disk::validate)?;
    require(
        cache.size > 0,
        "cache.size",
        "must be above zero; to cache nothing, set a site's `cache.enabled` to false",
    )?;
    above_zero(cache.max_object_size > 0, "cache.max_object_size", "16MiB")?;
    require(
        cache.max_object_size <= cache.size,
        "cache.max_object_size",
        format!(
            "is larger than `cache.size` ({}); lower it or raise the size",
            ByteSize(cache.size)
        ),
    )?;
    require(
        is_share(cache.waiting_room),
        "cache.waiting_room",
        "must be above 0 and below 1, such as 0.25",
    )?;
    require(
        (cache.waiting_room..1.0).contains(&cache.max_waiting_room),
        "cache.max_waiting_room",
        "must be at least `cache.waiting_room` and below 1, such as 0.5",
    )
}

fn is_share(value: f64) -> bool {
    value > 0.0 && value < 1.0
}

fn site(site: &Site, config: &Config) -> Result<(), Error> {
    require(
        site.name.len() <= 255 && !site.name.contains(char::is_control),
        "name",
        "must be at most 255 bytes, without control characters",
    )?;
    require(
        !site.backends.is_empty(),
        "backends",
        "a site needs a backend; add `backends: [\"http://127.0.0.1:3000\"]`",
    )?;
    let mut seen = HashSet::new();
    for (index, backend) in site.backends.iter().enumerate() {
        let key = format!("backends[{index}]");
        let shown = quoted(&backend.name());
        connection(backend).map_err(|error| under_key(&key, error))?;
        require(
            seen.insert(&backend.url),
            &key,
            format!("{shown} is given twice; keep one"),
        )?;
        let mut own = config.listen.iter().map(|listener| listener.address);
        require(
            !own.any(|address| reaches(&backend.url, address)),
            key,
            format!(
                "{shown} is where Foresail itself listens; give Foresail another port to listen on"
            ),
        )?;
    }
    let check = site.health_check.clone().unwrap_or_default();
    for (key, time) in [
        ("timeouts.connect", site.timeouts.connect),
        ("timeouts.read", site.timeouts.read),
        ("timeouts.write", site.timeouts.write),
        ("queue.timeout", site.queue.timeout),
        ("health_check.interval", check.interval),
        ("health_check.timeout", check.timeout),
    ] {
        above_zero(!time.is_zero(), key, "30s")?;
    }
    require(
        values::is_target(&check.path),
        "health_check.path",
        "must be a path without spaces, such as /healthz",
    )?;
    require(
        site.queue.size <= MAX_QUEUE,
        "queue.size",
        format!("must be at most {MAX_QUEUE}"),
    )?;
    let is_name = |name: &String| values::is_word(name, "-_.");
    require(
        site.sticky_cookie.as_ref().is_none_or(is_name),
        "sticky_cookie",
        "must be a cookie's name, of letters, digits, `-`, `_` and `.`",
    )?;
    require(
        site.origin_host
            .as_ref()
            .is_none_or(|host| !host.contains('@') && host.parse::<http::uri::Authority>().is_ok()),
        "origin_host",
        "must be a host with an optional port, such as app.internal:8000",
    )?;
    let hints = &site.hints;
    require(
        hints.path.len() > 2
            && hints.path.ends_with('/')
            && values::is_word(&hints.path, "/._-~")
            && resolved_path(&hints.path) == hints.path,
        "hints.path",
        "must be a directory that the site does not use, between slashes, such as /.foresail/",
    )?;
    require(
        hints.max_pages <= 50,
        "hints.max_pages",
        "must be at most 50, which is all that browsers fetch",
    )?;
    require(
        (0.0..=1.0).contains(&hints.min_probability),
        "hints.min_probability",
        "must be from 0 to 1, such as 0.2",
    )?;
    (site.cache.validate(None)).map_err(|error| under_key("cache", error))?;
    for (index, rule) in site.rules.iter().enumerate() {
        let checked = site.cache.validate(Some(&rule.cache));
        checked.map_err(|error| under_key(&format!("rules[{index}].cache"), error))?;
    }
    (site.crawlers.validate()).map_err(|error| under_key("crawlers", error))?;
    (site.warm.validate()).map_err(|error| under_key("warm", error))?;
    prefetch(&site.prefetch).map_err(|error| under_key("prefetch", error))
}

fn connection(backend: &Backend) -> Result<(), Error> {
    let https = backend.url.scheme() == "https";
    for (key, given) in [
        ("ca_file", backend.ca_file.is_some()),
        ("server_name", backend.server_name.is_some()),
    ] {
        require(
            https || !given,
            key,
            "applies only to an https:// backend; change the URL or remove the key",
        )?;
    }
    let server_name = backend.server_name.as_deref();
    require(
        server_name.is_none_or(|name| ServerName::try_from(name).is_ok()),
        "server_name",
        "must be a host name or an IP address, without scheme or port",
    )?;
    backend.ca_certs().map(drop)
}

/// Whether a backend's URL points at the listener, as far as can be told without DNS.
fn reaches(backend: &Url, listener: SocketAddr) -> bool {
    let ip: IpAddr = match backend.host() {
        Some(Host::Ipv4(ip)) => ip.into(),
        Some(Host::Ipv6(ip)) => ip.into(),
        Some(Host::Domain("localhost")) => Ipv4Addr::LOCALHOST.into(),
        _ => return false,
    };
    let local = ip.is_loopback() || ip == listener.ip();
    let port = backend.port_or_known_default();
    local && port.is_some_and(|port| overlap((ip, port).into(), listener))
}

fn prefetch(prefetch: &Prefetch) -> Result<(), Error> {
    require(
        (5000..=1_000_000).contains(&prefetch.max_urls),
        "max_urls",
        "must be from 5000 to 1000000",
    )?;
    require(
        prefetch.max_origin_load.is_finite() && prefetch.max_origin_load >= 1.0,
        "max_origin_load",
        "must be a finite number of at least 1; 2 allows twice the fetches of a plain cache",
    )?;
    require(
        (0.0..=1.0).contains(&prefetch.threshold.unwrap_or(0.0)),
        "threshold",
        "must be a probability from 0 to 1; leave it out to have it set from the origin's load",
    )?;
    for (key, value, most) in [
        ("dps.order", prefetch.dps.order, 8),
        ("ppm.order", prefetch.ppm.order, 8),
        ("random.candidates", prefetch.random.candidates, 64),
        ("rules.support", prefetch.rules.support, 100_000),
        ("rules.candidates", prefetch.rules.candidates, 64),
        ("rules.visits", prefetch.rules.visits, 100_000),
        ("markov.order", prefetch.markov.order, 2),
        ("markov.min_count", prefetch.markov.min_count as usize, 100),
        ("pattern.length", prefetch.pattern.length, 32),
        ("subset.length", prefetch.subset.length, 32),
    ] {
        let cure = format!("must be from 1 to {most}");
        require((1..=most).contains(&value), key, cure)?;
    }
    let follower = prefetch.most_common_follower.threshold;
    for (key, share) in [
        ("rules.confidence", prefetch.rules.confidence),
        ("subset.share", prefetch.subset.share),
        ("most_common_follower.threshold", follower),
    ] {
        let cure = "must be above 0 and at most 1, such as 0.25";
        require(share > 0.0 && share <= 1.0, key, cure)?;
    }
    above_zero(prefetch.rules.max_size > 0, "rules.max_size", "1MiB")?;
    require(
        is_share(prefetch.pagerank.damping),
        "pagerank.damping",
        "must be above 0 and below 1, such as 0.8",
    )?;
    require(
        prefetch.pagerank.cluster_size > 0,
        "pagerank.cluster_size",
        "must be at least 1",
    )
}

fn distinct_sites(sites: &[Site]) -> Result<(), Error> {
    let sites = || sites.iter().enumerate();
    let catch_alls = sites().filter(|(_, site)| site.hosts.is_empty() && site.paths.is_none());
    if let Some((first, second)) = repeated(catch_alls.map(|(index, _)| ((), index))) {
        return Err(Error::new(
            format!("sites[{second}].hosts"),
            format!(
                "sites[{first}] already serves any host; give one of the two its `hosts` or `paths`"
            ),
        ));
    }
    let routes = sites().flat_map(|(index, site)| {
        let any = site.hosts.is_empty().then_some(None);
        let hosts = site.hosts.iter().map(Some).chain(any);
        let paths = site.paths.iter().flat_map(Patterns::texts);
        hosts.flat_map(move |host| paths.clone().map(move |path| ((host, path), (index, path))))
    });
    if let Some(((first, _), (second, path))) = repeated(routes) {
        return Err(Error::new(
            format!("sites[{second}].paths"),
            format!(
                "sites[{first}] already serves {} on the same host; keep one",
                quoted(path)
            ),
        ));
    }
    let whole_hosts = sites().filter(|(_, site)| site.paths.is_none());
    let hosts = whole_hosts.flat_map(|(site, Site { hosts, .. })| {
        let places = hosts.iter().enumerate();
        places.map(move |(index, host)| (host, (site, index, host)))
    });
    if let Some(((first, ..), (second, index, host))) = repeated(hosts) {
        return Err(Error::new(
            format!("sites[{second}].hosts[{index}]"),
            format!(
                "{} is already a host of sites[{first}]; keep one, or give one of the two its `paths`",
                quoted(host)
            ),
        ));
    }
    let names = sites().map(|(index, site)| (&site.name, (index, &site.name)));
    if let Some(((first, _), (second, name))) = repeated(names) {
        return Err(Error::new(
            format!("sites[{second}].name"),
            format!(
                "{} is already the name of sites[{first}]; choose another",
                quoted(name)
            ),
        ));
    }
    Ok(())
}

/// The two places of the first value that comes twice.
fn repeated<V: Hash + Eq, P: Copy>(mut values: impl Iterator<Item = (V, P)>) -> Option<(P, P)> {
    let mut seen = HashMap::new();
    values.find_map(|(value, place)| seen.insert(value, place).map(|first| (first, place)))
}
