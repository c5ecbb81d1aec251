//! Fetches a host's `robots.txt` from the site's own backends, through redirects and content codings.

use std::sync::Arc;

use http::header::LOCATION;
use url::{Position, Url};

use super::Rules;
use super::file::{RobotsTxt, is_line_end};
use crate::coding::Coding;
use crate::config::Site;
use crate::fields::text;
use crate::observation::Variant;
use crate::planner::deny_list;
use crate::prefetch::Fetched;
use crate::target::{Target, host_name};

/// The RFC asks a crawler to read at least this many bytes, and follow this many redirects.
const MAX_BYTES: usize = 500 * 1024;
const MAX_REDIRECTS: usize = 5;
/// One byte more is read, which shows whether the file goes on.
pub const READ_BYTES: usize = MAX_BYTES + 1;

pub async fn load<F: Future<Output = Fetched>>(
    site: &Site,
    first: &Variant,
    read: impl Fn(Target, Arc<Variant>) -> F,
) -> Rules {
    let mut target = Target::from("/robots.txt");
    let mut variant = plain_variant(first.https, &first.host);
    for _ in 0..=MAX_REDIRECTS {
        let fetched = read(target.clone(), Arc::clone(&variant)).await;
        if fetched.failed() {
            return Rules::Unknown;
        }
        if fetched.status.is_some_and(|status| status.is_success()) {
            return parse(&fetched).map_or(Rules::Unknown, |file| Rules::Given(Arc::new(file)));
        }
        let Some(next) = destination(&fetched, &target, &variant) else {
            break;
        };
        let host = match &next[Position::BeforeHost..Position::AfterPort] {
            // This is the name under which the backends were just asked.
            host if site.origin_host.as_deref() == Some(host) => &variant.host,
            host => host,
        };
        if !matches!(next.scheme(), "http" | "https") || !is_served(site, &first.host, host) {
            log::warn!(
                "robots.txt of {} redirects to {host}, which is not among the site's hosts, so no \
                 page is prefetched there; serve the file, or set prefetch.robots_txt to false",
                first.host
            );
            return Rules::Given(Arc::new(RobotsTxt::disallowing_all()));
        }
        let next = (
            Target::from(&next[Position::BeforePath..Position::AfterQuery]),
            plain_variant(next.scheme() == "https", host),
        );
        // A redirect to itself or to an action, such as signing in, shows that there is no file.
        let is_action = !next.0.path().ends_with("robots.txt") && deny_list(site)(&next.0);
        if (&next.0, &next.1) == (&target, &variant) || is_action {
            break;
        }
        (target, variant) = next;
    }
    Rules::Absent
}

/// The file is the same for all visitors, so none of their headers are sent.
fn plain_variant(https: bool, host: &str) -> Arc<Variant> {
    Arc::new(Variant {
        https,
        host: host.into(),
        headers: Vec::new(),
    })
}

fn destination(fetched: &Fetched, target: &Target, variant: &Variant) -> Option<Url> {
    fetched.status.filter(|status| status.is_redirection())?;
    let scheme = if variant.https { "https" } else { "http" };
    let url = Url::parse(&format!("{scheme}://{}{target}", variant.host)).ok()?;
    url.join(text(&fetched.headers, LOCATION)?).ok()
}

/// Whether the backends that serve the host `first` also serve `other`. A site without `hosts`
/// accepts any name, which says nothing of what its backends know.
fn is_served(site: &Site, first: &str, other: &str) -> bool {
    let [first, other] = [first, other].map(host_name);
    let is_named = !site.hosts.is_empty() && site.fit(other).is_some();
    is_named || first.trim_start_matches("www.") == other.trim_start_matches("www.")
}

/// `None` if the body was cut off or cannot be decoded, since what is missing may disallow anything.
fn parse(fetched: &Fetched) -> Option<RobotsTxt> {
    // Some servers put a charset in `Content-Encoding`. A compressed body is not valid UTF-8.
    let coding = Coding::of(&fetched.headers)
        .or_else(|| is_text(&fetched.body).then_some(Coding::Identity))
        .filter(|_| fetched.complete)?;
    let mut text = coding.decode_start(&fetched.body, READ_BYTES as u64).ok()?;
    // Half a rule would match more than its author meant.
    if text.len() > MAX_BYTES {
        text.truncate(text.iter().rposition(is_line_end).unwrap_or(0));
    }
    Some(RobotsTxt::parse(&text))
}

/// Whether `body` is valid UTF-8, except where the limit on reading has split its last character.
fn is_text(body: &[u8]) -> bool {
    let error = str::from_utf8(body).err();
    error.is_none_or(|error| error.error_len().is_none() && body.len() >= READ_BYTES)
}
