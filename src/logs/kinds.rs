//! Whether a logged request was for a page. The proxy is told by the browser, and a log seldom is.

use crate::fields::essence;
use crate::observation::Kind;
use crate::target::Target;

/// Browsers and programs fetch these by themselves. People do not go to them.
#[rustfmt::skip]
const DATA_EXTENSIONS: &[&str] = &[
    "webmanifest", "json", "xml", "rss", "atom", "map", "wasm", "m3u8", "mpd", "ts", "m4s", "mp3", "mp4", "webm", "vtt", "ics",
];
#[rustfmt::skip]
const DATA_NAMES: &[&str] = &[
    "robots.txt", "ads.txt", "app-ads.txt", "llms.txt", "humans.txt", "feed", "rss", "atom", "graphql", "api.php", "admin-ajax.php",
];
const DATA_FOLDERS: [&str; 4] = ["/.well-known/", "/api/v", "/wp-json/", "/_next/data/"];
/// These programs send assets: Next.js's images, and MediaWiki's and DokuWiki's styles, scripts and media.
const ASSET_NAMES: [&str; 6] = [
    "/_next/image",
    "/load.php",
    "/thumb.php",
    "/lib/exe/css.php",
    "/lib/exe/js.php",
    "/lib/exe/fetch.php",
];

/// `content_type` is empty if the log has none.
pub fn kind_of(target: &Target, content_type: &str) -> Kind {
    let path = target.path().trim_end_matches('/');
    let name = path
        .rsplit('/')
        .next()
        .unwrap_or_default()
        .to_ascii_lowercase();
    let is_number = |text: &str| !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
    let is_picture_size = name
        .split_once('x')
        .is_some_and(|(width, height)| width.len() > 1 && is_number(width) && is_number(height));
    let is_data = name
        .rsplit_once('.')
        .is_some_and(|(_, extension)| DATA_EXTENSIONS.contains(&extension))
        || DATA_NAMES.contains(&&*name)
        || DATA_FOLDERS.iter().any(|folder| path.starts_with(folder))
        || target.query().is_some_and(|query| query.contains("_rsc="));
    match Kind::of(
        None,
        Some(content_type).filter(|given| !given.is_empty()),
        target.path(),
    ) {
        Kind::Page if essence(content_type).contains("html") => Kind::Page,
        Kind::Page if is_data || content_type.contains("xml") => Kind::Data,
        Kind::Page
            if content_type.is_empty()
                && (is_picture_size || ASSET_NAMES.iter().any(|end| path.ends_with(end))) =>
        {
            Kind::Asset
        }
        kind => kind,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_logged_type_comes_before_what_the_path_suggests() {
        for (target, content_type, kind) in [
            ("/about/", "", Kind::Page),
            ("/paper.pdf", "", Kind::Page),
            ("/index.php?title=A.png", "", Kind::Page),
            ("/style.css?ver=6", "", Kind::Asset),
            ("/image/12/150x150", "", Kind::Asset),
            ("/site.webmanifest", "", Kind::Data),
            ("/robots.txt", "text/plain", Kind::Data),
            ("/blog/feed/", "", Kind::Data),
            ("/avatar/7", "image/png", Kind::Asset),
            ("/wiki/File:A.png", "text/html; charset=utf-8", Kind::Page),
            ("/search", "application/json", Kind::Data),
        ] {
            assert_eq!(kind_of(&target.into(), content_type), kind, "{target}");
        }
    }
}
