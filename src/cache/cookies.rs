//! What each cookie means to the cache, in a request and in a response.

use cookie::Cookie;
use cookie::time::OffsetDateTime;
use http::header::SET_COOKIE;
use http::{HeaderMap, HeaderValue};

use crate::config::Keying;
use crate::fields::cookie_pairs;
use crate::target::name_matches;

/// Cookies that scripts or network gear set and read, and that say nothing about who is signed in.
#[rustfmt::skip]
const IGNORED_COOKIES: &[&str] = &[
    // Analytics and advertising
    "_ga", "_ga_*", "_gid", "_gat", "_gat_*", "_gac_*", "_gcl_*", "__utm*", "_dc_gtm_*", "__gads",
    "__gpi", "__eoi", "_fbp", "_fbc", "_hj*", "_pk_*", "_clck", "_clsk", "_uetsid", "_uetvid",
    "__hstc", "__hssc", "__hssrc", "hubspotutk", "_ym_*", "_pin_unauth", "_ttp",
    "_tt_enable_cookie", "_rdt_uuid", "__qca", "ajs_anonymous_id", "sbjs_*", "tk_ai", "tk_qs",
    // Consent
    "OptanonConsent", "OptanonAlertBoxClosed", "CookieConsent", "cookieconsent_status",
    "cookielawinfo-*", "viewed_cookie_policy", "cookieyes-consent", "cookie_notice_accepted",
    "cmplz_*", "euconsent-v2", "didomi_token", "usprivacy", "_iub_cs-*", "FCCDCF", "FCNEC",
    // Load balancers and CDNs
    "AWSALB", "AWSALBCORS", "AWSALBTG", "AWSALBTGCORS", "AWSELB", "AWSELBCORS", "GCLB",
    "ARRAffinity", "ARRAffinitySameSite", "ApplicationGatewayAffinity*", "BIGipServer*", "SERVERID",
    "INGRESSCOOKIE", "__cf_bm", "__cflb", "_cfuvid", "cf_clearance",
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// It makes its request personal.
    Personal,
    /// Its value selects a copy, and reaches the origin.
    Keyed,
    /// It changes no response, and is left out of a fetch that may be stored.
    Ignored,
    /// It is none of the site's `session_cookies`. It is left out too, but a form may need it.
    Other,
}

impl Role {
    /// `pair` is a `name=value`, or a name alone.
    pub fn of(pair: &[u8], keying: &Keying) -> Self {
        let name = String::from_utf8_lossy(name_of(pair));
        match keying.session_cookies {
            Some(sessions) if listed(sessions, &name) => Self::Personal,
            _ if listed(keying.key_cookies, &name) => Self::Keyed,
            _ if listed(IGNORED_COOKIES, &name) || listed(keying.ignore_cookies, &name) => {
                Self::Ignored
            }
            Some(_) => Self::Other,
            None => Self::Personal,
        }
    }

    pub fn is_left_out(self) -> bool {
        matches!(self, Self::Ignored | Self::Other)
    }
}

pub(super) fn listed(patterns: &[impl AsRef<str>], name: &str) -> bool {
    patterns.iter().any(|p| name_matches(p.as_ref(), name))
}

/// The name in a request's `name=value`, or in a `Set-Cookie` line.
pub fn name_of(cookie: &[u8]) -> &[u8] {
    let name = cookie.split(|&byte| byte == b'=' || byte == b';').next();
    name.unwrap_or_default().trim_ascii()
}

/// The `name=value` pairs of a request's cookies that have a wanted role.
pub fn with_role<'a>(
    request: &'a HeaderMap,
    keying: &Keying,
    is_wanted: impl Fn(Role) -> bool,
) -> impl Iterator<Item = &'a [u8]> {
    cookie_pairs(request).filter(move |pair| is_wanted(Role::of(pair, keying)))
}

/// A `Cookie` value with only these pairs, in order of name.
pub fn header_of<'a>(pairs: impl Iterator<Item = &'a [u8]>) -> Option<HeaderValue> {
    let mut pairs: Vec<_> = pairs.collect();
    pairs.sort_by_key(|pair| name_of(pair));
    let line = (!pairs.is_empty()).then(|| pairs.join(&b"; "[..]))?;
    HeaderValue::from_bytes(&line).ok()
}

/// The request's `Cookie` as a fetch that may be stored sends it.
pub fn keyed(request: &HeaderMap, keying: &Keying) -> Option<HeaderValue> {
    keying.key_cookies.first()?;
    header_of(with_role(request, keying, |role| role == Role::Keyed))
}

/// The cookies that a response sets or deletes. One that cannot be read is `None`.
pub fn set_by(response: &HeaderMap) -> impl Iterator<Item = Option<Cookie<'_>>> {
    let lines = response.get_all(SET_COOKIE).into_iter();
    lines.map(|line| Cookie::parse(str::from_utf8(line.as_bytes()).ok()?).ok())
}

/// Whether a browser drops the cookie instead of keeping it. `Max-Age` outranks `Expires`.
pub fn is_deletion(cookie: &Cookie) -> bool {
    match (cookie.max_age(), cookie.expires_datetime()) {
        (Some(age), _) => !age.is_positive(),
        (None, expiry) => expiry.is_some_and(|time| time <= OffsetDateTime::now_utc()),
    }
}
