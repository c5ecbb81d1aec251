//! Why a response is being fetched, and what follows from that.

use std::time::Duration;

use super::rooms::Room;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// A visitor is waiting for it.
    Visitor,
    /// A visitor was answered with a stale copy or a range, and the cache wants the whole, fresh response.
    Background,
    /// A visitor may want it soon. Another node's copy will do if it stays fresh for `lead`.
    Prefetch { lead: Duration, room: Room },
    /// Foresail itself reads up to `limit` bytes of the body, as it does for `robots.txt`.
    /// What is read `afresh`, as sitemaps are, neither comes from the cache nor enters it.
    Read { limit: usize, afresh: bool },
}

impl Purpose {
    pub fn room(self) -> Room {
        match self {
            Self::Prefetch { room, .. } => room,
            _ => Room::Weighing,
        }
    }

    /// Whether somebody waits for the response.
    pub fn is_awaited(self) -> bool {
        matches!(self, Self::Visitor | Self::Read { .. })
    }

    /// Whether the fetch was given an idle worker. It then uses no other, and never queues.
    pub fn uses_idle_worker(self) -> bool {
        matches!(self, Self::Prefetch { .. } | Self::Read { .. })
    }

    /// Whether the response neither comes from the cache nor enters it.
    pub fn avoids_cache(self) -> bool {
        matches!(self, Self::Read { afresh: true, .. })
    }

    /// How long a copy must stay fresh to make the fetch needless.
    pub fn lead(self) -> Duration {
        match self {
            Self::Prefetch { lead, .. } => lead,
            _ => Duration::ZERO,
        }
    }
}
