//! Fuzzes sitemaps, and `robots.txt`, which names them.

use super::file::{MAX_ENTRIES, Sitemap};
use super::listing::Listing;
use crate::prefetch::robots::{self, RobotsTxt};
use crate::target::Target;
use crate::time::Timestamp;

/// The input is read as both files.
pub fn sitemaps(data: &[u8]) {
    let rules = RobotsTxt::parse(data);
    let last_line = data
        .trim_ascii()
        .rsplit(|byte| *byte == b'\n')
        .next()
        .unwrap_or_default();
    rules.allows(&Target::from(&*String::from_utf8_lossy(last_line)));
    assert!(robots::sitemaps(data).all(|url| !url.contains(['\n', '\r'])));

    let sitemap = Sitemap::parse(data, None);
    assert!(sitemap.entries.len() <= MAX_ENTRIES);
    let pages: Vec<_> = sitemap
        .entries
        .iter()
        .map(|entry| (Target::from(&*entry.location), entry.lastmod))
        .collect();
    let (mut listing, now) = (
        Listing::new(16),
        Timestamp::from_micros(1_800_000_000_000_000),
    );
    listing.update(now, pages.clone());
    assert!(
        listing.update(now, pages).changed.is_empty(),
        "a sitemap that is read again purges pages"
    );
    assert!(listing.len() <= 16);
}
