//! One request of a log: as it is kept between passes, and as it is handed out.

use std::hash::{BuildHasher, Hash};
use std::sync::Arc;
use std::time::Duration;

use foldhash::quality::FixedState;
use serde::{Deserialize, Serialize};

use super::format::{Fault, Line, address, host_name, split_url, wire_form};
use super::headers::Logged;
use super::{Log, kind_of};
use crate::agent::is_bot;
use crate::observation::{Agent, CopyInfo, Kind, Observation, Served, Variant, VisitorId};
use crate::target::{IgnoredParams, MAX_TARGET_BYTES, Target};
use crate::time::Timestamp;

const MAX_AGENT_BYTES: usize = 512;

/// A request as parsed. Who the visitor is, and whether the referrer is the site's own, are decided
/// once the whole log has been read.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Entry {
    pub micros: u64,
    /// Hashes of the address and the user agent. `None` where the log has no such address.
    pub client: Option<u64>,
    pub forwarded_for: Option<u64>,
    pub host: String,
    pub method: String,
    pub target: String,
    pub status: u16,
    pub size: Option<u64>,
    /// Its host and its target.
    pub referrer: Option<(String, String)>,
    pub agent: String,
    pub duration: Option<Duration>,
    pub bare_duration: Option<f64>,
    pub headers: Logged,
}

impl Entry {
    /// `None` for a line that asks for no path: `OPTIONS *`, `CONNECT`, or a broken request.
    pub fn new(line: &Line, at: Timestamp) -> Result<Option<Self>, Fault> {
        let is_method =
            !line.method.is_empty() && line.method.bytes().all(|b| b.is_ascii_graphic());
        let Some((authority, target)) = split_url(&line.url).filter(|_| is_method) else {
            return Ok(None);
        };
        let target = wire_form(&target);
        if target.len() > MAX_TARGET_BYTES {
            return Err(Fault::LongUrl);
        }
        let agent = if line.agent == "-" { "" } else { &line.agent };
        let client = match address(&line.client) {
            Some(address) => Some(hash((address, agent))),
            None if matches!(&*line.client, "" | "-") => None,
            None => Some(hash((&line.client, agent))),
        };
        let referrer = split_url(&line.referrer)
            .map(|(authority, target)| (host_name(authority), wire_form(&target)))
            .filter(|(_, target)| target.len() <= MAX_TARGET_BYTES);
        let host = host_name(authority).or_else(|| host_name(&line.host));
        Ok(Some(Self {
            micros: at.micros(),
            client,
            forwarded_for: address(&line.forwarded_for).map(|address| hash((address, agent))),
            host: host.unwrap_or_default(),
            method: line.method.to_string(),
            target,
            status: line.status,
            size: line.size,
            referrer: referrer.map(|(host, target)| (host.unwrap_or_default(), target)),
            agent: agent[..agent.floor_char_boundary(MAX_AGENT_BYTES)].into(),
            duration: line.duration,
            bare_duration: line.bare_duration,
            headers: Logged::of(line),
        }))
    }

    pub fn visitor(&self, by_forwarded_for: bool) -> Option<u64> {
        let forwarded = self.forwarded_for.filter(|_| by_forwarded_for);
        forwarded.or(self.client)
    }
}

/// The same in every run, so that a simulation can be repeated.
pub fn hash(value: impl Hash) -> u64 {
    FixedState::default().hash_one(value)
}

#[derive(Clone, Debug)]
pub struct Record {
    pub at: Timestamp,
    /// `None` when the log names no client. Each such request is then a visit of its own, and
    /// proves nothing about how many visitors a URL had.
    pub visitor: Option<VisitorId>,
    /// In lower case, without a port. Empty when the log names none.
    pub host: String,
    pub method: String,
    /// With its whole query. It starts with `/` and is printable ASCII.
    pub target: Target,
    pub status: u16,
    /// The bytes sent, which are not the object's size unless the status is 200.
    pub size: Option<u64>,
    /// If it is on the same site.
    pub referrer: Option<Target>,
    pub user_agent: String,
    /// How long its response stays fresh, if the log says. [`super::Sieve`] works it out.
    pub lifetime: Option<Duration>,
    /// Its visitor asks for the same URLs again and again.
    pub is_polling: bool,
    pub headers: Logged,
    pub duration: Option<Duration>,
}

impl Record {
    pub(super) fn new(entry: Entry, log: &Log) -> Self {
        let visitor = entry.visitor(log.by_forwarded_for);
        let referrer = entry.referrer.as_ref();
        let referrer = referrer.filter(|(host, _)| log.own_hosts.contains(&entry.host, host));
        Self {
            at: Timestamp::from_micros(entry.micros),
            visitor: visitor.map(VisitorId),
            is_polling: visitor.is_some_and(|visitor| log.pollers.includes(visitor, &entry)),
            headers: entry.headers,
            lifetime: None,
            referrer: referrer.map(|(_, target)| target.as_str().into()),
            target: entry.target.as_str().into(),
            host: entry.host,
            method: entry.method,
            status: entry.status,
            size: entry.size,
            user_agent: entry.agent,
            duration: (entry.duration).or_else(|| log.units.duration(entry.bare_duration?)),
        }
    }

    /// Takes the parameters out that the site leaves out of its keys.
    pub fn strip(&mut self, ignored: &IgnoredParams) {
        for target in [&mut self.target]
            .into_iter()
            .chain(&mut self.referrer)
            .filter(|target| target.query().is_some())
        {
            *target = ignored.strip(target.as_str());
        }
    }

    pub fn is_bot(&self) -> bool {
        is_bot(self.user_agent.as_bytes())
    }

    pub fn kind(&self) -> Kind {
        kind_of(&self.target, &self.headers.content_type)
    }

    /// Without a client in the log, each request gets an id of its own.
    pub fn visitor_id(&self) -> VisitorId {
        let unique = || VisitorId(hash((self.at, &self.target, &self.referrer)));
        self.visitor.unwrap_or_else(unique)
    }

    /// What the proxy would have observed of this `GET`. A log does not say how it would have been
    /// served or whether it may be cached, so the caller does.
    pub fn observation(&self, served: Served, copy: Option<CopyInfo>) -> Observation {
        Observation {
            at: self.at,
            target: self.target.clone(),
            variant: Arc::new(Variant {
                host: self.host.as_str().into(),
                ..Variant::default()
            }),
            visitor: self.visitor_id(),
            agent: if self.is_bot() {
                Agent::Bot
            } else {
                Agent::Person
            },
            referrer: self.referrer.clone(),
            kind: self.kind(),
            status: match self.status {
                206 | 304 => 200,
                status => status,
            },
            location: None,
            served,
            copy,
        }
    }
}
