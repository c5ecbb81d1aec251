//! The commands that await a reply on one connection.
//!
//! A command behind many large copies waits long although nothing is wrong. So the timeout counts
//! silence: the time since Redis last answered the oldest command, or one sent at about the same time.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::time::Timestamp;

#[derive(Default)]
pub struct Pending {
    /// When each command was sent, by ticket.
    sent: BTreeMap<u64, Timestamp>,
    tickets: u64,
    /// How many replies have broken the silence.
    pub progress: u64,
}

impl Pending {
    pub fn add(&mut self, now: Timestamp) -> u64 {
        self.tickets += 1;
        self.sent.insert(self.tickets, now);
        self.tickets
    }

    /// Commands that are sent together may reach Redis in any order. A reply to one that was sent
    /// more than `together` after the oldest comes from another shard of a cluster, and does not count.
    pub fn answered(&mut self, ticket: u64, together: Duration) {
        if let (Some(oldest), Some(sent)) = (self.sent.values().next(), self.sent.get(&ticket))
            && sent.since(*oldest) <= together
        {
            self.progress += 1;
        }
    }

    pub fn remove(&mut self, ticket: u64) {
        self.sent.remove(&ticket);
    }

    /// How long ago the oldest command was sent.
    pub fn backlog(&self, now: Timestamp) -> Duration {
        let oldest = self.sent.values().next();
        oldest.map_or(Duration::ZERO, |sent| now.since(*sent))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::tests::at;

    #[test]
    fn replies_from_the_head_of_the_line_break_the_silence() {
        let mut pending = Pending::default();
        let [first, second, third] = [9, 9, 11].map(|now| pending.add(at(now)));
        let mut answer = |ticket| {
            pending.answered(ticket, Duration::from_secs(1));
            pending.remove(ticket);
            (pending.progress, pending.backlog(at(12)).as_secs())
        };
        assert_eq!(
            [second, third, first].map(&mut answer),
            [(1, 3), (1, 3), (2, 0)]
        );
    }
}
