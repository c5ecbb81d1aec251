//! `Link` headers.

use http::HeaderValue;
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use super::stays_on_host;
use crate::target::Target;

/// Proxies in front often allow a response 4 KiB of headers in all.
const MAX_BYTES: usize = 1024;
/// More preloads would compete with the page itself for bandwidth.
const MAX_STYLES: usize = 4;
const MAX_FONTS: usize = 2;

#[derive(Clone, Debug, Default)]
pub struct Preload {
    pub styles: Vec<Target>,
    pub fonts: Vec<Target>,
}

pub fn prefetch_links<'a>(pages: impl Iterator<Item = &'a Target>) -> Option<HeaderValue> {
    header(pages.map(|page| (page, "rel=prefetch")))
}

/// Fonts are always fetched in CORS mode, and a preload in any other would be fetched again.
pub fn preload_links(preload: &Preload) -> Option<HeaderValue> {
    let styles = preload.styles.iter().take(MAX_STYLES);
    let fonts = preload.fonts.iter().take(MAX_FONTS);
    let styles = styles.map(|style| (style, "rel=preload; as=style"));
    let fonts = fonts.map(|font| (font, "rel=preload; as=font; crossorigin"));
    header(styles.chain(fonts))
}

fn header<'a>(links: impl Iterator<Item = (&'a Target, &'a str)>) -> Option<HeaderValue> {
    // A browser escapes these itself, so the URL that it asks for stays the same.
    const ESCAPED: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>');
    let mut value = String::new();
    for (target, parameters) in links.filter(|(target, _)| stays_on_host(target)) {
        let before = value.len();
        value += if before == 0 { "<" } else { ", <" };
        value.extend(utf8_percent_encode(target.as_str(), ESCAPED));
        value.extend([">; ", parameters]);
        if value.len() > MAX_BYTES {
            value.truncate(before);
        }
    }
    Some(value)
        .filter(|value| !value.is_empty())?
        .try_into()
        .ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_stays_between_its_brackets_and_on_its_host() {
        let pages = [
            "/a>; rel=x, <\"b\r\n",
            "//other.test/",
            &format!("/{}", "x".repeat(2000)),
            "/c",
        ]
        .map(Target::from);
        let expected = "</a%3E;%20rel=x,%20%3C%22b%0D%0A>; rel=prefetch, </c>; rel=prefetch";
        assert_eq!(prefetch_links(pages.iter()).unwrap(), expected);
    }
}
