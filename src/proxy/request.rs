//! What the proxy works out about a request before anything is looked up.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use http::header::{COOKIE, HOST, IF_MODIFIED_SINCE, IF_NONE_MATCH, IF_RANGE, RANGE};
use http::uri::{Authority, PathAndQuery};
use http::{Uri, Version};
use pingora::http::RequestHeader;
use pingora::proxy::Session;
use pingora::{Error, ErrorType::HTTPStatus, OrErr, Result};

use super::forwarding::{self, Client};
use super::site::Site;
use super::{Live, Proxy};
use crate::cache::{Audience, Key, RequestDirectives};
use crate::config::PathSettings;
use crate::fields::cookie_pairs;
use crate::hints::is_tagged;
use crate::metrics::Raised;
use crate::target::{MAX_TARGET_BYTES, Target};

const MAX_HOST_BYTES: usize = 260;

pub struct Request {
    pub site: Arc<Site>,
    pub client: Client,
    pub key: Key,
    pub audience: Audience,
    pub directives: RequestDirectives,
    pub settings: PathSettings,
    /// The backend that its sticky cookie names.
    pub pinned: Option<usize>,
    /// A browser sent it on one of Foresail's hints.
    pub hinted: bool,
    /// Counts a visitor's request for as long as any fetch on its behalf lasts.
    pub in_flight: Option<Raised>,
}

impl Proxy {
    /// Fails with the status to refuse the request with.
    pub(super) fn read_request(&self, session: &mut Session) -> Result<Request> {
        let tls = session
            .digest()
            .is_some_and(|digest| digest.ssl_digest.is_some());
        let is_old = session.req_header().version == Version::HTTP_10;
        let own_address = is_old
            .then(|| session.server_addr().map(ToString::to_string))
            .flatten();
        let (mut request, cleaned) =
            self.live
                .load()
                .read_request(session.req_header(), peer(session), tls, own_address)?;
        if let Some(cleaned) = cleaned {
            *session.req_header_mut() = cleaned;
        }
        request.in_flight = Some(Raised::new(&self.metrics.requests_in_flight));
        Ok(request)
    }
}

impl Live {
    /// Also returns the head to go on with, if not the one given. `default_host` is for HTTP/1.0.
    pub(super) fn read_request(
        &self,
        head: &RequestHeader,
        peer: IpAddr,
        tls: bool,
        default_host: Option<String>,
    ) -> Result<(Request, Option<RequestHeader>)> {
        let authority = authority(head, default_host)?;
        let Some(site) = self.sites.choose(authority.host()) else {
            return Error::e_explain(HTTPStatus(421), "No site is configured for this host.");
        };
        if head.raw_path().len() > MAX_TARGET_BYTES {
            return Error::e_explain(HTTPStatus(414), "The URL is longer than 8192 bytes.");
        }
        let (client, cleaned) = Client::identify(head, peer, tls, &self.trusted_proxies);
        let target = site.ignored.strip(path_and_query(head));
        let request = Request::new(
            site,
            client,
            authority.as_str().into(),
            target,
            cleaned.as_ref().unwrap_or(head),
        );
        Ok((request, cleaned))
    }
}

impl Request {
    pub fn new(
        site: &Arc<Site>,
        client: Client,
        host: Arc<str>,
        target: Target,
        head: &RequestHeader,
    ) -> Self {
        Self {
            client,
            audience: Audience::of(&head.headers, &site.config.cache),
            directives: if site.config.cache.request_directives {
                RequestDirectives::of(&head.headers)
            } else {
                RequestDirectives::default()
            },
            settings: site.config.settings_for(target.path()),
            key: Key::new(
                Arc::clone(&site.name),
                client.https,
                host,
                target,
                &head.headers,
            ),
            pinned: site.config.sticky_cookie.as_ref().and_then(|name| {
                cookie_pairs(&head.headers).find_map(|pair| {
                    site.pool
                        .backend_with_token(pair.strip_prefix(name.as_bytes())?.strip_prefix(b"=")?)
                })
            }),
            hinted: site.config.gives_hints() && is_tagged(&head.headers),
            site: Arc::clone(site),
            in_flight: None,
        }
    }

    /// Whether it is for the directory that Foresail answers itself.
    pub fn is_reserved(&self) -> bool {
        let config = &self.site.config;
        config.gives_hints() && self.key.target.as_str().starts_with(&config.hints.path)
    }

    /// Whether `head` carries anything that the key leaves out.
    pub fn has_unkeyed(&self, head: &RequestHeader) -> bool {
        path_and_query(head) != self.key.target.as_str()
            || Audience::has_ignored_cookie(&head.headers, &self.site.config.cache)
            || head.headers.keys().any(forwarding::is_unkeyed)
    }

    /// Asks for the whole response, without anything that the key leaves out. Not for a personal request.
    pub fn keyed_head(&self, head: &RequestHeader) -> Result<RequestHeader> {
        let mut head = head.clone();
        set_target(&mut head, &self.key.target)?;
        head.set_version(Version::HTTP_11);
        head.insert_header(HOST, &*self.key.host)?;
        forwarding::remove_where(&mut head, |name| {
            [COOKIE, IF_NONE_MATCH, IF_MODIFIED_SINCE, IF_RANGE, RANGE].contains(name)
                || forwarding::is_unkeyed(name)
        });
        Ok(head)
    }
}

pub fn peer(session: &Session) -> IpAddr {
    let peer = session.client_addr().and_then(|address| address.as_inet());
    peer.map_or(IpAddr::V4(Ipv4Addr::UNSPECIFIED), |address| {
        address.ip().to_canonical()
    })
}

pub fn path_and_query(head: &RequestHeader) -> &str {
    head.uri.path_and_query().map_or("/", PathAndQuery::as_str)
}

pub fn set_target(head: &mut RequestHeader, target: &Target) -> Result<()> {
    let target = PathAndQuery::try_from(target.as_str());
    head.set_uri(Uri::from(
        target.or_err(HTTPStatus(400), "The URL is malformed.")?,
    ));
    Ok(())
}

/// In lower case. Pingora has already refused a `Host` that is repeated or contradicts the URL.
fn authority(head: &RequestHeader, default_host: Option<String>) -> Result<Authority> {
    let named = head
        .uri
        .authority()
        .map(|authority| authority.as_str().as_bytes());
    let named = match named.or_else(|| head.headers.get(HOST).map(|host| host.as_bytes())) {
        Some(named) => named.to_ascii_lowercase(),
        None => default_host.unwrap_or_default().into_bytes(),
    };
    let plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"-._:[]".contains(byte);
    let valid = named.len() <= MAX_HOST_BYTES && named.iter().all(plain);
    match Authority::try_from(named) {
        Ok(authority) if valid && !authority.host().is_empty() => Ok(authority),
        _ => Error::e_explain(HTTPStatus(400), "The Host header is missing or malformed."),
    }
}
