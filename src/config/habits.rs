//! Values that are written as another server or a shell would want them, and are plain text here.

use std::sync::LazyLock;

use regex::Regex;

const FROM_ENVIRONMENT: &str = "is used as plain text; write `$${NAME}` or `$${NAME:-default}` for the environment's value, or `$$$${` for the text itself";
/// The variables of nginx, and the placeholders of Apache, HAProxy, Envoy and Caddy.
const FOREIGN: &str = r"(?:^|[\s/,:;=])(\$(?:[a-z]+_[a-z_]+|host|scheme|uri|args|https|request)\b|%\{\w+\}|%\[[^\]]{1,60}\]|%[A-Z]+_[A-Z_]+%|%REQ\([^)]{1,60}\)%|\{(?:http\.[\w.-]+|host|remote_host|scheme)\})";

/// Each has a pattern for the key, one for the value, and a message in which `$1` is what the latter found.
/// The first that fits is given.
#[rustfmt::skip]
const HABITS: [(&str, &str, &str); 11] = [
    ("", r"\$\{", FROM_ENVIRONMENT),
    ("", r"(?:^|[\s:@=])\$[A-Z][A-Z0-9_]+\b", FROM_ENVIRONMENT),
    ("", r"(\{(?:\$|env\.)(\w+)\})", "`$1` is Caddy's way, and is used as plain text; write `$${$2}`"),
    ("_cookies", r"^\$cookie_(\w+)$", "is nginx's variable, and is used as plain text; write the cookie's name alone, `$1`"),
    ("", r"\$upstream_cache_status", "is nginx's variable, and is used as plain text; remove it, since Foresail sets `Cache-Status` itself"),
    ("", FOREIGN, "`$1` is another server's variable, and is used as plain text; remove it, since Foresail passes `Host` on and sets the `X-Forwarded-*` headers itself"),
    (r"\.headers\.response\.", " always;?$", "ends in nginx's `always`, which is sent as part of the value; remove it"),
    (r"\.hosts(\[\d+\])?$", "^_$", "is nginx's name for any host, and here matches none; leave `hosts` out to serve any host"),
    ("^access_log(.path)?$", "^(?:on|true|yes|stdout|stderr)$", "names a file; write a path such as access.log, or `\"-\"` for standard output"),
    ("^access_log(.path)?$", "(;| combined| main| json)$", "names a file that ends in `$1`; write the path or `off` alone, and the format as `access_log.format`"),
    ("^access_log(.path)?$", "(%[Ymd])", "names a file with `$1` in it, since no date is filled in; write a fixed path, and rotate it with logrotate"),
];

/// The warning for the value `text` of `key`, if it shows a habit.
pub fn habit(key: &str, text: &str) -> Option<String> {
    static COMPILED: LazyLock<Vec<(Regex, Regex, &str)>> = LazyLock::new(|| {
        let compile =
            |(key, text, message)| Some((Regex::new(key).ok()?, Regex::new(text).ok()?, message));
        HABITS.into_iter().filter_map(compile).collect()
    });
    COMPILED.iter().find_map(|(keys, value, template)| {
        let found = value.captures(text).filter(|_| keys.is_match(key))?;
        let mut message = String::new();
        found.expand(template, &mut message);
        Some(message)
    })
}
