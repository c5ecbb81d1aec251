//! Fetches a host's `robots.txt` from the site's own backends, through redirects and content codings.

use std::sync::Arc;

use url::Url;

use super::Rules;
use super::file::{RobotsTxt, is_line_end};
use crate::coding::Coding;
use crate::config::Site;
use crate::observation::Variant;
use crate::prefetch::Fetched;
use crate::prefetch::redirects::{Location, Unread, authority, follow};
use crate::target::host_name;

/// The RFC asks a crawler to read at least this many bytes.
const MAX_BYTES: usize = 500 * 1024;
/// One byte more is read, which shows whether the file goes on.
pub const READ_BYTES: usize = MAX_BYTES + 1;

pub async fn load<F: Future<Output = Fetched>>(
    site: &Site,
    first: &Variant,
    read: impl Fn(Location) -> F,
) -> Rules {
    let locate = |from: &Location, url: &Url| {
        let host = match authority(url) {
            // This is the name under which the backends were just asked.
            host if site.origin_host.as_deref() == Some(host) => &from.variant.host,
            host => host,
        };
        is_served(site, &first.host, host).then(|| Location::on_host(url, host))
    };
    let start = Location::new(first.https, &first.host, "/robots.txt");
    match follow(site, start, locate, read).await {
        Ok((fetched, _)) => text_of(&fetched).map_or(Rules::Unknown, |text| {
            Rules::Given(Arc::new(RobotsTxt::parse(&text)))
        }),
        Err(Unread::Failed(_)) => Rules::Unknown,
        Err(Unread::Missing(_)) => Rules::Absent,
        Err(Unread::Elsewhere(host)) => {
            log::warn!(
                "robots.txt of {} redirects to {host}, which is not among the site's hosts, so no \
                 page is prefetched there; serve the file, or set prefetch.robots_txt to false",
                first.host
            );
            Rules::Given(Arc::new(RobotsTxt::disallowing_all()))
        }
    }
}

/// Whether the backends that serve the host `first` also serve `other`. A site without `hosts`
/// accepts any name, which says nothing of what its backends know.
fn is_served(site: &Site, first: &str, other: &str) -> bool {
    let [first, other] = [first, other].map(host_name);
    let is_named = !site.hosts.is_empty() && site.fit(other).is_some();
    is_named || first.trim_start_matches("www.") == other.trim_start_matches("www.")
}

/// `None` if the body was cut off or cannot be decoded, since what is missing may disallow anything.
pub fn text_of(fetched: &Fetched) -> Option<Vec<u8>> {
    // Some servers put a charset in `Content-Encoding`. A compressed body is not valid UTF-8.
    let coding = Coding::of(&fetched.headers)
        .or_else(|| is_text(&fetched.body).then_some(Coding::Identity))
        .filter(|_| fetched.complete)?;
    let mut text = coding.decode_start(&fetched.body, READ_BYTES as u64).ok()?;
    // Half a rule would match more than its author meant.
    if text.len() > MAX_BYTES {
        text.truncate(text.iter().rposition(is_line_end).unwrap_or(0));
    }
    Some(text)
}

/// Whether `body` is valid UTF-8, except where the limit on reading has split its last character.
fn is_text(body: &[u8]) -> bool {
    let error = str::from_utf8(body).err();
    error.is_none_or(|error| error.error_len().is_none() && body.len() >= READ_BYTES)
}
