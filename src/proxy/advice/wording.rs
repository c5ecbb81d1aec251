//! Each piece of advice, in words.

use std::net::IpAddr;
use std::time::Duration;

use indicatif::HumanCount;
use serde_json::json;

use super::finding::{Change, Finding, Topic};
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
        Unstorable::TooLarge => {
            "the response is larger than `cache.max_object_size`, and no disk cache can take it"
        }
        Unstorable::Status => {
            "the response's status is not stored, or only with a lifetime of its own"
        }
        Unstorable::Stream => "the response is an endless stream",
        Unstorable::Personal => "the request is personal",
        Unstorable::NoRoom => "too many large responses were arriving at once",
        Unstorable::Unkeyed => "the request carried something that the key leaves out",
    }
}

/// `reasons` are all that apply, the one that was met first at the front.
pub fn unstorable(reasons: &[Unstorable], count: u32, pages: u32) -> Finding {
    let has = |wanted: &[Unstorable]| reasons.iter().any(|reason| wanted.contains(reason));
    let forbids = has(&[
        Unstorable::NoStore,
        Unstorable::Private,
        Unstorable::Expired,
    ]);
    let cures = [
        (
            has(&[Unstorable::SetsCookie]),
            "Have the origin start a session only when one is needed, such as at sign-in.",
        ),
        (
            forbids
                || !has(&[
                    Unstorable::SetsCookie,
                    Unstorable::NoFreshness,
                    Unstorable::TooLarge,
                    Unstorable::Vary,
                ]),
            "Have the origin mark public pages as such, as with `Cache-Control: s-maxage=300`.",
        ),
        (
            has(&[Unstorable::Vary]),
            "Have the origin leave that out of `Vary`.",
        ),
        (
            forbids || has(&[Unstorable::SetsCookie]),
            "Or, if these pages are the same for all who are not signed in, name the sign-in cookies in \
             `cache.session_cookies` and set `cache.force_ttl`, as `foresail init` does for the applications \
             that it knows. A page that holds the value of a cookie that it sets is never stored.",
        ),
    ];
    let (last, change) = if has(&[Unstorable::NoFreshness]) {
        let change = Change::in_site("cache", json!({ "default_ttl": "5m" }));
        (
            Some("For a lifetime, pass --default-ttl 5m, or add to the site:"),
            change,
        )
    } else if has(&[Unstorable::TooLarge]) {
        let change = Change::at_top_level("cache", json!({ "max_object_size": "64MiB" }));
        (
            Some("Raise the limit at the top level, and restart:"),
            change,
        )
    } else {
        (None, None)
    };
    let cures = cures
        .into_iter()
        .filter_map(|(applies, cure)| applies.then_some(cure));
    let topic = match reasons.first() {
        Some(Unstorable::NoFreshness) => Topic::NoFreshness,
        Some(Unstorable::SetsCookie) => Topic::SetsCookie,
        _ => Topic::Unstorable,
    };
    let why: Vec<_> = reasons
        .iter()
        .map(|reason| why_unstorable(*reason))
        .collect();
    let problem = format!(
        "{count} of the last {pages} pages cannot be cached: {}.",
        why.join("; and ")
    );
    Finding::new(
        topic,
        problem,
        cures.chain(last).collect::<Vec<_>>().join(" "),
        change,
    )
}

/// `names` are those that most views carry. The origin has set some cookies as `HttpOnly`, which no
/// script can read.
pub fn cookies(
    names: Vec<&str>,
    is_http_only: impl Fn(&str) -> bool,
    has_sessions: bool,
) -> Option<Finding> {
    let is_session = |name: &&str| {
        let lower = name.to_ascii_lowercase();
        is_http_only(name) || SESSION_WORDS.iter().any(|word| lower.contains(word))
    };
    let (cure, change) = match names.iter().copied().find(is_session) {
        _ if names.is_empty() => return None,
        _ if has_sessions => (
            "`cache.session_cookies` should name only the cookies that come with signing in."
                .into(),
            None,
        ),
        Some(name) => (
            format!(
                "`{name}` may be a session cookie or a form's token, which must not be ignored. \
                 Have the origin set it only at sign-in. Or, if other cookies show who is signed in, \
                 name those in `cache.session_cookies`."
            ),
            None,
        ),
        None => (
            "A session cookie must not be ignored, and one that changes a page belongs in \
             `cache.key_cookies`. If only scripts read it, add to the site:"
                .into(),
            Change::in_site("cache", json!({ "ignore_cookies": names })),
        ),
    };
    let problem = format!(
        "Most page views bypass the cache because of a cookie: `{}`.",
        names.join("`, `")
    );
    Some(Finding::new(Topic::PersonalCookie, problem, cure, change))
}

pub fn long_lifetime(lifetime: Duration) -> Finding {
    let days = lifetime.as_secs() / 86_400;
    Finding::new(
        Topic::LongLifetime,
        format!(
            "The origin gives pages a lifetime of {days} days, so an edit may stay hidden for that long."
        ),
        "Have the application purge what it changes, or add to the site:",
        Change::in_site("cache", json!({ "max_ttl": "1h" })),
    )
}

pub fn varies_by_agent() -> Finding {
    Finding::new(
        Topic::VariesByAgent,
        "Pages say `Vary: User-Agent`, so each version of each browser needs copies of its own."
            .into(),
        "If they are the same for every browser and device, add to the site:",
        Change::in_site("cache", json!({ "ignore_vary": ["User-Agent"] })),
    )
}

pub fn one_address(address: IpAddr) -> Finding {
    Finding::new(
        Topic::OneAddress,
        format!("All visitors come from {address}, so their visits cannot be told apart well."),
        "If that is your own proxy, have it send `X-Forwarded-For`, and add at the top level:",
        Change::at_top_level("trusted_proxies", json!([address])),
    )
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
    let cure = "If the machine has the memory, set this at the top level, and restart:";
    Finding::new(
        topic,
        problem,
        cure,
        Change::at_top_level("cache", json!({ "size": format!("{size}MiB") })),
    )
}

pub fn landings_wait(waits: u32, landings: u32, busy_share: f64) -> Finding {
    let idle = (100.0 * (1.0 - busy_share)).floor();
    Finding::new(
        Topic::LandingsWait,
        format!(
            "{waits} of the last {landings} visits began on a page with no fresh copy, \
             while the origin was {idle}% idle."
        ),
        format!(
            "No click foretells a first page, but warming keeps pages fresh with at most {} of \
             one worker. Pass --warm, or add to the site:",
            Warm::default().workers
        ),
        Change::in_site("warm", json!({ "enabled": true })),
    )
}

/// `raised` has the keys of `warm` to raise, with their values. It is empty if the origin has no
/// more to give.
pub fn small_warm_budget(progress: &Progress, raised: &[(&str, f64)]) -> Finding {
    let [fresh, known] = [progress.fresh_pages, progress.known_pages].map(HumanCount);
    let mut keys = json!({ "enabled": true });
    raised
        .iter()
        .for_each(|(key, value)| keys[key] = json!(value));
    let change = Change::in_site("warm", keys).filter(|_| !raised.is_empty());
    let cure = match change {
        Some(_) => {
            "Give pages longer lifetimes or, if the origin can spare it, raise the site's budget:"
        }
        None => "The origin has too few workers for a larger one, so give pages longer lifetimes.",
    };
    let problem = format!(
        "Warming's budget is too small for the site: it keeps {fresh} of {known} known pages fresh."
    );
    Finding::new(Topic::SmallWarmBudget, problem, cure, change)
}
