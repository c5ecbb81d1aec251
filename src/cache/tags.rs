//! The tags by which a response can be purged.

use std::borrow::Cow;

use http::HeaderMap;
use sfv::{ListEntry, Parser};

/// The headers that list a response's tags, each with the bytes that part them.
const TAG_HEADERS: [(&str, &[u8]); 11] = [
    ("cache-tag", b","),
    ("surrogate-key", b" \t"),
    ("xkey", b", \t"),
    ("ykey", b", \t"),
    ("cache-tags", b", \t|"),
    ("purge-cache-tags", b", \t|"),
    ("x-cache-tags", b", \t|;"),
    ("x-drupal-cache-tags", b" \t"),
    ("x-magento-tags", b","),
    ("x-shopware-cache-id", b";,"),
    ("x-ids-involved", b"#"),
];

/// The lines of those headers, as the origin wrote them.
pub fn tag_lines(response: &HeaderMap) -> impl Iterator<Item = (&[u8], &'static [u8])> {
    TAG_HEADERS.into_iter().flat_map(|(name, separators)| {
        let lines = response.get_all(name).into_iter();
        lines.map(move |line| (line.as_bytes(), separators))
    })
}

/// The tags in those headers, and the members of `Cache-Groups` (RFC 9875).
pub fn tags(response: &HeaderMap) -> impl Iterator<Item = Cow<'_, [u8]>> {
    let listed = tag_lines(response)
        .flat_map(|(line, separators)| line.split(|byte| separators.contains(byte)))
        .map(<[u8]>::trim_ascii)
        .filter(|tag| !tag.is_empty());
    let groups = response.get_all("cache-groups").into_iter();
    let groups = groups.filter_map(|line| Parser::parse_list(line.as_bytes()).ok());
    let groups = groups.flatten().filter_map(|group| match group {
        ListEntry::Item(item) => Some(item.bare_item.as_str()?.as_bytes().to_vec().into()),
        ListEntry::InnerList(_) => None,
    });
    listed.map(Cow::from).chain(groups)
}
