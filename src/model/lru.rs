//! URLs in the order of their last use: a linked list in one array, so that moving a URL touches
//! little memory.

use slotmap::Key;

use super::pool::UrlId;

/// The list is circular, and this is the index of its sentinel node.
const END: u32 = 0;

#[derive(Clone, Copy, Default)]
struct Node {
    /// Null while the node is not in the list.
    id: UrlId,
    older: u32,
    newer: u32,
}

/// A URL's node is at its slot number in the pool, plus one for the sentinel.
pub struct LruList(Vec<Node>);

impl Default for LruList {
    fn default() -> Self {
        Self(vec![Node::default()])
    }
}

impl LruList {
    /// Oldest first.
    pub fn iter(&self) -> impl Iterator<Item = UrlId> {
        let next = |node: &Node| (node.newer != END).then(|| self.0[node.newer as usize]);
        std::iter::successors(next(&self.0[END as usize]), next).map(|node| node.id)
    }

    /// Makes `id` the most recently used, adding it if necessary.
    pub fn touch(&mut self, id: UrlId) {
        let at = (id.data().as_ffi() as u32).saturating_add(1);
        if self.0.len() <= at as usize {
            self.0.resize(at as usize + 1, Node::default());
        }
        self.remove(at);
        self.0[at as usize].id = id;
        self.join(self.0[END as usize].older, at);
        self.join(at, END);
    }

    pub fn pop_oldest(&mut self) -> Option<UrlId> {
        self.remove(self.0[END as usize].newer)
    }

    fn remove(&mut self, at: u32) -> Option<UrlId> {
        let Node { id, older, newer } = self.0[at as usize];
        (!id.is_null()).then(|| {
            self.0[at as usize].id = UrlId::null();
            self.join(older, newer);
            id
        })
    }

    fn join(&mut self, older: u32, newer: u32) {
        self.0[older as usize].newer = newer;
        self.0[newer as usize].older = older;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_order_is_that_of_a_plain_list() {
        let mut slots = slotmap::SlotMap::<UrlId, ()>::with_key();
        let ids = [(); 6].map(|()| slots.insert(()));
        let (mut lru, mut list) = (LruList::default(), Vec::new());
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..1000 {
            if let Some(&id) = ids.get(random.usize(..9)) {
                lru.touch(id);
                list.retain(|other| *other != id);
                list.push(id);
            } else {
                let oldest = (!list.is_empty()).then(|| list.remove(0));
                assert_eq!(lru.pop_oldest(), oldest);
            }
            assert_eq!(lru.iter().collect::<Vec<_>>(), list);
        }
    }
}
