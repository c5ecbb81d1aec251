//! Formats that an origin may choose by `Accept`, often without sending `Vary`.
//!
//! A request that prefers a particular kind of data has that in its key. The other requests share
//! a key, and a copy that only some of them can use is stored beside the usual one.

use http::HeaderMap;
use http::header::{ACCEPT, CONTENT_TYPE};
use serde::{Deserialize, Serialize};
use strum::{EnumIter, IntoEnumIterator, IntoStaticStr};

use super::{Key, varies_by};
use crate::fields::{essence, text, weighted};
use crate::observation::{Kind, is_asset_type};

/// A URL with one of these extensions names a file, and so does one with an asset's extension.
const FILE_EXTENSIONS: [&str; 10] = [
    "csv", "gz", "json", "mp3", "mp4", "pdf", "txt", "webm", "xml", "zip",
];

/// A response's format, if it suits only some of the requests that share its key. The disk cache
/// stores these, so a new one goes at the end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, EnumIter, IntoStaticStr, Serialize, Deserialize)]
#[strum(serialize_all = "lowercase")]
pub enum Format {
    /// Anything but HTML, at a URL where a browser might be given a page.
    Data,
    // Origins send these in place of a JPEG or PNG, to the browsers that name them.
    Jxl,
    Avif,
    Webp,
}

impl Format {
    pub fn of(key: &Key, response: &HeaderMap) -> Option<Self> {
        if varies_by(response, &ACCEPT) {
            return None;
        }
        let kind = essence(text(response, CONTENT_TYPE)?).to_ascii_lowercase();
        let is_kind = |format: &Self| kind.strip_prefix("image/") == Some(format.into());
        if let Some(format) = Self::iter().find(is_kind) {
            let extension = key.target.path().rsplit('.').next().unwrap_or_default();
            return (!extension.eq_ignore_ascii_case(format.into())).then_some(format);
        }
        (!is_html(&kind) && may_be_page(key)).then_some(Self::Data)
    }

    /// The format that a response is stored under. One that does not suit the request which fetched
    /// it cannot have been chosen by `Accept`, and so serves everyone.
    pub fn chosen(key: &Key, request: &HeaderMap, response: &HeaderMap) -> Option<Self> {
        Self::of(key, response).filter(|format| format.suits(request))
    }

    pub fn suits(self, request: &HeaderMap) -> bool {
        match self {
            Self::Data => !is_navigation(request),
            _ => ranges(request).any(|(kind, weight)| {
                weight > 0 && kind.strip_prefix("image/") == Some(self.into())
            }),
        }
    }
}

/// Whether a response answers `request`, as far as its format goes. `fetched_by` is the request
/// that fetched it, if that is known.
pub fn answers(
    key: &Key,
    fetched_by: Option<&HeaderMap>,
    response: &HeaderMap,
    request: &HeaderMap,
) -> bool {
    let format = match fetched_by {
        Some(fetched_by) => Format::chosen(key, fetched_by, response),
        None => Format::of(key, response),
    };
    format.is_none_or(|format| format.suits(request)) && !is_page_for_asset(key, response, request)
}

/// Whether a request for an image or a stylesheet would get the page that its URL gives a browser.
pub fn is_page_for_asset(key: &Key, response: &HeaderMap, request: &HeaderMap) -> bool {
    first_choice(request).is_some_and(|kind| kind.starts_with("image/") || kind == "text/css")
        && text(response, CONTENT_TYPE).is_some_and(is_html)
        && may_be_page(key)
}

fn may_be_page(key: &Key) -> bool {
    let path = key.target.path();
    let extension = path.rsplit_once('.').map_or("", |(_, extension)| extension);
    Kind::of(None, None, path) == Kind::Page
        && !FILE_EXTENSIONS
            .iter()
            .any(|file| file.eq_ignore_ascii_case(extension))
}

/// Whether a request asks for a page. Browsers name XHTML too, and libraries that put HTML first
/// name other types as its equals.
pub fn is_navigation(request: &HeaderMap) -> bool {
    let equals = || {
        ranges(request)
            .filter(|(kind, weight)| *weight == 1000 && *kind != "*/*")
            .skip(1)
    };
    first_choice(request).is_some_and(is_html)
        && (equals().next().is_none() || equals().any(|(kind, _)| is_html(kind)))
}

/// Whether a request's first choice is a kind of data, and not a page, an asset or anything at all.
pub fn prefers_data(request: &HeaderMap) -> bool {
    first_choice(request).is_some_and(|kind| {
        let is_media = ["*/", "image/", "audio/", "video/"]
            .iter()
            .any(|start| kind.starts_with(start));
        !(is_html(kind) || is_media || is_asset_type(kind) || kind.starts_with("application/font"))
    })
}

pub fn is_html(content_type: &str) -> bool {
    let kind = essence(content_type);
    kind.eq_ignore_ascii_case("text/html") || kind.eq_ignore_ascii_case("application/xhtml+xml")
}

/// The first of the types with the highest weight.
fn first_choice(request: &HeaderMap) -> Option<&str> {
    let mut best: Option<(&str, u16)> = None;
    for (kind, weight) in ranges(request) {
        if weight == 1000 {
            return Some(kind);
        }
        best = best
            .filter(|(_, most)| *most >= weight)
            .or(Some((kind, weight)));
    }
    best.map(|(kind, _)| kind)
}

/// Each type in `Accept`, with its weight in thousandths.
fn ranges(request: &HeaderMap) -> impl Iterator<Item = (&str, u16)> {
    weighted(request, ACCEPT)
        .filter_map(|(kind, weight)| Some((std::str::from_utf8(kind).ok()?, weight)))
}
