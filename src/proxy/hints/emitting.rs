//! Emitting hints: the headers that a response gets.

use std::sync::Arc;
use std::time::Duration;

use http::header::{CACHE_CONTROL, CONTENT_TYPE, EXPIRES, LINK, SET_COOKIE, USER_AGENT};
use http::{HeaderMap, Method, StatusCode};
use pingora::Result;
use pingora::http::{RequestHeader, ResponseHeader};

use super::choosing::Chooser;
use crate::agent::is_bot;
use crate::cache::{Audience, Entry};
use crate::fields::{SAVE_DATA, SEC_FETCH_DEST, members, text};
use crate::hints::{self, RulesUrl};
use crate::proxy::request::{Request, is_unsafe};
use crate::proxy::site::HintStage;
use crate::target::Target;
use crate::time::Timestamp;

/// How long a page's `Link` hints are used before they are worked out again.
const LINKS_KEPT_FOR: Duration = Duration::from_secs(5);

/// Whether the response gets hints, if it is a public page.
pub fn wants_hints(request: &Request, head: &RequestHeader) -> bool {
    let is_shown =
        text(&head.headers, SEC_FETCH_DEST).is_none_or(|destination| destination == "document");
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
    // Only browsers built on Chromium act on the rules, and those do not need both.
    let has_rules = text(&asked.headers, USER_AGENT).is_some_and(|agent| agent.contains("Chrome/"));
    let is_held = |page: &&Target| {
        chooser
            .fresh_copy(request, &asked.headers, page)
            .is_some_and(|copy| copy.entry.head.status == StatusCode::OK)
    };
    let pages = suggested
        .pages
        .iter()
        .filter(|_| settings.link_prefetch && !has_rules)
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
    for name in [EXPIRES.as_str(), "cdn-cache-control", "surrogate-control"] {
        head.remove_header(name);
    }
    head.insert_header(CACHE_CONTROL, "private, no-cache")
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
