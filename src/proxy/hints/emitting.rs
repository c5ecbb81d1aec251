//! Emitting hints: the headers that a response gets.

use std::sync::Arc;
use std::time::Duration;

use http::header::{CACHE_CONTROL, CONTENT_TYPE, LINK, SET_COOKIE};
use http::{HeaderMap, HeaderValue, Method, StatusCode};
use pingora::Result;
use pingora::http::{RequestHeader, ResponseHeader};

use super::choosing::Chooser;
use crate::agent::{chromium_version, destination};
use crate::cache::{Audience, Entry};
use crate::fields::{SAVE_DATA, members, text};
use crate::hints::{self, RulesUrl};
use crate::proxy::request::{Request, is_unsafe};
use crate::proxy::site::HintStage;
use crate::target::Target;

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
        && !request.is_bot
}

/// Whether a response is of a kind that gets hints.
fn is_hintable(whole: &ResponseHeader) -> bool {
    let is_html = |kind: &str| {
        kind.as_bytes()
            .windows(4)
            .any(|word| word.eq_ignore_ascii_case(b"html"))
    };
    whole.status == StatusCode::OK && text(&whole.headers, CONTENT_TYPE).is_some_and(is_html)
}

/// Adds Speculation Rules to a public response. `entry` is its copy, unless the copy is still arriving.
pub fn add_rules(
    asked: &RequestHeader,
    request: &Request,
    entry: Option<&Arc<Entry>>,
    head: &mut ResponseHeader,
) -> Result<()> {
    if !(is_hintable(entry.map_or(&*head, |entry| &entry.head)) && wants_rules(request, asked)) {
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
    Ok(())
}

/// Whether responses of this copy may get `Link` hints. The operator's rules for that header come first.
pub fn takes_links(request: &Request, entry: &Entry) -> bool {
    let settings = &request.site.config.hints;
    (settings.link_prefetch || settings.link_preload)
        && is_hintable(&entry.head)
        && !request.edits_response(&LINK)
}

/// The values of `Link` for a copy that [`takes_links`]. They change from one response to the next.
pub fn links(
    chooser: &Chooser,
    asked: &RequestHeader,
    request: &Arc<Request>,
    entry: &Arc<Entry>,
) -> [Option<HeaderValue>; 2] {
    if !wants_hints(request, asked) {
        return [None, None];
    }
    let (settings, mut held) = (&request.site.config.hints, entry.suggested.lock());
    let (pages, preload) = (held.pages.clone(), held.preload.clone());
    let is_due = request.arrived >= held.until;
    if is_due {
        held.until = request.arrived + LINKS_KEPT_FOR;
    }
    drop(held);
    if is_due {
        tokio::spawn(chooser.clone().suggest(
            Arc::clone(request),
            asked.headers.clone(),
            Arc::clone(entry),
        ));
    }
    // Chromium has the rules instead, or is too old to drop a prefetched page after a sign-in.
    let pages =
        pages.filter(|_| settings.link_prefetch && chromium_version(&asked.headers).is_none());
    let is_held = |page: &&Target| {
        chooser
            .hintable_copy(request, &asked.headers, page)
            .is_some()
    };
    let sent = request.site.hints.get(HintStage::SentLink);
    let prefetch = pages.and_then(|pages| {
        hints::prefetch_links(pages.iter().filter(is_held).inspect(|_| sent.inc()))
    });
    [prefetch, preload.filter(|_| settings.link_preload)]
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
