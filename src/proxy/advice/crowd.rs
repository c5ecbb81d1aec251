//! Views, and whether they came from enough visitors to be more than the operator's own.

use crate::model::Visitors;
use crate::observation::VisitorId;

pub struct Crowd {
    pub views: u32,
    visitors: Visitors,
}

impl Default for Crowd {
    fn default() -> Self {
        Self {
            views: 0,
            visitors: Visitors::None,
        }
    }
}

impl Crowd {
    pub fn add(&mut self, visitor: VisitorId) {
        self.views += 1;
        self.visitors.add(visitor);
    }

    pub fn has_over(&self, views: u32) -> bool {
        self.views > views && self.visitors == Visitors::Three
    }
}
