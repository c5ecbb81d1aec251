//! What the proxy tells the learner. A log is turned into the same values.

use std::sync::Arc;
use std::time::Duration;

use http::{HeaderName, HeaderValue};
use serde::{Deserialize, Serialize};
use strum::{EnumDiscriminants, EnumIter, IntoStaticStr};

use crate::links::Links;
use crate::target::Target;
use crate::time::Timestamp;

/// One anonymous `GET` that was answered. Personal requests and others that bypass the cache are
/// never observed, so nothing about them can reach the model.
#[derive(Clone, Debug)]
pub struct Observation {
    pub at: Timestamp,
    pub target: Target,
    pub variant: Arc<Variant>,
    pub visitor: VisitorId,
    pub agent: Agent,
    /// The `Referer`, if it is on the same host.
    pub referrer: Option<Target>,
    pub kind: Kind,
    /// The full response's status: a 304 or 206 made from a cached 200 is a 200.
    pub status: u16,
    /// Where a redirect points, if that is on the same host.
    pub location: Option<Target>,
    pub served: Served,
    /// `None` when the response may not be cached.
    pub copy: Option<CopyInfo>,
}

/// What selects a copy besides the target. A prefetch uses its triggering visitor's variant.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Variant {
    pub https: bool,
    pub host: Box<str>,
    /// The content negotiation headers. Never a credential, nor a cookie that is not keyed.
    pub headers: Vec<(HeaderName, HeaderValue)>,
}

/// A keyed hash of address and user agent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct VisitorId(pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Agent {
    Person,
    /// Not a click; neither earns nor spends budget.
    Bot,
    /// A person's browser fetching ahead. Not a click.
    Speculative,
}

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, Hash, EnumIter, IntoStaticStr, Serialize, Deserialize,
)]
#[strum(serialize_all = "snake_case")]
pub enum Kind {
    Page,
    Asset,
    /// Fetched by a script: an API call or a page fragment. Cached, but not learned.
    Data,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Served {
    /// From the cache, or by sharing another visitor's fetch as a plain cache would.
    Hit,
    /// The first use of a prefetched copy.
    Prefetched,
    /// The first use of a prefetched copy, after waiting for it to arrive. Still a wait.
    Joined,
    /// An expired copy, while it is renewed or the origin is down. Not a wait removed.
    Stale,
    /// The request went to the origin.
    Fetched,
}

/// A cacheable response.
#[derive(Clone, Debug)]
pub struct CopyInfo {
    /// Equal for copies that replace each other: same site, key and `Vary` values.
    pub id: u64,
    /// The bytes that it takes in the cache.
    pub size: u64,
    /// How long it was fresh for when it arrived.
    pub lifetime: Duration,
    pub fresh_until: Timestamp,
    /// How long the origin took to answer. Zero when unknown, as in most logs.
    pub origin_time: Duration,
    /// For HTML and stylesheets.
    pub links: Option<Arc<Links>>,
}

/// How a prefetch ended.
#[derive(Clone, Debug, EnumDiscriminants)]
#[strum_discriminants(name(PrefetchOutcome), derive(EnumIter, IntoStaticStr))]
#[strum_discriminants(strum(serialize_all = "snake_case"))]
pub enum Prefetched {
    Stored {
        kind: Kind,
        copy: CopyInfo,
    },
    /// `location` is set if it is on the same host, and `copy` if the redirect was cached.
    Redirected {
        location: Option<Target>,
        copy: Option<CopyInfo>,
    },
    /// Uncacheable, missing or too large: not worth trying again soon.
    Useless {
        origin_time: Duration,
    },
    /// The origin was unreachable, overloaded or broken.
    Failed {
        origin_time: Duration,
    },
    /// `robots.txt` disallows it. Nothing was fetched.
    Disallowed,
    /// A visitor got there first, or no backend was idle after all. Nothing was fetched.
    NotSent,
}

/// How busy a site's backends are, taken together.
#[derive(Clone, Copy, Debug, Default)]
pub struct OriginLoad {
    /// Requests that visitors have needed a backend for since start-up, cacheable or not.
    pub visitor_requests: u64,
    /// How long a request holds a worker.
    pub service_time: Duration,
    pub workers: u32,
}

impl Kind {
    /// Judges by `Sec-Fetch-Dest`, then `Content-Type`, then the extension.
    pub fn of(destination: Option<&str>, content_type: Option<&str>, path: &str) -> Self {
        match destination {
            Some("document" | "iframe" | "frame") => return Self::Page,
            Some("image" | "style" | "script" | "font") => return Self::Asset,
            // A service worker passes on a page's assets without their destination.
            Some("empty") if content_type.is_some_and(is_asset_type) => return Self::Asset,
            Some(_) => return Self::Data,
            None => {}
        }
        match content_type.map(essence) {
            Some(essence) if is_asset_essence(&essence) => Self::Asset,
            Some(essence) if essence.ends_with("json") => Self::Data,
            Some(_) => Self::Page,
            None if has_asset_extension(path) => Self::Asset,
            None => Self::Page,
        }
    }
}

/// Whether a `Content-Type` names an image, style, script or font.
pub fn is_asset_type(content_type: &str) -> bool {
    is_asset_essence(&essence(content_type))
}

fn essence(content_type: &str) -> String {
    crate::fields::essence(content_type).to_ascii_lowercase()
}

fn is_asset_essence(essence: &str) -> bool {
    match essence.split_once('/') {
        Some(("image" | "font", _) | ("text", "css")) => true,
        Some(("text" | "application", subtype)) => {
            let subtype = subtype.trim_start_matches("x-");
            matches!(subtype, "javascript" | "ecmascript" | "vnd.ms-fontobject")
                || subtype.starts_with("font-")
        }
        _ => false,
    }
}

fn has_asset_extension(path: &str) -> bool {
    const EXTENSIONS: &[&str] = &[
        "apng", "avif", "bmp", "css", "eot", "gif", "ico", "jpeg", "jpg", "js", "jxl", "mjs",
        "otf", "png", "svg", "ttf", "webp", "woff", "woff2", "xbm",
    ];
    path.rsplit_once('.')
        .is_some_and(|(_, end)| EXTENSIONS.iter().any(|e| e.eq_ignore_ascii_case(end)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_destination_outranks_the_type_which_outranks_the_extension() {
        let html = Some("Text/HTML; charset=utf-8");
        assert_eq!(Kind::of(Some("image"), html, "/a"), Kind::Asset);
        assert_eq!(Kind::of(Some("empty"), html, "/a"), Kind::Data);
        assert_eq!(Kind::of(None, html, "/wiki/File:A.png"), Kind::Page);
        assert_eq!(Kind::of(None, Some("text/css"), "/load.php"), Kind::Asset);
        assert_eq!(Kind::of(None, Some("application/json"), "/a"), Kind::Data);
        assert_eq!(Kind::of(None, None, "/a.GIF"), Kind::Asset);
        assert_eq!(Kind::of(None, None, "/a.js/b"), Kind::Page);
    }
}
