//! Speculation Rules: their URL, their JSON, and the requests that they cause.

use http::{HeaderMap, StatusCode};
use serde_json::{Value, json};
use url::form_urlencoded;

use super::Selection;
use super::no_vary_search::{hinted_url, no_vary_search};
use crate::agent::chromium_version;
use crate::config::Hints;
use crate::fields::{SEC_SPECULATION_TAGS, members};
use crate::target::{IgnoredParams, MAX_TARGET_BYTES, Target};

pub const RULES_TYPE: &str = "application/speculationrules+json";
/// The status that refuses a hinted request. RFC 6585 forbids caches to store it, whereas CloudFront
/// keeps a 503 in spite of `no-store`, and would give it to every visitor of the page.
pub const DECLINED: StatusCode = StatusCode::TOO_MANY_REQUESTS;
/// The first Chromium that both tags its requests and obeys `Clear-Site-Data: "prefetchCache"`.
const MIN_CHROMIUM: u32 = 138;
const TAG: &str = "foresail";
const FILE: &str = "rules";
/// Proxies in front often allow a response 4 KiB of headers in all.
const MAX_URL_BYTES: usize = 2048;
const USUAL_URL_BYTES: usize = 128;
const _: () = assert!(MAX_URL_BYTES <= MAX_TARGET_BYTES);

/// The URL of a page's rules. A browser requests it only once the page is shown.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct RulesUrl {
    pub page: String,
    /// The referring page (empty if unknown), if the browser prefetched this page from a hint. The
    /// request for the rules is the only sign that the visitor then opened it.
    pub hinted_from: Option<String>,
}

impl RulesUrl {
    /// Formats the URL for the `Speculation-Rules` header. `None` if it is too long.
    pub fn header(&self, settings: &Hints) -> Option<String> {
        let mut url = String::with_capacity(USUAL_URL_BYTES);
        url.extend(["\"", &settings.path, FILE, "?"]);
        let start = url.len();
        let mut query = form_urlencoded::Serializer::for_suffix(url, start);
        query.append_pair("page", &self.page);
        query.extend_pairs(self.hinted_from.iter().map(|from| ("from", from)));
        Some(query.finish() + "\"").filter(|url| url.len() <= MAX_URL_BYTES)
    }

    /// `None` for anything else under the reserved path.
    pub fn parse(target: &Target, settings: &Hints) -> Option<Self> {
        let query = target
            .query()
            .filter(|_| target.path().strip_prefix(&settings.path) == Some(FILE))?;
        let value = |name| {
            form_urlencoded::parse(query.as_bytes())
                .find(|(key, _)| key == name)
                .map(|(_, value)| value.into())
        };
        Some(Self {
            page: value("page")?,
            hinted_from: value("from"),
        })
    }
}

/// Older Chromium acts on rules too, but its requests would reach the origin with cookies and
/// outside the budget, or its pages would outlast a sign-in.
pub fn may_get_rules(request: &HeaderMap) -> bool {
    chromium_version(request).is_none_or(|version| version >= MIN_CHROMIUM)
}

pub fn rules(selection: &Selection, settings: &Hints, ignored: &IgnoredParams) -> String {
    let extra = &selection.wildcard_params;
    let expected = no_vary_search(ignored, extra.iter().map(String::as_str));
    let rule = |targets: &[Target], eagerness: &str| {
        let urls: Vec<_> = targets.iter().map(|to| hinted_url(to, extra)).collect();
        (!urls.is_empty()).then(
            || json!({ "urls": urls, "eagerness": eagerness, "expects_no_vary_search": expected }),
        )
    };
    let prefetch = [
        rule(&selection.likely, "immediate"),
        rule(&selection.on_hover, "moderate"),
    ];
    let mut rules =
        json!({ "tag": TAG, "prefetch": prefetch.into_iter().flatten().collect::<Value>() });
    // A prerendered page takes as much memory as a tab, so only the likeliest is.
    if settings.prerender
        && let Some(first) = selection.likely.get(..1)
    {
        rules["prerender"] = json!([rule(first, "immediate")]);
    }
    rules.to_string()
}

/// Whether only Foresail's rules caused the request. If the site's own rules also asked for it, it
/// counts as the site's.
pub fn is_tagged(request: &HeaderMap) -> bool {
    let mut tags = members(request, SEC_SPECULATION_TAGS).peekable();
    let is_ours = |tag: &[u8]| {
        tag.strip_prefix(b"\"")
            .and_then(|tag| tag.strip_suffix(b"\""))
            == Some(TAG.as_bytes())
    };
    tags.peek().is_some() && tags.all(is_ours)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fields::headers;

    #[test]
    fn any_page_survives_the_header_and_cannot_break_out_of_it() {
        let url = RulesUrl {
            page: "/a\",<b>\\?x=1&from=%2F é".into(),
            hinted_from: Some("/#,".into()),
        };
        let header = url.header(&Hints::default()).unwrap();
        let inner = &header[1..header.len() - 1];
        assert!(!inner.contains(['"', ',', '<', '\\', ' ', '#']), "{header}");
        assert_eq!(RulesUrl::parse(&inner.into(), &Hints::default()), Some(url));
    }

    #[test]
    fn only_our_tag_alone_makes_a_request_ours() {
        let tagged = |tags| is_tagged(&headers(&[("sec-speculation-tags", tags)]));
        assert_eq!(
            ["\"foresail\"", "null, \"foresail\"", "\"foresail2\"", ""].map(tagged),
            [true, false, false, false]
        );
    }
}
