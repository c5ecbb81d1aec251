//! PageRank's matrix, in which a page's column shares its rank evenly among its links.
//!
//! A column's entries are all equal and their order is of no account, so unlike a general sparse
//! matrix it stores no values and needs no sorting.

pub struct LinkMatrix {
    /// The pages linked to, column after column.
    rows: Vec<u32>,
    /// Where each column ends in `rows`.
    ends: Vec<usize>,
}

impl LinkMatrix {
    pub fn with_capacity(links: usize) -> Self {
        Self {
            rows: Vec::with_capacity(links),
            ends: Vec::new(),
        }
    }

    /// Adds the next column. Pages after the last one added have no links.
    pub fn add_page(&mut self, links: impl Iterator<Item = u32>) {
        self.rows.extend(links);
        self.ends.push(self.rows.len());
    }

    /// Sets `linked` to the rank that reaches each page by links.
    pub fn multiply(&self, ranks: &[f64], linked: &mut [f64]) {
        linked.fill(0.0);
        let mut start = 0;
        for (&end, rank) in self.ends.iter().zip(ranks) {
            let share = (1.0 / (end - start) as f64) * rank;
            for &row in &self.rows[start..end] {
                linked[row as usize] += share;
            }
            start = end;
        }
    }
}
