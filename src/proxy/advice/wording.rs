//! Each piece of advice, in words.

use std::net::IpAddr;

use indicatif::HumanCount;

use super::finding::{Finding, Topic};
use crate::cache::Unstorable;
use crate::config::Warm;
use crate::planner::Progress;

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
    let problem = format!(
        "The cache is too small: {refetches} of {returns} views of a page that was still fresh found it pushed out."
    );
    larger_cache(Topic::SmallCache, problem, 2.0 * size as f64)
}

pub fn no_room_to_warm(progress: &Progress, needed_bytes: f64) -> Finding {
    let [left, known] = [progress.pages_without_room, progress.known_pages].map(HumanCount);
    let problem =
        format!("The cache is too small for the site: {left} of {known} known pages do not fit.");
    larger_cache(Topic::NoRoomToWarm, problem, needed_bytes)
}

fn larger_cache(topic: Topic, problem: String, bytes: f64) -> Finding {
    let size = (bytes / f64::from(1 << 20)).ceil();
    Finding {
        topic,
        problem,
        cure: "If the machine has the memory, set this at the top level, and restart:".into(),
        yaml: Some(format!("cache: {{ size: {size}MiB }}")),
    }
}

pub fn landings_wait(waits: u32, landings: u32, busy_share: f64) -> Finding {
    let idle = (100.0 * (1.0 - busy_share)).floor();
    Finding {
        topic: Topic::LandingsWait,
        problem: format!(
            "{waits} of the last {landings} visits began on a page with no fresh copy, \
             while the origin was {idle}% idle."
        ),
        cure: format!(
            "No click foretells a first page, but warming keeps pages fresh with at most {} of \
             one worker. Pass --warm, or add to the site:",
            Warm::default().workers
        ),
        yaml: Some("warm: { enabled: true }".into()),
    }
}

/// `raised` has the keys of `warm` to raise, with their values. It is empty if the origin has no
/// more to give.
pub fn small_warm_budget(progress: &Progress, raised: &[(&str, f64)]) -> Finding {
    let [fresh, known] = [progress.fresh_pages, progress.known_pages].map(HumanCount);
    let keys = raised.iter().map(|(key, value)| format!("{key}: {value}"));
    let keys = keys.reduce(|all, next| format!("{all}, {next}"));
    let cure = match keys {
        Some(_) => {
            "Give pages longer lifetimes or, if the origin can spare it, raise the site's budget:"
        }
        None => "The origin has too few workers for a larger one, so give pages longer lifetimes.",
    };
    Finding {
        topic: Topic::SmallWarmBudget,
        problem: format!(
            "Warming's budget is too small for the site: it keeps {fresh} of {known} known pages fresh."
        ),
        cure: cure.into(),
        yaml: keys.map(|keys| format!("warm: {{ enabled: true, {keys} }}")),
    }
}
