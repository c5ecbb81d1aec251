//! Reads a file such as `robots.txt` from the site's own backends, through redirects.

use std::fmt;
use std::sync::Arc;

use http::StatusCode;
use http::header::LOCATION;
use url::{Position, Url};

use super::Fetched;
use crate::config::Site;
use crate::fields::text;
use crate::observation::Variant;
use crate::planner::deny_list;
use crate::target::Target;

/// RFC 9309 asks a crawler to follow this many.
const MAX_REDIRECTS: usize = 5;

/// Where a file is. It is the same for all visitors, so none of their headers are sent.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Location {
    pub target: Target,
    pub variant: Arc<Variant>,
}

impl Location {
    pub fn new(https: bool, host: &str, target: &str) -> Self {
        Self {
            target: target.into(),
            variant: Arc::new(Variant {
                https,
                host: host.into(),
                headers: Vec::new(),
            }),
        }
    }

    /// The scheme, path and query of `url`, on `host`.
    pub fn on_host(url: &Url, host: &str) -> Self {
        let target = &url[Position::BeforePath..Position::AfterQuery];
        Self::new(url.scheme() == "https", host, target)
    }

    /// Resolves a reference to an `http` or `https` URL.
    pub fn join(&self, reference: &str) -> Option<Url> {
        let absolute = Url::parse(reference);
        let url = absolute.or_else(|_| Url::parse(&self.to_string())?.join(reference));
        url.ok()
            .filter(|url| matches!(url.scheme(), "http" | "https"))
    }
}

impl fmt::Display for Location {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let scheme = if self.variant.https { "https" } else { "http" };
        write!(out, "{scheme}://{}{}", self.variant.host, self.target)
    }
}

/// A URL's host and port, as a `Host` header has them.
pub fn authority(url: &Url) -> &str {
    &url[Position::BeforeHost..Position::AfterPort]
}

pub enum Unread {
    /// The origin could not answer. It may have given a status.
    Failed(Option<StatusCode>),
    /// There is no such file.
    Missing(Option<StatusCode>),
    /// It redirects to this host, which is not the site's.
    Elsewhere(String),
}

impl fmt::Display for Unread {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Failed(Some(status)) | Self::Missing(Some(status)) if !status.is_success() => {
                write!(out, "was answered with {status}")
            }
            Self::Failed(_) | Self::Missing(_) => write!(out, "did not arrive in full"),
            Self::Elsewhere(host) => write!(out, "redirects to {host}, which is not the site's"),
        }
    }
}

/// `locate` says where the backends have the URL that a redirect names, if they have it.
pub async fn follow<F: Future<Output = Fetched>>(
    site: &Site,
    mut at: Location,
    locate: impl Fn(&Location, &Url) -> Option<Location>,
    read: impl Fn(Location) -> F,
) -> Result<(Fetched, Location), Unread> {
    let mut status = None;
    for _ in 0..=MAX_REDIRECTS {
        let fetched = read(at.clone()).await;
        status = fetched.status;
        if fetched.failed() {
            return Err(Unread::Failed(status));
        }
        if status.is_some_and(|status| status.is_success()) {
            return Ok((fetched, at));
        }
        let is_redirect = status.is_some_and(|status| status.is_redirection());
        let reference = text(&fetched.headers, LOCATION).filter(|_| is_redirect);
        let Some(url) = reference.and_then(|reference| at.join(reference)) else {
            break;
        };
        let next = locate(&at, &url).ok_or_else(|| Unread::Elsewhere(authority(&url).into()))?;
        // A redirect to itself or to an action, such as signing in, shows that there is no file.
        let is_action =
            !next.target.path().ends_with("robots.txt") && deny_list(site)(&next.target);
        if next == at || is_action {
            break;
        }
        at = next;
    }
    Err(Unread::Missing(status))
}
