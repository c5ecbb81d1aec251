//! The headers that a log shows of a request and its response, as far as the cache cares for them.

use http::header::{AUTHORIZATION, CACHE_CONTROL, CONTENT_TYPE, COOKIE, SET_COOKIE};
use http::{HeaderMap, HeaderName, HeaderValue};
use serde::{Deserialize, Serialize};

use super::format::Line;

/// Of a cookie, only the name is kept, since the sorted log goes to a file.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Logged {
    pub content_type: String,
    cache_control: String,
    set_cookie: String,
    cookies: String,
    is_authorized: bool,
    /// The request had cookies, and the log does not say which.
    pub hides_cookies: bool,
}

impl Logged {
    pub fn of(line: &Line) -> Self {
        let given = |text: &str| {
            if text == "-" {
                String::new()
            } else {
                text.into()
            }
        };
        let cookies = names(line.cookie.split(';'));
        Self {
            content_type: given(&line.content_type),
            cache_control: given(&line.cache_control),
            set_cookie: match names(line.set_cookie.split(';').take(1)) {
                name if name.is_empty() => given(&line.set_cookie)
                    .chars()
                    .take(1)
                    .map(|_| "hidden=1")
                    .collect(),
                name => name,
            },
            hides_cookies: cookies.is_empty() && !given(&line.cookie).is_empty(),
            cookies,
            is_authorized: !given(&line.authorization).is_empty(),
        }
    }

    /// Whether the log says anything of who may share the response.
    pub fn tells_of_sharing(&self) -> bool {
        self.is_authorized
            || [&self.cache_control, &self.set_cookie, &self.cookies]
                .iter()
                .any(|text| !text.is_empty())
    }

    pub fn request(&self) -> HeaderMap {
        fields([
            (COOKIE, &self.cookies),
            (
                AUTHORIZATION,
                if self.is_authorized { "hidden" } else { "" },
            ),
        ])
    }

    pub fn response(&self) -> HeaderMap {
        fields([
            (CONTENT_TYPE, &self.content_type),
            (CACHE_CONTROL, &self.cache_control),
            (SET_COOKIE, &self.set_cookie),
        ])
    }
}

fn names<'a>(pairs: impl Iterator<Item = &'a str>) -> String {
    let names = pairs.filter_map(|pair| Some(format!("{}=1", pair.split_once('=')?.0.trim())));
    names.collect::<Vec<_>>().join("; ")
}

fn fields<const N: usize>(all: [(HeaderName, &str); N]) -> HeaderMap {
    let given = all.into_iter().filter(|(_, value)| !value.is_empty());
    given
        .filter_map(|(name, value)| Some((name, HeaderValue::from_str(value).ok()?)))
        .collect()
}
