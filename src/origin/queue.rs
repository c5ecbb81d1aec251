//! Visitors who wait for a worker. Addresses take turns, so one that floods delays only itself.

use std::collections::VecDeque;
use std::net::IpAddr;

use hashlink::LinkedHashMap;

pub struct Queue<T> {
    /// The address whose turn is next comes first.
    lines: LinkedHashMap<IpAddr, VecDeque<T>>,
    len: usize,
    limit: usize,
}

impl<T> Queue<T> {
    pub fn new(limit: usize) -> Self {
        Self {
            lines: LinkedHashMap::new(),
            len: 0,
            limit,
        }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    /// When full, rejects and returns the last waiter of the address with the most, which may be
    /// this one.
    pub fn push(&mut self, address: IpAddr, waiter: T) -> Option<T> {
        let own = self.lines.get(&address).map_or(0, VecDeque::len);
        let mut refused = None;
        if self.len >= self.limit {
            let longest = self.lines.values_mut().max_by_key(|line| line.len());
            match longest.filter(|line| line.len() > own + 1) {
                Some(line) => refused = line.pop_back(),
                None => return Some(waiter),
            }
        } else {
            self.len += 1;
        }
        match self.lines.get_mut(&address) {
            Some(line) => line.push_back(waiter),
            None => drop(self.lines.insert(address, VecDeque::from([waiter]))),
        }
        refused
    }

    /// Removes the first waiter, in round-robin order, for which `offer` returns a value.
    pub fn serve<U>(&mut self, mut offer: impl FnMut(&T) -> Option<U>) -> Option<(T, U)> {
        let (address, index, given) = self.lines.iter().find_map(|(address, line)| {
            line.iter()
                .enumerate()
                .find_map(|(index, waiter)| Some((*address, index, offer(waiter)?)))
        })?;
        let waiter = self.take(address, index)?;
        self.lines.to_back(&address);
        Some((waiter, given))
    }

    pub fn leave(&mut self, address: IpAddr, is_leaving: impl FnMut(&T) -> bool) -> Option<T> {
        let index = self.lines.get(&address)?.iter().position(is_leaving)?;
        self.take(address, index)
    }

    fn take(&mut self, address: IpAddr, index: usize) -> Option<T> {
        let line = self.lines.get_mut(&address)?;
        let waiter = line.remove(index)?;
        if line.is_empty() {
            self.lines.remove(&address);
        }
        self.len -= 1;
        Some(waiter)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_take_turns_and_a_flood_gives_up_its_own_places() {
        let address = |last| IpAddr::from([192, 0, 2, last]);
        let mut queue = Queue::new(4);
        let refused: Vec<_> = (10..15).filter_map(|n| queue.push(address(1), n)).collect();
        assert_eq!(refused, [14]);
        assert_eq!(queue.push(address(2), 20), Some(13));
        assert_eq!(queue.push(address(3), 30), Some(12));
        assert_eq!(queue.push(address(3), 31), Some(31));
        let served: Vec<_> = std::iter::from_fn(|| queue.serve(|_| Some(())))
            .map(|(n, ())| n)
            .collect();
        assert_eq!((served, queue.len()), (vec![10, 20, 30, 11], 0));
    }
}
