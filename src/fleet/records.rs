//! Observations and prefetches as they travel between nodes. Neither has an address, nor a cookie
//! other than the keyed ones that three visitors have sent.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::links::Links;
use crate::observation::{
    Agent, CopyInfo, Kind, Observation, Prefetched, Served, Variant, VisitorId,
};
use crate::target::Target;
use crate::time::Timestamp;

pub enum LocalEvent<'a> {
    Seen(&'a Observation),
    Prefetched(&'a Target, &'a Variant, &'a Prefetched),
}

pub enum PeerEvent {
    Seen(Observation),
    Prefetched(Target, Arc<Variant>, Prefetched),
}

#[derive(Serialize, Deserialize)]
pub struct Record {
    target: Target,
    https: bool,
    host: Box<str>,
    headers: Vec<(String, Vec<u8>)>,
    location: Option<Target>,
    copy: Option<WireCopy>,
    event: Event,
}

#[derive(Serialize, Deserialize)]
enum Event {
    Seen(WireSeen),
    Stored(Kind),
    Redirected,
    Useless(Duration),
    Failed(Duration),
    Disallowed,
    NotSent,
}

#[derive(Serialize, Deserialize)]
struct WireSeen {
    at: u64,
    visitor: u64,
    agent: Agent,
    referrer: Option<Target>,
    kind: Kind,
    status: u16,
    served: Served,
}

#[derive(Serialize, Deserialize)]
struct WireCopy {
    id: u64,
    size: u32,
    lifetime: u64,
    fresh_until: u64,
    origin_time: u32,
    links: Option<Arc<Links>>,
}

impl Record {
    /// A copy's links are included only if `needs_sending` returns true for them.
    pub fn of(local: LocalEvent<'_>, needs_sending: impl Fn(u64, &Links) -> bool) -> Self {
        let (target, variant) = match local {
            LocalEvent::Seen(seen) => (&seen.target, &*seen.variant),
            LocalEvent::Prefetched(target, variant, _) => (target, variant),
        };
        let (event, location, copy) = match local {
            LocalEvent::Seen(seen) => {
                let event = Event::Seen(WireSeen {
                    at: seen.at.micros(),
                    visitor: seen.visitor.0,
                    agent: seen.agent,
                    referrer: seen.referrer.clone(),
                    kind: seen.kind,
                    status: seen.status,
                    served: seen.served,
                });
                (event, seen.location.clone(), seen.copy.as_ref())
            }
            LocalEvent::Prefetched(.., outcome) => match outcome {
                Prefetched::Stored { kind, copy } => (Event::Stored(*kind), None, Some(copy)),
                Prefetched::Redirected { location, copy } => {
                    (Event::Redirected, location.clone(), copy.as_ref())
                }
                Prefetched::Useless { origin_time } => (Event::Useless(*origin_time), None, None),
                Prefetched::Failed { origin_time } => (Event::Failed(*origin_time), None, None),
                Prefetched::Disallowed => (Event::Disallowed, None, None),
                Prefetched::NotSent => (Event::NotSent, None, None),
            },
        };
        // The model takes no links from a bot's request.
        let is_read = match &event {
            Event::Seen(seen) => seen.agent == Agent::Person && seen.kind != Kind::Data,
            _ => true,
        };
        let to_wire = |copy: &CopyInfo| WireCopy {
            id: copy.id,
            size: copy.size.try_into().unwrap_or(u32::MAX),
            lifetime: copy.lifetime.as_millis().try_into().unwrap_or(u64::MAX),
            fresh_until: copy.fresh_until.micros(),
            origin_time: copy.origin_time.as_micros().try_into().unwrap_or(u32::MAX),
            links: copy
                .links
                .clone()
                .filter(|links| is_read && needs_sending(copy.id, links)),
        };
        Self {
            target: target.clone(),
            https: variant.https,
            host: variant.host.clone(),
            headers: variant
                .headers
                .iter()
                .map(|(name, value)| (name.as_str().into(), value.as_bytes().into()))
                .collect(),
            // A redirect that may not be cached may carry a token.
            location: location.filter(|_| copy.is_some()),
            copy: copy.map(to_wire),
            event,
        }
    }

    /// `local_time` converts the sender's times to this node's clock.
    pub fn into_event(
        self,
        now: Timestamp,
        local_time: impl Fn(u64) -> Timestamp,
    ) -> Option<PeerEvent> {
        let mut headers = Vec::new();
        for (name, value) in self.headers {
            headers.push((name.try_into().ok()?, value.try_into().ok()?));
        }
        let variant = Arc::new(Variant {
            https: self.https,
            host: self.host,
            headers,
        });
        let (target, location) = (self.target, self.location);
        let copy = self.copy.map(|copy| CopyInfo {
            id: copy.id,
            size: copy.size.into(),
            lifetime: Duration::from_millis(copy.lifetime),
            fresh_until: local_time(copy.fresh_until),
            origin_time: Duration::from_micros(copy.origin_time.into()),
            links: copy.links,
        });
        let bounded = |time: Duration| time.min(Duration::from_micros(u32::MAX.into()));
        let outcome = match self.event {
            Event::Seen(seen) => {
                return Some(PeerEvent::Seen(Observation {
                    at: local_time(seen.at).min(now),
                    target,
                    variant,
                    visitor: VisitorId(seen.visitor),
                    agent: seen.agent,
                    referrer: seen.referrer,
                    kind: seen.kind,
                    status: seen.status,
                    location,
                    served: seen.served,
                    copy,
                }));
            }
            Event::Stored(kind) => Prefetched::Stored { kind, copy: copy? },
            Event::Redirected => Prefetched::Redirected { location, copy },
            Event::Useless(time) => Prefetched::Useless {
                origin_time: bounded(time),
            },
            Event::Failed(time) => Prefetched::Failed {
                origin_time: bounded(time),
            },
            Event::Disallowed => Prefetched::Disallowed,
            Event::NotSent => Prefetched::NotSent,
        };
        Some(PeerEvent::Prefetched(target, variant, outcome))
    }
}

impl PeerEvent {
    /// Returns the copy's id and its links.
    pub(super) fn links(&self) -> Option<(u64, &Links)> {
        let copy = match self {
            Self::Seen(seen) => seen.copy.as_ref()?,
            Self::Prefetched(.., Prefetched::Stored { copy, .. }) => copy,
            Self::Prefetched(..) => return None,
        };
        Some((copy.id, copy.links.as_deref()?))
    }
}
