//! Headers and durations that a line has without their names, told by their shape.

use std::time::Duration;

use super::values::{self, address, is_domain};
use super::words::Word;
use super::{Doubt, Line};
use crate::agent::is_bot;

/// A lone `name=value` may be any header or a query, so it is a cookie only if its name has one of these.
#[rustfmt::skip]
const COOKIE_WORDS: [&str; 10] = ["sess", "sid", "logged", "login", "token", "auth", "user", "cart", "wordpress", "_ga"];
#[rustfmt::skip]
const CACHE_STATUSES: [&str; 13] = [
    "HIT", "MISS", "BYPASS", "EXPIRED", "STALE", "UPDATING", "REVALIDATED", "PASS", "PIPE", "SYNTH", "DYNAMIC", "NONE", "TCP",
];

/// Which of the texts is most like a user agent.
pub fn agent(texts: &[&str]) -> Option<usize> {
    let by_shape = [values::is_browser, values::is_product, |text: &str| {
        may_be_agent(text) && !is_domain(text) && is_bot(text.as_bytes())
    }];
    by_shape
        .iter()
        .find_map(|is_agent| texts.iter().position(|text| is_agent(text)))
}

/// An agent can be any text, so this rules out only what is plainly another field.
pub fn may_be_agent(text: &str) -> bool {
    let first = text.split([' ', ',', '_', ':']).next().unwrap_or_default();
    let is_all = |is_allowed: fn(char) -> bool| text.chars().all(is_allowed);
    let is_number = text.starts_with(|c: char| c.is_ascii_digit())
        && is_all(|c| c.is_ascii_digit() || ".,: ".contains(c));
    let is_id = text.len() >= 16 && is_all(|c| c.is_ascii_hexdigit() || c == '-');
    !(address(text).is_some()
        || values::is_url(text)
        || values::is_media_type(text)
        || values::is_cache_control(text)
        || values::is_reload(text)
        || CACHE_STATUSES
            .iter()
            .any(|status| status.eq_ignore_ascii_case(first))
        || text.starts_with("TLSv")
        || cookie_name(text).is_some()
        || is_number
        || is_id)
}

fn cookie_name(pair: &str) -> Option<&str> {
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"_-.%[]~$".contains(&byte);
    let (name, _) = pair.split_once('=')?;
    (!name.is_empty() && name.bytes().all(is_allowed)).then_some(name)
}

/// Takes a header's value if its shape shows which header it is, and notes a doubt if it might be one.
pub fn header<'a>(line: &mut Line<'a>, text: &'a str) {
    let is_attribute = |part: &str| {
        let name = part.trim().split('=').next().unwrap_or_default();
        let known = [
            "path", "domain", "expires", "max-age", "samesite", "httponly", "secure",
        ];
        known.iter().any(|known| known.eq_ignore_ascii_case(name))
    };
    if values::is_media_type(text) {
        line.content_type = text.into();
    } else if values::is_cache_control(text) {
        line.cache_control = text.into();
    } else if values::is_reload(text) {
        line.doubts.push(Doubt::CacheControl);
    } else if text
        .split_once(' ')
        .is_some_and(|(scheme, rest)| matches!(scheme, "Bearer" | "Basic") && !rest.contains(' '))
    {
        line.authorization = text.into();
    } else if let Some(name) = cookie_name(text).filter(|_| !is_query(line, text)) {
        let name = name.to_ascii_lowercase();
        let is_list =
            text.contains("; ") && text.split("; ").all(|pair| cookie_name(pair).is_some());
        if text.split(';').skip(1).any(is_attribute) {
            line.set_cookie = text.into();
        } else if is_list || COOKIE_WORDS.iter().any(|word| name.contains(word)) {
            line.cookie = text.into();
        } else {
            line.doubts.push(Doubt::Cookie);
        }
    }
}

fn is_query(line: &Line, text: &str) -> bool {
    line.url
        .split_once('?')
        .is_some_and(|(_, query)| query == text)
}

/// Takes the largest number that has a unit of time, or else three decimals or more.
pub fn duration(line: &mut Line, parts: [&[Word]; 3]) {
    let all: Vec<_> = parts.into_iter().flat_map(numbers).collect();
    // Servers time to the millisecond or microsecond. Rack has four decimals, but so has a pair of coordinates.
    let is_alone = all.len() == 1;
    let likely = all.iter().filter(|(_, is_usual)| *is_usual || is_alone);
    let likely: Vec<_> = likely.filter_map(|(time, _)| *time).collect();
    line.duration = likely.iter().copied().max();
    let is_odd = |longest: Duration| {
        longest >= Duration::from_secs(1)
            && likely
                .iter()
                .any(|time| !time.is_zero() && *time < longest / 2)
    };
    if line.duration.map_or(all.len() > 1, is_odd) {
        line.doubts.push(Doubt::SeveralDurations);
    }
}

/// Each number's time, if it can be one, and whether it is written as durations usually are.
fn numbers<'a>(words: &'a [Word]) -> impl Iterator<Item = (Option<Duration>, bool)> + 'a {
    words.iter().enumerate().filter_map(|(place, word)| {
        let text = word.text.trim_end_matches(',');
        let next = words
            .get(place + 1)
            .and_then(|next| values::with_unit(next.text));
        match next {
            Some(("", units_per_second)) => {
                Some((Some(values::duration(text, units_per_second)?), true))
            }
            _ if values::with_unit(text).is_some() => {
                Some((Some(values::duration(text, 1.0)?), true))
            }
            _ => {
                let decimals = text.rsplit_once('.')?.1.len();
                let time = values::duration(text, 1.0);
                let is_number = time.is_some()
                    || text
                        .parse::<f64>()
                        .is_ok_and(|degrees| degrees.abs() <= 180.0);
                (decimals >= 3 && is_number).then_some((time, !matches!(decimals, 4 | 5)))
            }
        }
    })
}
