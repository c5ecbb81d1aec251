//! Tells whether a log's clients are its visitors, or a load balancer in front of them.

use std::net::IpAddr;

use foldhash::HashMap;

use super::format::{Line, address};

/// Only the first clients are counted, since a load balancer will be among them.
const MAX_CLIENTS: usize = 256;
/// A client with this share of the lines is a load balancer. The rest may be health checks.
const BALANCER_SHARE: f64 = 0.95;

#[derive(Default)]
pub struct Clients {
    lines: u64,
    forwarded: u64,
    counts: HashMap<String, u64>,
    /// Lines whose client is not a public address, and that name a forwarded one.
    forwarded_inside: u64,
}

impl Clients {
    pub fn note(&mut self, line: &Line) {
        self.lines += 1;
        let client = address(&line.client);
        if address(&line.forwarded_for).is_some() {
            self.forwarded += 1;
            self.forwarded_inside += u64::from(client.is_none_or(is_internal));
        }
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
        // Health checks may outnumber the visitors behind several balancers.
        let mostly_forwarded =
            self.forwarded * 2 > self.lines || self.forwarded_inside * 10 > self.lines;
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
        } else {
            let warning = "the log names no clients, so each request counts as a visit of its own";
            (false, self.counts.is_empty().then(|| warning.into()))
        }
    }
}

fn is_internal(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(ip) => ip.is_private() || ip.is_loopback() || ip.is_link_local(),
        IpAddr::V6(ip) => ip.is_unique_local() || ip.is_loopback(),
    }
}
