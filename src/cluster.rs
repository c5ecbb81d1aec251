//! Which cluster a path belongs to. The model builds the map, and the origin pool routes by it.
//!
//! A cluster is a top-level directory with enough known URLs under it.

use std::collections::HashMap;

/// The name of the cluster of all paths that are in no other.
pub const REMAINDER: &str = "/";

/// `/docs/` for `/docs/a/b.html`, and [`REMAINDER`] for a path in the root.
pub fn top_directory(path: &str) -> &str {
    let second_slash = path.match_indices('/').nth(1);
    second_slash.map_or(REMAINDER, |(at, _)| &path[..=at])
}

/// The clusters of a site, each with the number of URLs known in it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ClusterMap(HashMap<Box<str>, usize>);

impl ClusterMap {
    pub fn cluster_of<'a>(&self, path: &'a str) -> &'a str {
        let directory = top_directory(path);
        if self.0.contains_key(directory) {
            directory
        } else {
            REMAINDER
        }
    }

    pub fn sizes(&self) -> impl Iterator<Item = (&str, usize)> {
        self.0.iter().map(|(name, size)| (&**name, *size))
    }

    pub fn size_of(&self, cluster: &str) -> usize {
        self.0.get(cluster).copied().unwrap_or(0)
    }

    pub fn total(&self) -> usize {
        self.0.values().sum()
    }
}

impl FromIterator<(Box<str>, usize)> for ClusterMap {
    fn from_iter<I: IntoIterator<Item = (Box<str>, usize)>>(clusters: I) -> Self {
        Self(clusters.into_iter().collect())
    }
}
