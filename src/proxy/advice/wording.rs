//! Each piece of advice, in words.

use std::net::IpAddr;

use super::finding::{Finding, Topic};
use crate::cache::Unstorable;

/// A cookie with one of these in its name is never offered for ignoring.
const SESSION_WORDS: [&str; 12] = [
    "sess", "sid", "auth", "token", "login", "logged", "user", "csrf", "xsrf", "jwt", "cart",
    "pass",
];

/// Completes "it cannot be cached:".
pub fn why_unstorable(reason: Unstorable) -> &'static str {
    match reason {
        Unstorable::NoFreshness => "the origin gives no lifetime, and there is no `default_ttl`",
        Unstorable::SetsCookie => "the response sets a cookie",
        Unstorable::NoStore => "the response is marked `Cache-Control: no-store`",
        Unstorable::Private => "the response is marked `Cache-Control: private`",
        Unstorable::Expired => "the response is marked `no-cache`, or has expired when it arrives",
        Unstorable::Vary => "`Vary` names `*` or the visitor's address",
        Unstorable::TooLarge => "the response is larger than `cache.max_object_size`",
        Unstorable::Status => {
            "the response's status is not stored, or only with a lifetime of its own"
        }
        Unstorable::Stream => "the response is an endless stream",
        Unstorable::Personal => "the request is personal",
        Unstorable::NoRoom => "too many large responses were arriving at once",
        Unstorable::Unkeyed => "the request carried something that the key leaves out",
    }
}

pub fn unstorable(reason: Unstorable, count: u32, pages: u32) -> Finding {
    let (topic, cure, yaml) = match reason {
        Unstorable::NoFreshness => (
            Topic::NoFreshness,
            "Pass --default-ttl 5m, or add to the site:",
            Some("cache: { default_ttl: 5m }"),
        ),
        Unstorable::SetsCookie => (
            Topic::SetsCookie,
            "Have the origin start a session only when one is needed, such as at sign-in. \
             No setting stores such a page, since it may hold that session's secrets.",
            None,
        ),
        Unstorable::TooLarge => (
            Topic::Unstorable,
            "Raise the limit at the top level, and restart:",
            Some("cache: { max_object_size: 64MiB }"),
        ),
        _ => (
            Topic::Unstorable,
            "Have the origin mark public pages as such, as with `Cache-Control: s-maxage=300`.",
            None,
        ),
    };
    Finding {
        topic,
        problem: format!(
            "{count} of the last {pages} pages cannot be cached: {}.",
            why_unstorable(reason)
        ),
        cure: cure.into(),
        yaml: yaml.map(Into::into),
    }
}

/// `names` are those that most views carry.
pub fn cookies(names: Vec<&str>) -> Option<Finding> {
    let is_session = |name: &&str| {
        let name = name.to_ascii_lowercase();
        SESSION_WORDS.iter().any(|word| name.contains(word))
    };
    let (cure, yaml) = match names.iter().copied().find(is_session) {
        _ if names.is_empty() => return None,
        Some(name) => (
            format!(
                "`{name}` looks like a session cookie, which must not be ignored. \
                 Have the origin set it only when it is needed, such as at sign-in."
            ),
            None,
        ),
        None => (
            "A session cookie must not be ignored, nor any other that changes a page. \
             If only scripts read it, add to the site:"
                .into(),
            Some(format!("cache: {{ ignore_cookies: {names:?} }}")),
        ),
    };
    Some(Finding {
        topic: Topic::PersonalCookie,
        problem: format!(
            "Most page views bypass the cache because of a cookie: `{}`.",
            names.join("`, `")
        ),
        cure,
        yaml,
    })
}

pub fn one_address(address: IpAddr) -> Finding {
    Finding {
        topic: Topic::OneAddress,
        problem: format!(
            "All visitors come from {address}, so their visits cannot be told apart well."
        ),
        cure:
            "If that is your own proxy, have it send `X-Forwarded-For`, and add at the top level:"
                .into(),
        yaml: Some(format!("trusted_proxies: [\"{address}\"]")),
    }
}

pub fn small_cache(size: u64, refetches: u32, returns: u32) -> Finding {
    let doubled = (2 * size).div_ceil(1 << 20);
    Finding {
        topic: Topic::SmallCache,
        problem: format!(
            "The cache is too small: {refetches} of {returns} views of a page that was still fresh found it pushed out."
        ),
        cure: "If the machine has the memory, set this at the top level, and restart:".into(),
        yaml: Some(format!("cache: {{ size: {doubled}MiB }}")),
    }
}
