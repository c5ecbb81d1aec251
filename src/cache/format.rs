//! Formats that an origin may choose by `Accept`, often without sending `Vary`.
//!
//! A request that prefers a particular kind of data has that in its key. The other requests share
//! a key, and a copy that only some of them can use is stored beside the usual one.

use http::HeaderMap;
use http::header::{ACCEPT, CONTENT_TYPE, VARY};
use strum::{EnumIter, IntoEnumIterator, IntoStaticStr};

use super::Key;
use crate::fields::{essence, members, text};
use crate::observation::is_asset_type;

/// A response's format, if it suits only some of the requests that share its key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, EnumIter, IntoStaticStr)]
#[strum(serialize_all = "lowercase")]
pub enum Format {
    /// JSON, XML or other text, at a URL where a browser might be given a page.
    Data,
    // Origins send these in place of a JPEG or PNG, to the browsers that name them.
    Jxl,
    Avif,
    Webp,
}

impl Format {
    pub fn of(key: &Key, response: &HeaderMap) -> Option<Self> {
        if members(response, VARY).any(|name| name.eq_ignore_ascii_case(b"accept")) {
            return None;
        }
        let kind = essence(text(response, CONTENT_TYPE)?).to_ascii_lowercase();
        if let Some(name) = kind.strip_prefix("image/") {
            let extension = key.target.path().rsplit('.').next().unwrap_or_default();
            let format = Self::iter().find(|format| <&str>::from(format) == name);
            return format.filter(|_| !extension.eq_ignore_ascii_case(name));
        }
        let is_text = kind.starts_with("text/")
            || ["json", "xml", "yaml"]
                .iter()
                .any(|end| kind.ends_with(end));
        (is_text && !is_html(&kind) && !is_asset_type(&kind)).then_some(Self::Data)
    }

    /// The format that a response is stored under. One that does not suit the request which fetched
    /// it cannot have been chosen by `Accept`, and so serves everyone.
    pub fn chosen(key: &Key, request: &HeaderMap, response: &HeaderMap) -> Option<Self> {
        Self::of(key, response).filter(|format| format.suits(request))
    }

    pub fn suits(self, request: &HeaderMap) -> bool {
        match self {
            Self::Data => !first_choice(request).is_some_and(is_html),
            _ => ranges(request).any(|(kind, weight)| {
                weight > 0 && kind.strip_prefix("image/") == Some(self.into())
            }),
        }
    }
}

/// The type that a request asks for above all others, unless that is a page, an asset or anything.
pub fn preferred_data(request: &HeaderMap) -> Option<&str> {
    first_choice(request).filter(|kind| {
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
    members(request, ACCEPT).filter_map(|member| {
        let mut parts = std::str::from_utf8(member).ok()?.split(';').map(str::trim);
        let kind = parts.next()?;
        let weight = parts.find_map(|part| part.strip_prefix("q=")?.parse::<f32>().ok());
        Some((
            kind,
            (weight.unwrap_or(1.0).clamp(0.0, 1.0) * 1000.0) as u16,
        ))
    })
}
