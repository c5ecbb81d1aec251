//! Whether a request is anonymous or personal, and what each may share.

use http::header::{AUTHORIZATION, COOKIE};
use http::{HeaderMap, HeaderName};

use super::cookies::{self, Role, listed};
use crate::config::Keying;
use crate::fields::is_ordinary;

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
    /// Carries a personal cookie, or a credential header.
    Personal {
        authorized: bool,
    },
}

impl Audience {
    pub fn of(headers: &HeaderMap, keying: &Keying) -> Self {
        let authorized = headers.contains_key(AUTHORIZATION);
        let credential = headers.keys().any(|name| is_credential(name, keying));
        let cookie = cookies::with_role(headers, keying, |role| role == Role::Personal)
            .next()
            .is_some();
        match (credential || cookie, authorized) {
            (true, _) => Self::Personal { authorized },
            (false, true) => Self::Authorized,
            (false, false) => Self::Anonymous,
        }
    }

    /// Whether a header of this name can say who is asking.
    pub fn is_identifying(name: &HeaderName, keying: &Keying) -> bool {
        name == COOKIE || name == AUTHORIZATION || is_credential(name, keying)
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
        keying: &Keying,
    ) -> impl Iterator<Item = &'a str> {
        let personal = cookies::with_role(headers, keying, |role| role == Role::Personal);
        personal.filter_map(|pair| Some(std::str::from_utf8(pair).ok()?.split_once('=')?.0.trim()))
    }
}

fn is_credential(name: &HeaderName, keying: &Keying) -> bool {
    keying.credential_headers.contains(name)
        || (!is_ordinary(name.as_str()) && listed(CREDENTIAL_HEADERS, name.as_str()))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fields::headers;

    #[test]
    fn any_unknown_cookie_or_credential_makes_a_request_personal() {
        let keying = Keying {
            ignore_cookies: &["theme".into()],
            ..Keying::default()
        };
        let of = |fields: &[_]| Audience::of(&headers(fields), &keying);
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
