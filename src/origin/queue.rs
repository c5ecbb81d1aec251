//! Requests that wait for a worker, by priority. Within a priority addresses take turns, so one
//! that floods delays only itself.

use std::collections::VecDeque;
use std::net::IpAddr;

use hashlink::LinkedHashMap;
use strum::{EnumCount, EnumIter};

/// Who goes first when the origin is full. The greatest does.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, EnumCount, EnumIter)]
pub enum Priority {
    Crawler,
    /// It claims to be a browser, but its address keeps asking without any sign of being one.
    Doubtful,
    /// Nothing is known of it yet, as of every person who lands on the site.
    New,
    #[default]
    Real,
}

/// The line in which a request waits.
#[derive(Clone, Copy)]
pub struct Line {
    pub priority: Priority,
    pub address: IpAddr,
}

pub struct Queue<T> {
    /// By priority. The address whose turn is next comes first.
    lines: [LinkedHashMap<IpAddr, VecDeque<T>>; Priority::COUNT],
    lens: [usize; Priority::COUNT],
    limit: usize,
}

impl<T> Queue<T> {
    pub fn new(limit: usize) -> Self {
        Self {
            lines: Default::default(),
            lens: Default::default(),
            limit,
        }
    }

    pub fn len(&self) -> usize {
        self.lens.iter().sum()
    }

    pub fn crawlers(&self) -> usize {
        self.lens[Priority::Crawler as usize]
    }

    pub fn people(&self) -> usize {
        self.len() - self.crawlers()
    }

    /// When full, rejects and returns a waiter of the lowest priority: the last of the address with
    /// the most, which may be this one.
    pub fn push(&mut self, line: Line, waiter: T) -> Option<T> {
        let mut refused = None;
        if self.len() >= self.limit {
            refused = self.make_way(line);
            if refused.is_none() {
                return Some(waiter);
            }
        }
        let lines = &mut self.lines[line.priority as usize];
        match lines.get_mut(&line.address) {
            Some(waiters) => waiters.push_back(waiter),
            None => drop(lines.insert(line.address, VecDeque::from([waiter]))),
        }
        self.lens[line.priority as usize] += 1;
        refused
    }

    fn make_way(&mut self, line: Line) -> Option<T> {
        let rank = line.priority as usize;
        let lowest = self.lens[..=rank].iter().position(|len| *len > 0)?;
        let lengths = self.lines[lowest]
            .iter()
            .map(|(address, waiters)| (*address, waiters.len()));
        let (address, longest) = lengths.max_by_key(|(_, length)| *length)?;
        let own = self.lines[rank].get(&line.address).map_or(0, VecDeque::len);
        (lowest < rank || longest > own + 1).then(|| self.take(lowest, address, longest - 1))?
    }

    /// Removes the first waiter of a priority, in round-robin order, for which `offer` returns a value.
    pub fn serve<U>(
        &mut self,
        priority: Priority,
        mut offer: impl FnMut(&T) -> Option<U>,
    ) -> Option<(T, U)> {
        let rank = priority as usize;
        let (address, index, given) = self.lines[rank].iter().find_map(|(address, waiters)| {
            waiters
                .iter()
                .enumerate()
                .find_map(|(index, waiter)| Some((*address, index, offer(waiter)?)))
        })?;
        let waiter = self.take(rank, address, index)?;
        self.lines[rank].to_back(&address);
        Some((waiter, given))
    }

    pub fn leave(&mut self, line: Line, is_leaving: impl FnMut(&T) -> bool) -> Option<T> {
        let rank = line.priority as usize;
        let index = self.lines[rank]
            .get(&line.address)?
            .iter()
            .position(is_leaving)?;
        self.take(rank, line.address, index)
    }

    fn take(&mut self, rank: usize, address: IpAddr, index: usize) -> Option<T> {
        let waiters = self.lines[rank].get_mut(&address)?;
        let waiter = waiters.remove(index)?;
        if waiters.is_empty() {
            self.lines[rank].remove(&address);
        }
        self.lens[rank] -= 1;
        Some(waiter)
    }
}

#[cfg(test)]
mod tests {
    use strum::IntoEnumIterator;

    use super::*;

    fn line(priority: Priority, last: u8) -> Line {
        Line {
            priority,
            address: [192, 0, 2, last].into(),
        }
    }

    fn served(queue: &mut Queue<u32>) -> Vec<u32> {
        let next = || {
            Priority::iter()
                .rev()
                .find_map(|priority| queue.serve(priority, |_| Some(())))
        };
        std::iter::from_fn(next).map(|(n, ())| n).collect()
    }

    #[test]
    fn addresses_take_turns_and_a_flood_gives_up_its_own_places() {
        let address = |last| line(Priority::New, last);
        let mut queue = Queue::new(4);
        let refused: Vec<_> = (10..15).filter_map(|n| queue.push(address(1), n)).collect();
        assert_eq!(refused, [14]);
        assert_eq!(queue.push(address(2), 20), Some(13));
        assert_eq!(queue.push(address(3), 30), Some(12));
        assert_eq!(queue.push(address(3), 31), Some(31));
        assert_eq!((served(&mut queue), queue.len()), (vec![10, 20, 30, 11], 0));
    }

    #[test]
    fn the_lowest_priority_is_served_last_and_leaves_first() {
        let mut queue = Queue::new(3);
        let arrivals = [
            (Priority::Crawler, 1),
            (Priority::Doubtful, 2),
            (Priority::New, 3),
            (Priority::New, 4),
            (Priority::Crawler, 5),
            (Priority::Real, 6),
        ];
        let refused: Vec<_> = arrivals
            .into_iter()
            .filter_map(|(priority, n)| queue.push(line(priority, 1), n))
            .collect();
        assert_eq!(refused, [1, 5, 2]);
        assert_eq!(served(&mut queue), [6, 3, 4]);
    }
}
