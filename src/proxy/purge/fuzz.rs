//! Fuzzes the selectors of purge requests.

use pingora::http::RequestHeader;

use super::Wanted;
use crate::cache::{Purge, PurgeList};
use crate::fuzz::{fields, halves, key};
use crate::proxy::request::{is_purge, path_and_query};

/// The input is a method, a URL and header fields, and then an empty line and a stored response's fields.
pub fn purges(data: &[u8]) {
    let (request, response) = halves(data);
    let (line, request) = request.split_at(memchr::memchr(b'\n', request).unwrap_or(request.len()));
    let (method, url) = line.split_at(memchr::memchr(b' ', line).unwrap_or(0));
    let Ok(mut head) = RequestHeader::build_no_case(method, url.trim_ascii(), None) else {
        return;
    };
    for (name, value) in &fields(request) {
        head.append_header(name, value).ok();
    }
    let target = path_and_query(&head);
    let Some(Ok(wanted)) = is_purge(&head.method).then(|| Wanted::of(&head, &target.into())) else {
        return;
    };
    assert!(
        !wanted.scopes.is_empty(),
        "a purge is acknowledged and does nothing"
    );
    let (key, response) = (key(target, &Default::default()), fields(response));
    let purge = |scope| Purge {
        site: key.site.clone(),
        host: None,
        scope,
        soft: wanted.is_soft,
    };
    let purges: Vec<_> = wanted.scopes.iter().cloned().map(purge).collect();
    let relayed = Vec::from(PurgeList::from_iter(&purges));
    assert_eq!(relayed, purges, "other nodes are told of another purge");
    let covers = |purges: &[Purge]| purges.iter().any(|purge| purge.covers(&key, &response));
    assert_eq!(covers(&relayed), covers(&purges));
    if head.method == "PURGE" && head.headers.is_empty() {
        assert!(covers(&purges), "a plain purge misses its own URL");
    }
}
