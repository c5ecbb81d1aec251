//! Sorts a page's links into kinds that mean the same on other pages of the site.
//!
//! Each link is of several kinds at once: by its `rel`, region, text, style, place from the top and
//! from the bottom, and how its URL relates to the page's. A kind is a slot in a table of fixed
//! size, shared by the rare texts and styles whose hashes collide.

use foldhash::{HashMap, HashMapExt};

use crate::links::{Anchor, Region, Relation};
use crate::target::Target;

pub const SLOTS: usize = 1 << 16;
pub const FEATURES: usize = 7;
/// Each feature with few values has this many slots. The hashed features share the slots after
/// those.
const BLOCK: u16 = 32;
const FIRST_HASHED: u32 = 5 * BLOCK as u32;

#[derive(Clone, Copy, Debug)]
pub struct LinkKind {
    pub slot: u16,
    /// How many of the page's links are of this kind.
    pub alike: u16,
}

pub type LinkKinds = [LinkKind; FEATURES];

pub fn classify(page: &Target, anchors: &[&Anchor]) -> Vec<LinkKinds> {
    let from = directory(page);
    let slots = |(at, anchor): (usize, &&Anchor)| {
        [
            anchor.relation as u16,
            BLOCK + anchor.region as u16,
            2 * BLOCK + place(at),
            3 * BLOCK + place(anchors.len() - 1 - at),
            4 * BLOCK + UrlRelation::of(page, from, &anchor.target) as u16,
            hashed(anchor.text),
            hashed(!anchor.style),
        ]
    };
    let links: Vec<[u16; FEATURES]> = anchors.iter().enumerate().map(slots).collect();
    let mut alike = HashMap::<u16, u16>::with_capacity(FEATURES * links.len());
    for slot in links.iter().flatten() {
        *alike.entry(*slot).or_default() += 1;
    }
    let kind = |slot| LinkKind {
        slot,
        alike: alike.get(&slot).copied().unwrap_or(1),
    };
    links.iter().map(|slots| slots.map(kind)).collect()
}

impl LinkKind {
    /// The weight of one link of this kind before any click is seen. `even` is 1 over the page's
    /// number of links: most kinds start out spread evenly, and together weigh about 1.
    pub fn prior(self, even: f32) -> f32 {
        const NEXT: u16 = Relation::Next as u16;
        const NUMBER: u16 = 4 * BLOCK + UrlRelation::NextNumber as u16;
        const CONTENT: u16 = BLOCK + Region::Content as u16;
        const FOOTER: u16 = BLOCK + Region::Footer as u16;
        match self.slot {
            // A `rel=next` link starts with as much weight as all the other links together.
            NEXT => 1.0 / f32::from(self.alike),
            NUMBER => 0.1 / f32::from(self.alike) + 0.1 * even,
            CONTENT => 0.3 * even,
            FOOTER => 0.01 * even,
            _ => 0.1 * even,
        }
    }
}

/// Buckets a link's position. Positions near the top or bottom, where navigation is, have a bucket
/// each; further in, buckets double in size.
fn place(from_edge: usize) -> u16 {
    match from_edge {
        0..16 => from_edge as u16,
        _ => (12 + from_edge.ilog2() as u16).min(BLOCK - 1),
    }
}

fn hashed(hash: u32) -> u16 {
    (FIRST_HASHED + hash % (SLOTS as u32 - FIRST_HASHED)) as u16
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum UrlRelation {
    /// The same URL but for a number that is one higher.
    NextNumber,
    Sibling,
    Below,
    Above,
    Elsewhere,
}

impl UrlRelation {
    /// `from` is the directory of `page`.
    fn of(page: &Target, from: &str, target: &Target) -> Self {
        let to = directory(target);
        if increments_number(page.as_str().as_bytes(), target.as_str().as_bytes()) {
            Self::NextNumber
        } else if from == to {
            Self::Sibling
        } else if to.starts_with(from) {
            Self::Below
        } else if from.starts_with(to) {
            Self::Above
        } else {
            Self::Elsewhere
        }
    }
}

/// `/a/` for both `/a/b` and `/a/b/`.
fn directory(target: &Target) -> &str {
    let path = target.path().trim_end_matches('/');
    path.bytes()
        .rposition(|byte| byte == b'/')
        .map_or("", |at| &path[..=at])
}

fn increments_number(from: &[u8], to: &[u8]) -> bool {
    let shared = from.iter().zip(to).take_while(|(a, b)| a == b).count();
    let before = from[..shared].iter().rposition(|b| !b.is_ascii_digit());
    let start = before.map_or(0, |at| at + 1);
    match (leading_number(&from[start..]), leading_number(&to[start..])) {
        (Some((a, rest)), Some((b, same))) => rest == same && a.checked_add(1) == Some(b),
        _ => false,
    }
}

fn leading_number(text: &[u8]) -> Option<(u64, &[u8])> {
    let (digits, rest) = text.split_at(text.iter().take_while(|b| b.is_ascii_digit()).count());
    Some((str::from_utf8(digits).ok()?.parse().ok()?, rest))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn urls_are_related_by_number_then_by_directory() {
        for (page, target, relation) in [
            ("/a/page/9/", "/a/page/10/", UrlRelation::NextNumber),
            ("/a?p=118&x", "/a?p=119&x", UrlRelation::NextNumber),
            ("/a/1", "/a/12", UrlRelation::Sibling),
            ("/a/é1", "/a/è2", UrlRelation::Sibling),
            ("/a/18446744073709551615", "/a/0", UrlRelation::Sibling),
            ("/a/", "/a/b", UrlRelation::Below),
            ("/a/b", "/", UrlRelation::Above),
            ("/a/b", "/c/d", UrlRelation::Elsewhere),
        ] {
            let found = UrlRelation::of(&page.into(), directory(&page.into()), &target.into());
            assert_eq!(found, relation, "{target}");
        }
    }
}
