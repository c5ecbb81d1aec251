//! Gives a redirect back the visitor's tracking parameters, which the origin never saw.

use http::StatusCode;
use http::header::LOCATION;
use pingora::Result;
use pingora::http::{RequestHeader, ResponseHeader};
use url::Url;

use crate::fields::text;
use crate::proxy::request::Request;
use crate::target::name_of;

pub fn restore_params(
    request: &Request,
    asked: &RequestHeader,
    head: &mut ResponseHeader,
) -> Result<()> {
    match with_params(request, asked, head) {
        Some(location) => head.insert_header(LOCATION, location.into_bytes()),
        None => Ok(()),
    }
}

fn with_params(request: &Request, asked: &RequestHeader, head: &ResponseHeader) -> Option<String> {
    let query = asked.uri.query().filter(|_| head.status.is_redirection())?;
    let (location, from) = (text(&head.headers, LOCATION)?, request.key.url()?);
    let to = from
        .join(location)
        .ok()
        .filter(|to| is_same_site(&from, to, head.status) && !is_signed(to))?;
    let is_missing = |pair: &&str| {
        request.site.ignored.ignores(pair)
            && !to
                .query()
                .unwrap_or_default()
                .split('&')
                .any(|own| name_of(own) == name_of(pair))
    };
    let missing: Vec<&str> = query.split('&').filter(is_missing).collect();
    let (start, fragment) = location.split_at(location.find('#').unwrap_or(location.len()));
    let joint = if start.contains('?') { '&' } else { '?' };
    (!missing.is_empty()).then(|| format!("{start}{joint}{}{fragment}", missing.join("&")))
}

/// A signature may cover the whole query, and would not survive a further parameter.
fn is_signed(url: &Url) -> bool {
    url.query_pairs().any(|(name, _)| {
        let name = name.to_ascii_lowercase();
        ["sig", "signature", "hmac"]
            .iter()
            .any(|end| name.ends_with(end))
    })
}

/// The parameters may identify the visitor, so they follow a redirect only to the same host, to a
/// host above or below it, or to the same path on a host that the site has moved to.
fn is_same_site(from: &Url, to: &Url, status: StatusCode) -> bool {
    let [ours, theirs] = [from, to].map(|url| {
        format!(
            ".{}",
            url.host_str()
                .unwrap_or_default()
                .trim_start_matches("www.")
        )
    });
    let is_moved = matches!(status.as_u16(), 301 | 308)
        && from.path().trim_end_matches('/') == to.path().trim_end_matches('/');
    matches!(to.scheme(), "http" | "https")
        && (ours.ends_with(&theirs) || theirs.ends_with(&ours) || is_moved)
}
