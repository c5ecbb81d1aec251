//! When `force_ttl` may overrule the origin.

use aho_corasick::AhoCorasick;
use cookie::Cookie;
use http::header::{CONTENT_TYPE, COOKIE, SET_COOKIE};
use http::{HeaderMap, StatusCode};
use percent_encoding::percent_decode_str;

use super::cookies::{self, Role, is_deletion};
use super::vary::varies_by;
use crate::coding::Coding;
use crate::config::Keying;
use crate::fields::{essence, text};
use crate::observation::is_asset_type;

/// A larger body is not searched, and so is not stored if its response sets a cookie.
pub const MAX_SEARCHED_BYTES: usize = 4 << 20;
/// A shorter value of an ignored cookie is no secret, and would be found in any page.
const SHORTEST_SECRET: usize = 8;

/// Whether the head of an anonymous request's response allows it. The body may still forbid it.
pub fn may_force(status: StatusCode, headers: &HeaderMap, keying: &Keying) -> bool {
    let content_type = text(headers, CONTENT_TYPE).unwrap_or_default();
    let kind = essence(content_type).to_ascii_lowercase();
    let is_harmless = |cookie: Cookie| {
        let name = cookie.name().to_ascii_lowercase();
        // Django masks a form's token, so a search of the body would not find it.
        let is_form =
            (name.contains("csrf") || name.contains("xsrf")) && varies_by(headers, &COOKIE);
        is_deletion(&cookie)
            || (Role::of(cookie.name().as_bytes(), keying).is_left_out() && !is_form)
    };
    status == StatusCode::OK
        && (is_asset_type(content_type) || matches!(&*kind, "text/html" | "application/xhtml+xml"))
        && cookies::set_by(headers).all(|cookie| cookie.is_some_and(is_harmless))
}

/// The values of the cookies that a response sets, which must not be in a response that is shared.
pub struct Secrets(Vec<Vec<u8>>);

impl Secrets {
    pub fn of(headers: &HeaderMap, keying: &Keying) -> Option<Self> {
        let mut values = Vec::new();
        for cookie in cookies::set_by(headers)
            .flatten()
            .filter(|c| !is_deletion(c))
        {
            let value = cookie.value_trimmed();
            let shortest = match Role::of(cookie.name().as_bytes(), keying) {
                Role::Ignored => SHORTEST_SECRET,
                _ => 1,
            };
            if value.len() >= shortest {
                let decoded: Vec<u8> = percent_decode_str(value).collect();
                // No way of escaping a value changes its letters and digits.
                let runs = decoded.split(|byte| !byte.is_ascii_alphanumeric());
                let longest = runs
                    .max_by_key(|run| run.len())
                    .filter(|run| run.len() >= SHORTEST_SECRET);
                values.extend(longest.map(Vec::from));
                values.extend([value.into(), decoded]);
            }
        }
        (!values.is_empty()).then_some(Self(values))
    }

    /// A body that cannot be searched counts as holding them.
    pub fn are_in(&self, headers: &HeaderMap, body: &[u8]) -> bool {
        let search = || {
            let plain = Coding::of(headers)?
                .decode(body, MAX_SEARCHED_BYTES as u64)
                .ok()?;
            // A short value would be found in any date or length.
            let long = self.0.iter().filter(|value| value.len() >= SHORTEST_SECRET);
            let long = AhoCorasick::new(long).ok()?;
            let mut shared = headers.iter().filter(|(name, _)| *name != SET_COOKIE);
            let is_in_head = shared.any(|(_, value)| long.is_match(value.as_bytes()));
            Some(is_in_head || AhoCorasick::new(&self.0).ok()?.is_match(&plain))
        };
        search().unwrap_or(true)
    }
}
