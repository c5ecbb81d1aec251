//! Emitting hints: the headers that a response gets.

use std::sync::Arc;
use std::time::Duration;

use http::header::{CACHE_CONTROL, CONTENT_TYPE, LINK, SET_COOKIE, USER_AGENT};
use http::{HeaderMap, Method, StatusCode};
use pingora::Result;
use pingora::http::{RequestHeader, ResponseHeader};

use super::choosing::Chooser;
use crate::agent::{chromium_version, destination, is_bot};
use crate::cache::{Audience, Entry};
use crate::fields::{SAVE_DATA, members, text};
use crate::hints::{self, RulesUrl};
use crate::proxy::request::{Request, is_unsafe};
use crate::proxy::site::HintStage;
use crate::target::Target;
use crate::time::Timestamp;

/// How long a page's `Link` hints are used before they are worked out again.
const LINKS_KEPT_FOR: Duration = Duration::from_secs(5);

/// The headers that would have a cache keep a response in spite of its `Cache-Control`. So would
/// any whose name ends in `-cache-control`.
const OTHER_LIFETIMES: [&str; 4] = [
    "expires",
    "surrogate-control",
    "edge-control",
    "x-accel-expires",
];

/// Whether the response gets Speculation Rules, if it is a public page.
pub fn wants_rules(request: &Request, head: &RequestHeader) -> bool {
    wants_hints(request, head) && hints::may_get_rules(&head.headers)
}

/// Whether the response gets hints of any kind, if it is a public page.
fn wants_hints(request: &Request, head: &RequestHeader) -> bool {
    let is_shown = destination(&head.headers).is_none_or(|destination| destination == "document");
    request.settings.hints
        && is_shown
        && !request.key.fragment
        && head.method == Method::GET
        && takes_hints(request, &head.headers)
}

/// Whether this visitor is given hints at all.
pub fn takes_hints(request: &Request, headers: &HeaderMap) -> bool {
    request.site.config.gives_hints()
        && request.audience == Audience::Anonymous
        && !members(headers, SAVE_DATA).any(|value| value.eq_ignore_ascii_case(b"on"))
        && !headers
            .get(USER_AGENT)
            .is_some_and(|agent| is_bot(agent.as_bytes()))
}

/// Adds hints to a public response. `entry` is its copy, unless the copy is still arriving.
pub fn add_hints(
    chooser: &Chooser,
    asked: &RequestHeader,
    request: &Arc<Request>,
    entry: Option<&Arc<Entry>>,
    head: &mut ResponseHeader,
) -> Result<()> {
    let whole = entry.map_or(&*head, |entry| &entry.head);
    let is_html = text(&whole.headers, CONTENT_TYPE)
        .is_some_and(|kind| kind.to_ascii_lowercase().contains("html"));
    if !(whole.status == StatusCode::OK && is_html && wants_hints(request, asked)) {
        return Ok(());
    }
    let settings = &request.site.config.hints;
    let hinted_from = request.hinted.then(|| {
        request
            .referrer(&asked.headers)
            .map(|from| from.to_string())
            .unwrap_or_default()
    });
    // An origin's own member of this list stays.
    if let Some(url) = (RulesUrl {
        page: request.key.target.to_string(),
        hinted_from,
    })
    .header(settings)
        && hints::may_get_rules(&asked.headers)
    {
        head.append_header("Speculation-Rules", url)?;
    }
    let Some(entry) = entry.filter(|_| settings.link_prefetch || settings.link_preload) else {
        return Ok(());
    };
    let (now, mut held) = (Timestamp::now(), entry.suggested.lock());
    let suggested = held.clone();
    held.until = if now >= held.until {
        now + LINKS_KEPT_FOR
    } else {
        held.until
    };
    drop(held);
    if now >= suggested.until {
        tokio::spawn(chooser.clone().suggest(
            Arc::clone(request),
            asked.headers.clone(),
            Arc::clone(entry),
        ));
    }
    // Chromium has the rules instead, or is too old to drop a prefetched page after a sign-in.
    let is_chromium = chromium_version(&asked.headers).is_some();
    let is_held = |page: &&Target| {
        chooser
            .hintable_copy(request, &asked.headers, page)
            .is_some()
    };
    let pages = suggested
        .pages
        .iter()
        .filter(|_| settings.link_prefetch && !is_chromium)
        .filter(is_held);
    let pages =
        hints::prefetch_links(pages.inspect(|_| request.site.hints.get(HintStage::SentLink).inc()));
    for value in pages
        .iter()
        .chain(suggested.preload.iter().filter(|_| settings.link_preload))
    {
        head.append_header(LINK, value)?;
    }
    Ok(())
}

/// Keeps a hinted page out of the browser's own cache, from which it could be shown after a
/// sign-in, and out of any cache in front, which would share its marked rules.
pub fn keep_to_this_prefetch(head: &mut ResponseHeader) -> Result<()> {
    let sets_lifetime =
        |name: &str| OTHER_LIFETIMES.contains(&name) || name.ends_with("-cache-control");
    let names = head
        .headers
        .keys()
        .filter(|name| sets_lifetime(name.as_str()));
    for name in names.cloned().collect::<Vec<_>>() {
        head.remove_header(&name);
    }
    head.insert_header(CACHE_CONTROL, "private, no-cache")
}

/// Lets a hinted page answer every link that the cache would answer with the same copy.
pub fn match_equal_links(
    asked: &RequestHeader,
    request: &Request,
    head: &mut ResponseHeader,
) -> Result<()> {
    let (ignored, query) = (&request.site.ignored, asked.uri.query().unwrap_or_default());
    let value = hints::no_vary_search(ignored, ignored.other_names(query));
    head.insert_header("No-Vary-Search", value)
}

/// Has the browser drop the pages that it fetched ahead, when they may no longer be this visitor's.
pub fn clear_after_change(
    asked: &RequestHeader,
    request: &Request,
    head: &mut ResponseHeader,
) -> Result<()> {
    let settings = &request.site.config.hints;
    if request.site.config.gives_hints()
        && (head.headers.contains_key(SET_COOKIE) || is_unsafe(asked))
    {
        let caches = if settings.prerender {
            r#""prefetchCache", "prerenderCache""#
        } else {
            r#""prefetchCache""#
        };
        head.append_header("Clear-Site-Data", caches)?;
    }
    Ok(())
}
