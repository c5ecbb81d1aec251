//! Patterns and names that are well formed, and yet miss the requests that they were written for.

use std::sync::LazyLock;

use regex::{Captures, Regex};

use super::Patterns;
use super::error::quoted;
use super::meant::as_list;

/// These have pages below them wherever they are used. Any other path, such as `/login`, may be one page.
#[rustfmt::skip]
const FOLDERS: [&str; 7] = ["admin", "administrator", "api", "my-account", "phpmyadmin", "wp-admin", "wp-json"];
/// WordPress, WooCommerce, Drupal and classic ASP end these cookies' names with a part that is the site's own.
#[rustfmt::skip]
const COOKIE_STEMS: [&str; 8] = [
    "wordpress_logged_in", "wordpress_sec", "wp-postpass", "comment_author", "wp_woocommerce_session", "SESS", "SSESS",
    "ASPSESSIONID",
];
/// The endings of hosts that are not also those of scripts, as in `*index.php/*`.
const HOST_ENDINGS: [&str; 16] = [
    "com", "org", "net", "edu", "gov", "io", "dev", "info", "eu", "de", "uk", "fr", "nl", "ca",
    "au", "example",
];

pub const BY_ORIGIN: &str =
    "to keep such URLs out of the cache, have the origin send `Cache-Control: private` for them";

struct Syntax {
    host: Regex,
    escape: Regex,
    parameter: Regex,
}

static SYNTAX: LazyLock<Option<Syntax>> = LazyLock::new(|| {
    Some(Syntax {
        host: Regex::new(
            r"^((?:https?|\*):)?(//)?(?:\*\.?)?((?:[\w-]+\.)+([A-Za-z]+))(?::\d+)?\*?(/.*)?$",
        )
        .ok()?,
        escape: Regex::new(r"%[0-9A-Fa-f]{2}").ok()?,
        parameter: Regex::new(r"^\*.*=|[*&][\w.\[\]-]*=").ok()?,
    })
});

/// The cause and the cure if the pattern begins with a host. `hosts` are the site's.
pub fn host(text: &str, hosts: &[String]) -> Option<String> {
    let found = SYNTAX.as_ref()?.host.captures(text)?;
    let (name, path) = (&found[3], found.get(5).map(|path| path.as_str()));
    let is_host = found.get(1).is_some()
        || hosts
            .iter()
            .any(|host| host.trim_start_matches("*.") == name)
        || (path.is_some() && HOST_ENDINGS.contains(&&found[4]));
    let cure = match path.filter(|path| !matches!(*path, "/*" | "/**") && !path.contains('?')) {
        Some(path) => format!("write {}, in the site that serves that host", quoted(path)),
        None => "to treat a host differently, give it a site of its own with `hosts`".into(),
    };
    is_host.then(|| format!("names a host, but only the path is matched; {cure}"))
}

/// The cause and the cure if only a lower-case spelling of the pattern's escapes is matched.
pub fn escapes(text: &str, patterns: &Patterns) -> Option<String> {
    let upper = |found: &Captures| found[0].to_ascii_uppercase();
    let sent = SYNTAX.as_ref()?.escape.replace_all(text, upper);
    (!patterns.matches(&sent)).then(|| {
        let both = as_list(&[text.into(), sent.into()]);
        format!("has escapes in lower case, and browsers write them in upper case; write {both}")
    })
}

/// Whether the pattern looks for a parameter, as `/*preview=true*` does.
pub fn seeks_query(text: &str) -> bool {
    SYNTAX
        .as_ref()
        .is_some_and(|syntax| syntax.parameter.is_match(text))
}

/// Whether the pattern is a well-known folder's path, without its last slash.
pub fn is_folder(text: &str) -> bool {
    !text.contains('*')
        && text
            .rsplit('/')
            .next()
            .is_some_and(|name| FOLDERS.contains(&name))
}

/// Whether it is only the start of a session cookie's name.
pub fn is_cookie_stem(name: &str) -> bool {
    name.ends_with('_') || COOKIE_STEMS.contains(&name)
}
