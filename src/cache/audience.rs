//! Whether a request is anonymous or personal, and what each may share.

use http::header::{AUTHORIZATION, COOKIE};
use http::{HeaderMap, HeaderName};

use crate::config::SiteCache;
use crate::fields::{cookie_pairs, is_ordinary};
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

/// API keys, and the identities that single sign-on proxies pass along.
#[rustfmt::skip]
const CREDENTIAL_HEADERS: &[&str] = &[
    "api-key", "apikey", "x-api-key", "x-api-token", "x-access-token", "x-auth-*", "x-authorization",
    "x-session-*", "x-wp-nonce", "private-token", "job-token", "ocp-apim-subscription-key",
    "proxy-authorization", "remote-user", "x-remote-user", "x-user", "x-user-*", "x-forwarded-user",
    "x-forwarded-email", "x-forwarded-groups", "x-forwarded-preferred-username",
    "x-forwarded-access-token", "x-forwarded-client-cert", "client-cert", "x-webauth-*",
    "x-authentik-*", "x-pomerium-*", "cf-access-*", "x-amzn-oidc-*", "x-goog-iap-jwt-assertion",
    "x-goog-authenticated-user-*", "x-ms-client-principal*", "tailscale-user-*",
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Audience {
    Anonymous,
    /// Carries `Authorization` and nothing else personal.
    Authorized,
    /// Carries a cookie that is not ignored, or a credential header.
    Personal {
        authorized: bool,
    },
}

impl Audience {
    pub fn of(headers: &HeaderMap, site: &SiteCache) -> Self {
        let authorized = headers.contains_key(AUTHORIZATION);
        let credential = headers.keys().any(|name| is_credential(name, site));
        let cookie = cookie_pairs(headers).any(|pair| !is_ignored(pair, site));
        match (credential || cookie, authorized) {
            (true, _) => Self::Personal { authorized },
            (false, true) => Self::Authorized,
            (false, false) => Self::Anonymous,
        }
    }

    /// Whether a header of this name can say who is asking.
    pub fn is_identifying(name: &HeaderName, site: &SiteCache) -> bool {
        name == COOKIE || name == AUTHORIZATION || is_credential(name, site)
    }

    /// `asset` is judged by `Content-Type`; `shareable` is as in the cache policy.
    pub fn may_read(self, asset: bool, shareable: bool) -> bool {
        match self {
            Self::Anonymous => true,
            Self::Authorized => shareable,
            Self::Personal { authorized } => asset && (shareable || !authorized),
        }
    }

    pub fn may_store(self, asset: bool, shareable: bool) -> bool {
        self == Self::Anonymous || (shareable && self.may_read(asset, shareable))
    }

    /// The names of the cookies that make a request personal. One without `=` is all value.
    pub fn personal_cookies<'a>(
        headers: &'a HeaderMap,
        site: &SiteCache,
    ) -> impl Iterator<Item = &'a str> {
        let personal = cookie_pairs(headers).filter(|pair| !is_ignored(pair, site));
        personal.filter_map(|pair| Some(std::str::from_utf8(pair).ok()?.split_once('=')?.0.trim()))
    }

    pub fn has_ignored_cookie(headers: &HeaderMap, site: &SiteCache) -> bool {
        cookie_pairs(headers).any(|pair| is_ignored(pair, site))
    }
}

fn is_credential(name: &HeaderName, site: &SiteCache) -> bool {
    site.credential_headers.contains(name)
        || (!is_ordinary(name.as_str()) && listed(CREDENTIAL_HEADERS, name.as_str()))
}

fn listed(patterns: &[impl AsRef<str>], name: &str) -> bool {
    patterns.iter().any(|p| name_matches(p.as_ref(), name))
}

/// A cookie whose name cannot be read is not ignored.
fn is_ignored(pair: &[u8], site: &SiteCache) -> bool {
    let name = pair.split(|&byte| byte == b'=').next().unwrap_or_default();
    std::str::from_utf8(name.trim_ascii())
        .is_ok_and(|name| listed(IGNORED_COOKIES, name) || listed(&site.ignore_cookies, name))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fields::headers;

    #[test]
    fn any_unknown_cookie_or_credential_makes_a_request_personal() {
        let site = SiteCache {
            ignore_cookies: vec!["theme".into()],
            ..SiteCache::default()
        };
        let of = |fields: &[_]| Audience::of(&headers(fields), &site);
        let personal = Audience::Personal { authorized: false };
        assert_eq!(
            of(&[("cookie", "_ga_X1=1; theme=dark;")]),
            Audience::Anonymous
        );
        assert_eq!(of(&[("cookie", "_ga=1"), ("cookie", "sid=A")]), personal);
        assert_eq!(of(&[("cookie", "_game=1")]), personal);
        assert_eq!(of(&[("cookie", "nameless")]), personal);
        assert_eq!(of(&[("x-auth-request-user", "a")]), personal);
        assert_eq!(of(&[("authorization", "Basic x")]), Audience::Authorized);
    }
}
