//! With `origin_host`, a backend knows itself by a name that visitors cannot use. This puts the
//! visitor's host in its place.

use http::header::{CONTENT_LOCATION, LOCATION, SET_COOKIE};
use pingora::Result;
use pingora::http::ResponseHeader;
use url::{Position, Url};

use crate::fields::text;
use crate::proxy::request::Request;
use crate::target::host_name;

pub fn replace_own_name(request: &Request, backend: &Url, head: &mut ResponseHeader) -> Result<()> {
    let config = &request.site.config;
    let Some(own) = config.origin_host.as_deref() else {
        return Ok(());
    };
    let (own, public) = (own.to_ascii_lowercase(), request.key.public_host());
    // A name that visitors can use stays, or a redirect to it would go round in a circle.
    let is_public = |name: &str| !config.hosts.is_empty() && config.fit(name).is_some();
    let is_own = |url: &Url| {
        let is_named = |name: &str| {
            let named = Url::parse(&format!("{}://{name}", url.scheme()));
            named.is_ok_and(|named| named.origin() == url.origin())
        };
        // Some servers add the port that they listen on to the name that they were given.
        let with_port = backend
            .port()
            .map(|port| format!("{}:{port}", host_name(&own)));
        (is_named(&own) && !is_public(&own))
            || with_port.is_some_and(|name| is_named(&name) && name != **public)
            || is_named(backend.authority())
    };
    for name in [LOCATION, CONTENT_LOCATION] {
        let absolute =
            text(&head.headers, &name).and_then(|location| match location.starts_with("//") {
                true => Url::parse(&format!(
                    "{}:{location}",
                    backend.scheme().replace("unix", "http")
                ))
                .ok(),
                false => Url::parse(location).ok(),
            });
        if let Some(url) =
            absolute.filter(|url| matches!(url.scheme(), "http" | "https") && is_own(url))
        {
            // A plain backend that names `https` wants the visitor to use it.
            let is_upgrade = url.scheme() == "https" && backend.scheme() != "https";
            let start = match request.key.https {
                true => format!("https://{public}"),
                false if is_upgrade => format!("https://{}", host_name(public)),
                false => format!("http://{public}"),
            };
            head.insert_header(name, start + &url[Position::BeforePath..])?;
        }
    }
    let lines: Vec<_> = head.headers.get_all(SET_COOKIE).iter().cloned().collect();
    head.remove_header(&SET_COOKIE);
    for line in lines {
        head.append_header(
            SET_COOKIE,
            with_domain(line.as_bytes(), host_name(&own), host_name(public)),
        )?;
    }
    Ok(())
}

/// Replaces a cookie's `Domain` if it covers the backend's name and not the visitor's host, where a
/// browser would refuse the cookie. Every other byte stays.
fn with_domain(line: &[u8], own: &str, public: &str) -> Vec<u8> {
    let covers = |domain: &str, host: &str| format!(".{host}").ends_with(&format!(".{domain}"));
    let is_own = |attribute: &[u8]| {
        let attribute = String::from_utf8_lossy(attribute).to_ascii_lowercase();
        attribute.split_once('=').is_some_and(|(name, domain)| {
            let domain = domain.trim().trim_start_matches('.');
            name.trim() == "domain" && covers(domain, own) && !covers(domain, public)
        })
    };
    let replacement = format!(" Domain={public}");
    let parts = line.split(|&byte| byte == b';').enumerate();
    let parts = parts.map(|(place, part)| match place > 0 && is_own(part) {
        true => replacement.as_bytes(),
        false => part,
    });
    parts.collect::<Vec<_>>().join(&b';')
}
