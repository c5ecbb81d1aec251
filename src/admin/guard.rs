//! Keeps strangers, and web pages in the operator's browser, away from the admin port.

use std::net::IpAddr;
use std::sync::Arc;

use axum::extract::{Request, State};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use http::header::{AUTHORIZATION, HOST, ORIGIN, WWW_AUTHENTICATE};
use http::uri::Authority;
use http::{HeaderMap, Method, StatusCode};
use subtle::ConstantTimeEq;

use super::{Admin, failure};
use crate::fields::text;

pub async fn guard(State(admin): State<Arc<Admin>>, request: Request, next: Next) -> Response {
    let headers = request.headers();
    let is_page = request.method() == Method::GET && request.uri().path() == "/";
    let opens_page = is_page && text(headers, "sec-fetch-dest") == Some("document");
    if is_cross_site(headers) && !opens_page {
        let cause = "requests from other sites are refused";
        return failure(StatusCode::FORBIDDEN, cause);
    }
    match admin.token.load().as_deref() {
        // The page holds no data, and asks for the token itself.
        Some(token) if !is_page && !has_token(headers, token) => {
            let cure = "send the token from `admin.token_file` as `Authorization: Bearer TOKEN`";
            let refusal = failure(StatusCode::UNAUTHORIZED, cure);
            ([(WWW_AUTHENTICATE, "Bearer")], refusal).into_response()
        }
        None if !is_addressed_directly(headers) => failure(
            StatusCode::FORBIDDEN,
            "without `admin.token_file`, the host must be an IP address or localhost",
        ),
        _ => next.run(request).await,
    }
}

fn has_token(headers: &HeaderMap, token: &str) -> bool {
    let given = text(headers, AUTHORIZATION).and_then(|value| value.split_once(' '));
    given.is_some_and(|(scheme, given)| {
        scheme.eq_ignore_ascii_case("bearer") && given.as_bytes().ct_eq(token.as_bytes()).into()
    })
}

fn is_cross_site(headers: &HeaderMap) -> bool {
    let origin = headers
        .get(ORIGIN)
        .map(|_| text(headers, ORIGIN).and_then(|origin| origin.split_once("://")));
    origin.is_some_and(|origin| origin.is_none_or(|(_, host)| Some(host) != text(headers, HOST)))
        || text(headers, "sec-fetch-site")
            .is_some_and(|site| !matches!(site, "same-origin" | "none"))
}

/// A page whose own name has been pointed at this machine (DNS rebinding) sends that name.
fn is_addressed_directly(headers: &HeaderMap) -> bool {
    headers.get(HOST).is_none_or(|host| {
        Authority::try_from(host.as_bytes()).is_ok_and(|authority| {
            let name = authority.host();
            name.eq_ignore_ascii_case("localhost")
                || name.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
        })
    })
}
