//! What a request's headers tell of the program that sent it.

mod bots;

use std::sync::LazyLock;

use http::header::{UPGRADE_INSECURE_REQUESTS, USER_AGENT};
use http::{HeaderMap, HeaderName};
use memchr::memmem::Finder;

use crate::fields::{SEC_CH_UA, SEC_FETCH_DEST, SEC_FETCH_MODE, text};
pub use bots::{is_bot, is_health_checker};

/// The user agent of Foresail's own fetches.
pub const OWN_AGENT: &str = concat!(
    "Mozilla/5.0 (compatible; Foresail/",
    env!("CARGO_PKG_VERSION"),
    ")"
);

/// The major version of a browser that is built on Chromium, whatever its brand. The client hint
/// counts too, since the user agent may be disguised, and the lower of the two is taken.
pub fn chromium_version(headers: &HeaderMap) -> Option<u32> {
    static MARKS: LazyLock<[(HeaderName, Finder); 2]> = LazyLock::new(|| {
        [
            (USER_AGENT, Finder::new("Chrome/")),
            (SEC_CH_UA, Finder::new("\"Chromium\";v=\"")),
        ]
    });
    let versions = MARKS.iter().filter_map(|(name, mark)| {
        let value = headers.get(name)?.as_bytes();
        let rest = &value[mark.find(value)? + mark.needle().len()..];
        let digits = rest.split(|byte| !byte.is_ascii_digit()).next()?;
        str::from_utf8(digits).ok()?.parse().ok()
    });
    versions.min()
}

/// The request's `Sec-Fetch-Dest`. A service worker that passes a navigation on empties it, so that
/// is undone here. If the worker changed the request, its mode is lost too, but not the headers
/// that only navigations have.
pub fn destination(headers: &HeaderMap) -> Option<&str> {
    let destination = text(headers, SEC_FETCH_DEST)?;
    let is_navigation = || match text(headers, SEC_FETCH_MODE) {
        Some("navigate") => true,
        Some("same-origin") => {
            headers.contains_key(UPGRADE_INSECURE_REQUESTS)
                || headers.contains_key("service-worker-navigation-preload")
        }
        _ => false,
    };
    Some(if destination == "empty" && is_navigation() {
        "document"
    } else {
        destination
    })
}
