//! Tells whether a log's clients are its visitors, or a load balancer in front of them.

use std::net::IpAddr;
use std::sync::LazyLock;

use foldhash::{HashMap, HashSet};
use ipnet::IpNet;

use super::format::{Line, address};
use crate::config::is_within;

/// Only the first clients are counted, since a load balancer will be among them.
const MAX_CLIENTS: usize = 256;
/// A client with this share of the lines is a load balancer. The rest may be health checks.
const BALANCER_SHARE: f64 = 0.95;
/// Up to this many private addresses may be a pool of load balancers, if the log has enough lines to show it.
const MAX_BALANCERS: usize = 32;
const MIN_POOL_LINES: u64 = 50;

#[derive(Default)]
pub struct Clients {
    lines: u64,
    forwarded: u64,
    counts: HashMap<String, u64>,
    forwarded_addresses: HashSet<IpAddr>,
    /// Lines whose client is not a public address, and that name a forwarded one.
    forwarded_inside: u64,
    from_inside: u64,
    from_cdn: u64,
}

impl Clients {
    pub fn note(&mut self, line: &Line) {
        self.lines += 1;
        let client = address(&line.client);
        if let Some(forwarded) = address(&line.forwarded_for).filter(|ip| Some(*ip) != client) {
            if self.forwarded_addresses.len() < MAX_CLIENTS {
                self.forwarded_addresses.insert(forwarded);
            }
            self.forwarded += 1;
            self.forwarded_inside += u64::from(client.is_none_or(is_internal));
        }
        self.from_inside += u64::from(client.is_some_and(is_internal));
        self.from_cdn +=
            u64::from(client.is_some_and(is_cloudflares) || line.agent == "Amazon CloudFront");
        let name = client.map_or_else(|| line.client.to_string(), |ip| ip.to_string());
        let has_room = self.counts.len() < MAX_CLIENTS && !matches!(&*name, "" | "-");
        if has_room || self.counts.contains_key(&name) {
            *self.counts.entry(name).or_default() += 1;
        }
    }

    /// Whether to go by the forwarded-for field, and what to tell the operator.
    pub fn verdict(&self) -> (bool, Option<String>) {
        let is_sole = |(_, lines): &(&String, &u64)| {
            self.lines > 1 && **lines as f64 >= BALANCER_SHARE * self.lines as f64
        };
        let by_field = "visitors are told apart by the forwarded-for field";
        // A field with far fewer addresses than there are clients names servers, unless the clients are a CDN's.
        let is_cdn = self.from_cdn * 2 > self.lines;
        let names_visitors = is_cdn || self.forwarded_addresses.len() * 2 > self.counts.len();
        // Health checks may outnumber the visitors behind several balancers.
        let mostly_forwarded = (names_visitors && self.forwarded * 2 > self.lines)
            || self.forwarded_inside * 10 > self.lines;
        if let Some((client, _)) = self.counts.iter().find(is_sole) {
            let cause = format!(
                "the requests come from one client, {client}, which looks like a load balancer"
            );
            let by_agent = "visitors are told apart by user agent alone, which blurs their paths; add X-Forwarded-For to the log";
            let is_forwarded = self.forwarded > 0;
            let cure = if is_forwarded { by_field } else { by_agent };
            (is_forwarded, Some(format!("{cause}; {cure}")))
        } else if mostly_forwarded {
            let warning = format!("the requests come through proxies; {by_field}");
            (true, Some(warning))
        } else if is_cdn {
            let warning = "the clients are a CDN's addresses, so visitors cannot be told apart and the CDN's hits are missing; add X-Forwarded-For to the log";
            (false, Some(warning.into()))
        } else if self.lines >= MIN_POOL_LINES
            && self.counts.len() <= MAX_BALANCERS
            && self.from_inside as f64 >= BALANCER_SHARE * self.lines as f64
        {
            let warning = "the requests come from a few private addresses; if those are load balancers, visitors cannot be told apart, so add X-Forwarded-For to the log";
            (false, Some(warning.into()))
        } else {
            let warning = "the log names no clients, so each request counts as a visit of its own";
            (false, self.counts.is_empty().then(|| warning.into()))
        }
    }
}

pub fn may_be_proxy(address: IpAddr) -> bool {
    is_internal(address) || is_cloudflares(address)
}

fn is_cloudflares(address: IpAddr) -> bool {
    #[rustfmt::skip]
    static RANGES: LazyLock<Vec<IpNet>> = LazyLock::new(|| [
        "103.21.244.0/22", "103.22.200.0/22", "103.31.4.0/22", "104.16.0.0/13", "104.24.0.0/14", "108.162.192.0/18",
        "131.0.72.0/22", "141.101.64.0/18", "162.158.0.0/15", "172.64.0.0/13", "173.245.48.0/20", "188.114.96.0/20",
        "190.93.240.0/20", "197.234.240.0/22", "198.41.128.0/17", "2400:cb00::/32", "2405:8100::/32", "2405:b500::/32",
        "2606:4700::/32", "2803:f800::/32", "2a06:98c0::/29", "2c0f:f248::/32",
    ].iter().filter_map(|range| range.parse().ok()).collect());
    is_within(&RANGES, address)
}

fn is_internal(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(ip) => ip.is_private() || ip.is_loopback() || ip.is_link_local(),
        IpAddr::V6(ip) => ip.is_unique_local() || ip.is_loopback(),
    }
}
