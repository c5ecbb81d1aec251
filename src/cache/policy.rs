//! Whether a response may be stored, and for how long: RFC 9111, section 3, and the safety rules.

use std::time::{Duration, SystemTime};

use http::header::{
    AGE, CONTENT_RANGE, CONTENT_TYPE, DATE, ETAG, EXPIRES, LAST_MODIFIED, PRAGMA, SET_COOKIE,
};
use http::{HeaderMap, HeaderName, StatusCode};
use strum::{EnumIter, IntoStaticStr};

use super::Audience;
use super::directives::{Directives, surrogate_lifetime, surrogates_may_not_store};
use super::encoded::convertible;
use super::forced::may_force;
use super::freshness::{Freshness, Timing};
use super::vary::Vary;
use crate::coding::Coding;
use crate::config::{self, Grace, Keying, Lifetimes, PathSettings};
use crate::fields::{content_length, essence, members, text};
use crate::observation::is_asset_type;
use crate::time::Timestamp;

/// The `Last-Modified` heuristic gives a tenth of the time since the change, up to this.
const MAX_HEURISTIC: Duration = Duration::from_secs(24 * 3600);

/// An error to which the origin gives no lifetime may be a moment's, as during a deployment.
const MAX_ERROR_LIFETIME: Duration = Duration::from_secs(10);

/// The directives by which an origin keeps a response from other visitors.
const KEEP_TO_ONE: [&str; 3] = ["private", "no-store", "no-cache"];

/// Why a response was not stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, EnumIter, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Unstorable {
    Status,
    NoStore,
    Private,
    SetsCookie,
    Personal,
    /// The request carried something that the key leaves out.
    Unkeyed,
    Vary,
    NoFreshness,
    /// Expired on arrival, with no way to revalidate it.
    Expired,
    Stream,
    TooLarge,
    /// Too many other large bodies were arriving.
    NoRoom,
}

/// The circumstances in which a response arrived.
#[derive(Clone, Copy, Debug)]
pub struct Exchange<'a> {
    pub audience: Audience,
    pub lifetimes: Lifetimes,
    pub keying: Keying<'a>,
    pub max_size: u64,
    /// A larger body stays in its file, and is given out only in the origin's coding.
    pub max_in_memory: u64,
    pub compress: bool,
    /// The site takes lifetimes from `Surrogate-Control`.
    pub surrogate_control: bool,
    pub received: Timestamp,
    /// The wall clock at `received`, to compare with the origin's dates.
    pub date: SystemTime,
    /// From sending the request to the response's head.
    pub origin_time: Duration,
}

impl<'a> Exchange<'a> {
    /// For a response that has just arrived, at a path with these `settings`. No lifetime is forced
    /// on a URL that `is_denied`.
    pub fn now(
        site: &'a config::Site,
        settings: &PathSettings,
        audience: Audience,
        max_size: u64,
        is_denied: impl FnOnce() -> bool,
    ) -> Self {
        let mut lifetimes = settings.lifetimes;
        lifetimes.forced.take_if(|_| is_denied());
        Self {
            audience,
            lifetimes,
            keying: site.keying(settings),
            max_size,
            max_in_memory: max_size,
            compress: site.cache.compress,
            surrogate_control: site.cache.surrogate_control,
            received: Timestamp::now(),
            date: SystemTime::now(),
            origin_time: Duration::ZERO,
        }
    }
}

#[derive(Clone, Debug)]
pub struct Policy {
    pub freshness: Freshness,
    pub vary: Vary,
    /// The origin's coding, if the body may be given out in others.
    pub coding: Option<Coding>,
    /// The site wants bodies compressed.
    pub compress: bool,
    /// An image, style, script or font, which a request with cookies may read too.
    pub asset: bool,
    /// Its lifetime comes from `force_ttl`.
    pub forced: bool,
    /// Marked `public` or `s-maxage`, and not an HTML page.
    pub shareable: bool,
    pub origin_time: Duration,
    /// Headers that only the visitor who caused the fetch gets.
    pub withheld: Vec<HeaderName>,
}

impl Policy {
    pub fn of(
        status: StatusCode,
        headers: &HeaderMap,
        exchange: &Exchange,
    ) -> Result<Self, Unstorable> {
        let (given, is_targeted) = Directives::of_response(headers);
        let forced = exchange.lifetimes.forced.filter(|_| {
            exchange.audience == Audience::Anonymous && may_force(status, headers, &exchange.keying)
        });
        let overruled = Directives::default();
        let control = if forced.is_some() { &overruled } else { &given };
        let has = |directive| control.has(directive);
        // The usual refusals come first, since every response that passes through is judged.
        let must_understand = has("must-understand");
        if !is_storable_status(status, must_understand) || is_partial(status, headers) {
            return Err(Unstorable::Status);
        } else if (has("no-store") && !must_understand)
            || (forced.is_none() && surrogates_may_not_store(headers))
        {
            return Err(Unstorable::NoStore);
        } else if has("private") {
            // This holds even if `private` names fields, since the rest may be personal too.
            return Err(Unstorable::Private);
        }
        let content_type = text(headers, CONTENT_TYPE).unwrap_or_default();
        let asset = is_asset_type(content_type);
        // Many applications mark every page public, and rely on a password in front of them.
        let kind = essence(content_type).to_ascii_lowercase();
        let is_page = kind.is_empty() || kind.contains("html") || kind == "text/x-component";
        let shareable = (has("public") || has("s-maxage")) && !is_page;
        let surrogate =
            surrogate_lifetime(headers).filter(|_| exchange.surrogate_control && !is_targeted);
        let initial_age = initial_age(headers, exchange);
        // The operator's limits count from the response's arrival.
        let from_now = |time: Duration| time.saturating_add(initial_age);
        let explicit = (forced.map(from_now).or(surrogate))
            .or_else(|| control.seconds("s-maxage"))
            .or_else(|| control.seconds("max-age"))
            .or_else(|| expires_lifetime(headers, exchange.date).filter(|_| !is_targeted));
        let no_cache = control.has_bare("no-cache") && surrogate.is_none();
        let is_brief = explicit.is_none() && status.as_u16() >= 400;
        let length = content_length(headers);

        let refusals = [
            (
                !exchange.audience.may_store(asset, shareable),
                Unstorable::Personal,
            ),
            // An image that sets a cookie and has no lifetime of its own may be a captcha.
            (
                headers.contains_key(SET_COOKIE)
                    && !(asset && explicit.is_some())
                    && forced.is_none(),
                Unstorable::SetsCookie,
            ),
            (is_endless(content_type), Unstorable::Stream),
            (
                length.is_some_and(|length| length > exchange.max_size),
                Unstorable::TooLarge,
            ),
        ];
        if let Some((_, reason)) = refusals.into_iter().find(|(applies, _)| *applies) {
            return Err(reason);
        }
        let is_large = length.is_some_and(|length| length > exchange.max_in_memory);
        let coding = convertible(status, headers, is_large || has("no-transform"));
        let vary = Vary::of(headers, coding.is_some(), exchange.keying.ignore_vary)
            .ok_or(Unstorable::Vary)?;
        let assumed = has("public") || has_heuristic_status(status);
        let lifetime = match explicit {
            None if !assumed => return Err(Unstorable::Status),
            _ if no_cache => Duration::ZERO,
            Some(lifetime) => lifetime,
            None => assumed_lifetime(headers, exchange).ok_or(Unstorable::NoFreshness)?,
        };
        let lifetime = lifetime.min(exchange.lifetimes.max.map_or(lifetime, from_now));
        let allowance = |name| control.seconds(name);
        let (while_revalidate, if_error) = (
            allowance("stale-while-revalidate"),
            allowance("stale-if-error"),
        );
        // `s-maxage` implies `proxy-revalidate`, unless the origin also allows stale use by name.
        let strict_s_maxage = has("s-maxage") && while_revalidate.or(if_error).is_none();
        // An origin that gives no time at all wants to be asked for each request.
        let grace = if lifetime.is_zero() {
            Grace::default()
        } else {
            exchange.lifetimes.grace
        };
        let freshness = Freshness {
            received: exchange.received,
            initial_age,
            lifetime: if is_brief {
                lifetime.min(MAX_ERROR_LIFETIME)
            } else {
                lifetime
            },
            stale_while_revalidate: while_revalidate.unwrap_or(grace.while_revalidate),
            stale_if_error: if_error.unwrap_or(grace.if_error),
            must_revalidate: no_cache
                || is_brief
                || has("must-revalidate")
                || has("proxy-revalidate")
                || strict_s_maxage,
        };
        let allowance = freshness
            .stale_while_revalidate
            .max(freshness.stale_if_error);
        let has_validator = headers.contains_key(ETAG) || headers.contains_key(LAST_MODIFIED);
        if !has_validator && !freshness.allows_stale(exchange.received, allowance) {
            return Err(Unstorable::Expired);
        }
        Ok(Self {
            freshness,
            vary,
            coding,
            compress: exchange.compress,
            // What the origin would not share may be another for those who are signed in.
            asset: asset && !(forced.is_some() && KEEP_TO_ONE.iter().any(|word| given.has(word))),
            forced: forced.is_some(),
            shareable,
            origin_time: exchange.origin_time,
            withheld: given.fields("no-cache").chain([SET_COOKIE]).collect(),
        })
    }

    pub fn timing(&self) -> Timing {
        let Freshness {
            received,
            initial_age,
            lifetime,
            ..
        } = self.freshness;
        Timing {
            received,
            date: received.into(),
            origin_time: self.origin_time,
            initial_age,
            lifetime,
        }
    }

    /// When the request for the response was sent.
    pub fn requested(&self) -> Timestamp {
        self.freshness.received - self.origin_time
    }
}

/// The length of the whole body that a `Content-Range` header names, and whether the part is all of it.
pub fn content_range(headers: &HeaderMap) -> Option<(u64, bool)> {
    let range = text(headers, CONTENT_RANGE)?.strip_prefix("bytes ")?;
    let (part, total) = range.split_once('/')?;
    let total: u64 = total.trim().parse().ok()?;
    Some((total, part.trim() == format!("0-{}", total.checked_sub(1)?)))
}

/// Whether the body is only a part. Some origins send a part with the status 200.
pub fn is_partial(status: StatusCode, headers: &HeaderMap) -> bool {
    status == StatusCode::PARTIAL_CONTENT
        || content_range(headers).is_some_and(|(_, is_all)| !is_all)
}

/// Parts, answers to a condition, and refusals aimed at one client are never stored.
fn is_storable_status(status: StatusCode, must_understand: bool) -> bool {
    let particular = matches!(
        status.as_u16(),
        100..=199
            | 206
            | 226
            | 304
            | 400
            | 401
            | 403
            | 406
            | 407
            | 408
            | 411
            | 412
            | 413
            | 416
            | 417
            | 421
            | 428
            | 429
            | 431
            | 511
    );
    !particular && (!must_understand || status.canonical_reason().is_some())
}

fn has_heuristic_status(status: StatusCode) -> bool {
    matches!(
        status.as_u16(),
        200 | 203 | 204 | 300 | 301 | 308 | 404 | 405 | 410 | 414 | 501
    )
}

pub fn is_endless(content_type: &str) -> bool {
    ["text/event-stream", "multipart/x-mixed-replace"]
        .iter()
        .any(|t| t.eq_ignore_ascii_case(essence(content_type)))
}

fn date(headers: &HeaderMap, name: HeaderName) -> Option<SystemTime> {
    httpdate::parse_http_date(text(headers, name)?).ok()
}

/// A lifetime that is given but cannot be read is zero.
fn expires_lifetime(headers: &HeaderMap, now: SystemTime) -> Option<Duration> {
    match headers.get_all(EXPIRES).iter().count() {
        0 => None,
        1 => {
            let sent = date(headers, DATE).unwrap_or(now);
            let lifetime = date(headers, EXPIRES).and_then(|at| at.duration_since(sent).ok());
            Some(lifetime.unwrap_or_default())
        }
        _ => Some(Duration::ZERO),
    }
}

fn assumed_lifetime(headers: &HeaderMap, exchange: &Exchange) -> Option<Duration> {
    if members(headers, PRAGMA).any(|member| member.eq_ignore_ascii_case(b"no-cache")) {
        return Some(Duration::ZERO);
    }
    exchange.lifetimes.default.or_else(|| {
        let sent = date(headers, DATE).unwrap_or(exchange.date);
        let unchanged = sent.duration_since(date(headers, LAST_MODIFIED)?).ok()?;
        Some((unchanged / 10).min(MAX_HEURISTIC))
    })
}

fn initial_age(headers: &HeaderMap, exchange: &Exchange) -> Duration {
    // `Date` has whole seconds, so a fraction of a second behind the clock is no age.
    let behind = date(headers, DATE).and_then(|sent| exchange.date.duration_since(sent).ok());
    let apparent = behind.map_or(Duration::ZERO, |d| Duration::from_secs(d.as_secs()));
    let stated = members(headers, AGE)
        .next()
        .filter(|age| age.iter().all(u8::is_ascii_digit));
    // Without `Age`, the origin has just made the response, so its time does not count as age.
    let corrected = stated.map_or(Duration::ZERO, |digits| {
        let seconds = std::str::from_utf8(digits)
            .ok()
            .and_then(|n| n.parse().ok());
        Duration::from_secs(seconds.unwrap_or(u32::MAX).into()) + exchange.origin_time
    });
    apparent.max(corrected)
}

#[cfg(test)]
mod tests;
