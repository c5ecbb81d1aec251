//! URLs in the order of their last use: a linked list in one array, so that moving a URL touches
//! little memory.

use slotmap::Key;

use super::pool::UrlId;

/// The list is a ring, which this place closes.
const END: u32 = 0;

#[derive(Clone, Copy, Default)]
struct Place {
    /// Null unless it is in the list.
    id: UrlId,
    older: u32,
    newer: u32,
}

/// Each URL's place follows from its slot in the pool.
pub struct Recency(Vec<Place>);

impl Recency {
    pub fn new() -> Self {
        Self(vec![Place::default()])
    }

    /// Oldest first.
    pub fn iter(&self) -> impl Iterator<Item = UrlId> {
        let next = |place: &Place| (place.newer != END).then(|| self.0[place.newer as usize]);
        std::iter::successors(next(&self.0[END as usize]), next).map(|place| place.id)
    }

    /// Makes it the newest, whether or not it was here.
    pub fn touch(&mut self, id: UrlId) {
        let at = (id.data().as_ffi() as u32).saturating_add(1);
        if self.0.len() <= at as usize {
            self.0.resize(at as usize + 1, Place::default());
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
        let Place { id, older, newer } = self.0[at as usize];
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
        let (mut recency, mut list) = (Recency::new(), Vec::new());
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..1000 {
            if let Some(&id) = ids.get(random.usize(..9)) {
                recency.touch(id);
                list.retain(|other| *other != id);
                list.push(id);
            } else {
                let oldest = (!list.is_empty()).then(|| list.remove(0));
                assert_eq!(recency.pop_oldest(), oldest);
            }
            assert_eq!(recency.iter().collect::<Vec<_>>(), list);
        }
    }
}
