//! Reads a request's site, client, key and audience from its head.

use std::borrow::Cow;
use std::cell::RefCell;
use std::net::IpAddr;
use std::sync::{Arc, OnceLock};

use http::header::{
    CONTENT_TYPE, COOKIE, HOST, IF_MODIFIED_SINCE, IF_NONE_MATCH, IF_RANGE, LOCATION, ORIGIN,
    RANGE, REFERER,
};
use http::uri::Authority;
use http::{HeaderMap, HeaderName, Method, Version};
use pingora::http::{RequestHeader, ResponseHeader};
use pingora::{Error, ErrorType::HTTPStatus, Result};
use url::Url;

use super::client::{Client, is_unkeyed};
use super::cookies::keep_keyed_cookies;
use super::head::{is_purge, path_and_query, remove_where, set_target, user_agent};
use crate::agent::{destination, is_bot};
use crate::cache::cookies::Role;
use crate::cache::rooms::Room;
use crate::cache::{Audience, Key, Purpose, RequestDirectives, is_same_origin, varies_by};
use crate::config::{Keying, PathSettings};
use crate::fields::{cookie_pairs, text};
use crate::hints::is_tagged;
use crate::metrics::GaugeGuard;
use crate::observation::{Kind, Variant, VisitorId};
use crate::origin::{Line, Priority};
use crate::proxy::report::Summary;
use crate::proxy::site::{Live, Site};
use crate::target::{MAX_TARGET_BYTES, Target, host_name};
use crate::time::Timestamp;

const MAX_HOST_BYTES: usize = 260;

pub struct Request {
    pub arrived: Timestamp,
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
    pub is_bot: bool,
    pub is_crawler: bool,
    /// Where it waits for a worker. It is set once the request is known to need the origin.
    pub line: OnceLock<Line>,
    /// Counts a visitor's request for as long as any fetch on its behalf lasts.
    pub in_flight: OnceLock<GaugeGuard>,
}

impl Request {
    /// Fails with the status to refuse the request with. If an untrusted peer sent forwarding
    /// headers, this also returns the head without them. `default_host` is for HTTP/1.0.
    pub fn read(
        live: &Live,
        head: &RequestHeader,
        peer: IpAddr,
        tls: bool,
        default_host: Option<String>,
    ) -> Result<(Arc<Self>, Option<Box<RequestHeader>>)> {
        let authority = authority(head, default_host)?;
        let (sites, host) = (&live.sites, host_name(&authority));
        // Applications send purges to the proxy's own address, and the purger finds their sites.
        let for_purge = || sites.iter().next().filter(|_| is_purge(&head.method));
        let Some(site) = sites
            .for_request(host, path_and_query(head))
            .or_else(for_purge)
        else {
            if sites.of_host(host).is_empty() {
                return Error::e_explain(HTTPStatus(421), "No site is configured for this host.");
            }
            return Error::e_explain(HTTPStatus(404), "No site is configured for this path.");
        };
        if head.raw_path().len() > MAX_TARGET_BYTES {
            return Error::e_explain(HTTPStatus(414), "The URL is longer than 8192 bytes.");
        }
        let (client, cleaned) = Client::identify(head, peer, tls, &live.trusted_proxies);
        let target = site.ignored.strip(path_and_query(head));
        let mut request = Self::new(
            site,
            client,
            authority,
            target,
            cleaned.as_deref().unwrap_or(head),
        );
        request.is_crawler = request.is_bot && !request.is_exempt(head);
        Ok((Arc::new(request), cleaned))
    }

    pub fn new(
        site: &Arc<Site>,
        client: Client,
        host: Arc<str>,
        target: Target,
        head: &RequestHeader,
    ) -> Self {
        let settings = site.config.settings_for(target.path());
        let keying = site.config.keying(&settings);
        Self {
            arrived: Timestamp::now(),
            client,
            audience: Audience::of(&head.headers, &keying),
            directives: if site.config.cache.request_directives {
                RequestDirectives::of(&head.headers)
            } else {
                RequestDirectives::default()
            },
            settings,
            key: Key::new(
                Arc::clone(&site.name),
                client.https,
                host,
                target,
                &head.headers,
                &keying,
            ),
            pinned: site.config.sticky_cookie.as_ref().and_then(|name| {
                cookie_pairs(&head.headers).find_map(|pair| {
                    site.pool
                        .backend_with_token(pair.strip_prefix(name.as_bytes())?.strip_prefix(b"=")?)
                })
            }),
            hinted: site.config.gives_hints() && is_tagged(&head.headers),
            site: Arc::clone(site),
            is_bot: is_bot(user_agent(&head.headers)),
            is_crawler: false,
            line: OnceLock::new(),
            in_flight: OnceLock::new(),
        }
    }

    pub fn line(&self) -> Line {
        let priority = if self.is_crawler {
            Priority::Crawler
        } else {
            Priority::Real
        };
        self.line.get().copied().unwrap_or(Line {
            priority,
            address: self.client.address,
        })
    }

    /// The room that a response enters if it is fetched on this request's behalf.
    pub fn room(&self, purpose: Purpose) -> Room {
        if self.is_crawler {
            Room::Crawled
        } else {
            purpose.room()
        }
    }

    pub fn keying(&self) -> Keying<'_> {
        self.site.config.keying(&self.settings)
    }

    /// Whether `head` carries anything that the key leaves out, and that may have shaped `response`.
    pub fn has_unkeyed(&self, head: &RequestHeader, response: &ResponseHeader) -> bool {
        path_and_query(head) != self.key.target.as_str()
            || self.has_cookie(&head.headers, Role::is_left_out)
            || (self.keying().ignore_vary.iter()).any(|name| varies_by(&response.headers, name))
            || head.headers.keys().any(is_unkeyed)
            || (self.has_own_origin(head) && varies_by(&response.headers, &ORIGIN))
    }

    fn has_own_origin(&self, head: &RequestHeader) -> bool {
        let mut origins = head.headers.get_all(ORIGIN).into_iter();
        origins.any(|origin| is_same_origin(origin, self.key.https, self.key.public_host()))
    }

    /// The head of an anonymous request for the whole response, without anything that the key leaves out.
    pub fn keyed_head(&self, head: &RequestHeader) -> Result<RequestHeader> {
        let mut head = head.clone();
        set_target(&mut head, &self.key.target)?;
        if self.has_own_origin(&head) {
            head.remove_header(&ORIGIN);
        }
        head.set_method(Method::GET);
        head.set_version(Version::HTTP_11);
        head.insert_header(HOST, &*self.key.host)?;
        remove_where(&mut head, |name| {
            [IF_NONE_MATCH, IF_MODIFIED_SINCE, IF_RANGE, RANGE].contains(name) || is_unkeyed(name)
        });
        keep_keyed_cookies(&mut head, &self.keying())?;
        Ok(head)
    }

    /// The same request without anything that says who is asking, and its head.
    pub fn without_identity(&self, head: &RequestHeader) -> Result<(Arc<Self>, RequestHeader)> {
        let (site, key, mut head) = (&self.site, &self.key, head.clone());
        remove_where(&mut head, |name| {
            name != COOKIE && Audience::is_identifying(name, &self.keying())
        });
        keep_keyed_cookies(&mut head, &self.keying())?;
        let request = Self::new(
            site,
            self.client,
            Arc::clone(&key.host),
            key.target.clone(),
            &head,
        );
        Ok((Arc::new(request), head))
    }

    pub fn variant(&self, headers: &HeaderMap) -> Variant {
        self.variant_of(headers, None)
    }

    /// The variant, once `visitor` has been counted towards its keyed values.
    pub fn variant_of(&self, headers: &HeaderMap, visitor: Option<VisitorId>) -> Variant {
        let site = &self.site;
        site.variant_headers
            .variant(&site.config, &self.key, headers, visitor)
    }

    /// The key of another URL, asked for in the same way.
    pub fn key_for(&self, target: Target, headers: &HeaderMap) -> Key {
        self.key.with_target(target, headers, &self.site.config)
    }

    /// The `Referer`, if it is on the request's host.
    pub fn referrer(&self, headers: &HeaderMap) -> Option<Target> {
        self.referrer_text(headers)
            .map(|referrer| Target::from(&*referrer))
    }

    pub fn referrer_text<'a>(&self, headers: &'a HeaderMap) -> Option<Cow<'a, str>> {
        let referrer = text(headers, REFERER)?;
        if let Some(path) = plain_path(referrer, &self.key) {
            return Some(path.into());
        }
        let referrer = Url::parse(referrer).ok()?;
        Some(
            self.site
                .ignored
                .same_host(&self.key.url()?, &referrer)?
                .to_string()
                .into(),
        )
    }

    /// The target that a response's header names, if that is on the request's host.
    pub fn target_in(&self, response: &ResponseHeader, name: HeaderName) -> Option<Target> {
        let reference = text(&response.headers, name)?;
        let url = self.key.url()?;
        self.site
            .ignored
            .same_host(&url, &url.join(reference).ok()?)
    }

    pub fn summarize(&self, asked: &HeaderMap, response: &ResponseHeader) -> Summary {
        let (status, destination) = (response.status, destination(asked));
        // A stored head is seldom in the processor's cache, so its type is read only when needed.
        let is_needed = matches!(destination, None | Some("empty")) && status.is_success();
        let content_type = is_needed.then(|| text(&response.headers, CONTENT_TYPE));
        let kind = if self.key.fragment {
            Kind::Data
        } else {
            Kind::of(destination, content_type.flatten(), self.key.target.path())
        };
        let location = status
            .is_redirection()
            .then(|| self.target_in(response, LOCATION));
        Summary {
            status,
            kind,
            location: location.flatten(),
        }
    }
}

/// The path of a URL on the key's own scheme and host, if parsing would leave it as it is.
fn plain_path<'a>(url: &'a str, key: &Key) -> Option<&'a str> {
    let rest = url.strip_prefix(if key.https { "https://" } else { "http://" })?;
    let path = rest.strip_prefix(&**key.public_host())?;
    let is_plain = path
        .bytes()
        .all(|byte| byte.is_ascii_alphanumeric() || b"/-_.".contains(&byte));
    let has_dot_segment = path.as_bytes().windows(2).any(|pair| pair == b"/.");
    (is_plain && path.starts_with('/') && !has_dot_segment && path.len() <= MAX_TARGET_BYTES)
        .then_some(path)
}

/// The host and port in lower case. A `Host` that is repeated or contradicts the URL is refused earlier.
fn authority(head: &RequestHeader, default_host: Option<String>) -> Result<Arc<str>> {
    thread_local! {
        /// The last one that was valid. Most requests name the same host as the one before.
        static LAST: RefCell<Option<Arc<str>>> = const { RefCell::new(None) };
    }
    let named = head
        .uri
        .authority()
        .map(|authority| authority.as_str().as_bytes());
    let named = named.or_else(|| head.headers.get(HOST).map(|host| host.as_bytes()));
    let named = named
        .or(default_host.as_deref().map(str::as_bytes))
        .unwrap_or_default();
    if let Some(same) = LAST.with_borrow(|last| {
        last.as_ref()
            .filter(|last| last.as_bytes() == named)
            .cloned()
    }) {
        return Ok(same);
    }
    let plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"-._:[]".contains(byte);
    let valid = named.len() <= MAX_HOST_BYTES && named.iter().all(plain);
    match Authority::try_from(named.to_ascii_lowercase()) {
        Ok(authority) if valid && !authority.host().is_empty() => {
            Ok(LAST.with_borrow_mut(|last| Arc::clone(last.insert(authority.as_str().into()))))
        }
        _ => Error::e_explain(HTTPStatus(400), "The Host header is missing or malformed."),
    }
}
