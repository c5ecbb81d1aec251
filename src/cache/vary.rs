//! `Vary`: which request headers select a copy, and when two requests agree on them.

use std::sync::Arc;

use http::header::{ACCEPT_ENCODING, ACCEPT_LANGUAGE, CONTENT_ENCODING, COOKIE, ORIGIN, VARY};
use http::{HeaderMap, HeaderName};

use super::Audience;
use super::key::digest;
use crate::fields::members;

const MAX_NAMES: usize = 32;

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Vary(Arc<[HeaderName]>);

impl FromIterator<HeaderName> for Vary {
    fn from_iter<I: IntoIterator<Item = HeaderName>>(names: I) -> Self {
        Self(names.into_iter().collect())
    }
}

impl Vary {
    /// `None` if no later request can be known to match. A `convertible` response serves
    /// every `Accept-Encoding`.
    pub fn of(response: &HeaderMap, convertible: bool, ignored: &[HeaderName]) -> Option<Self> {
        let mut names = Vec::new();
        for member in members(response, VARY) {
            let name = HeaderName::from_bytes(member).ok()?;
            if ignored.contains(&name) {
                continue;
            }
            // The origin sees the visitor's address in these, which a lookup does not.
            if matches!(
                name.as_str(),
                "*" | "x-forwarded-for" | "forwarded" | "x-real-ip"
            ) {
                return None;
            }
            names.push(name);
        }
        // Some origins compress on request and do not say so.
        if response.contains_key(CONTENT_ENCODING) {
            names.push(ACCEPT_ENCODING);
        }
        // `Origin` is in the key already, unless it is left out of the fetch.
        names.retain(|name| name != ORIGIN && !(convertible && name == ACCEPT_ENCODING));
        names.sort_by(|a, b| a.as_str().cmp(b.as_str()));
        names.dedup();
        (names.len() <= MAX_NAMES).then(|| Self(names.into()))
    }

    pub fn names(&self) -> &[HeaderName] {
        &self.0
    }

    /// Equal for requests that select the same copy.
    pub fn select(&self, request: &HeaderMap, audience: Audience) -> u128 {
        if self.0.is_empty() {
            return 0;
        }
        let values = self
            .0
            .iter()
            .map(|name| (name, normalised(name, request, audience)));
        digest(&values.collect::<Vec<_>>())
    }
}

/// Whether a response's `Vary` names a header.
pub fn varies_by(response: &HeaderMap, header: &HeaderName) -> bool {
    members(response, VARY).any(|name| name.eq_ignore_ascii_case(header.as_ref()))
}

pub(super) fn normalised(
    name: &HeaderName,
    request: &HeaderMap,
    audience: Audience,
) -> Option<Vec<Vec<u8>>> {
    // The cookies of a request that is not personal are either in the key or left out.
    let ignored = name == COOKIE && !matches!(audience, Audience::Personal { .. });
    if ignored || !request.contains_key(name) {
        return None;
    }
    if name != ACCEPT_ENCODING && name != ACCEPT_LANGUAGE {
        let lines: Vec<&[u8]> = request.get_all(name).iter().map(|v| v.as_bytes()).collect();
        return Some(vec![lines.join(&b", "[..])]);
    }
    let folded = |member: &[u8]| -> Vec<u8> {
        let visible = member.iter().filter(|byte| !byte.is_ascii_whitespace());
        visible.map(u8::to_ascii_lowercase).collect()
    };
    let mut list: Vec<Vec<u8>> = members(request, name).map(folded).collect();
    // Origins take the first of equally weighted languages, so their order stays.
    if name == ACCEPT_ENCODING {
        list.sort();
    }
    Some(list)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fields::headers;

    fn same(vary: &str, a: &[(&'static str, &str)], b: &[(&'static str, &str)]) -> bool {
        let vary = Vary::of(&headers(&[("vary", vary)]), false, &[]).unwrap();
        let select = |fields| vary.select(&headers(fields), Audience::Anonymous);
        select(a) == select(b)
    }

    #[test]
    fn requests_match_only_where_the_origin_cannot_tell_them_apart() {
        let language = |value| [("accept-language", value)];
        assert!(same(
            "Accept-Language",
            &language("de, EN"),
            &language("de,en")
        ));
        assert!(!same(
            "Accept-Language",
            &language("de, en"),
            &language("en, de")
        ));
        assert!(!same("Accept-Language", &language(""), &[]));
        assert!(same(
            "Foo",
            &[("foo", "1"), ("foo", "2")],
            &[("foo", "1, 2")]
        ));
        assert!(!same("Foo, Bar", &[("foo", "1")], &[("bar", "1")]));
        assert!(same("Cookie", &[("cookie", "_ga=1")], &[]));
    }

    #[test]
    fn a_star_or_an_address_matches_nothing() {
        for vary in ["*", "Foo, *", "X-Forwarded-For", "a b"] {
            assert_eq!(
                Vary::of(&headers(&[("vary", vary)]), false, &[]),
                None,
                "{vary}"
            );
        }
    }
}
