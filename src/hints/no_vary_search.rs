//! `No-Vary-Search`, with which a hinted page also answers the links to it that have a fragment or
//! parameters that the cache key leaves out.
//!
//! The header takes no wildcards. A name that only a wildcard covers is added to the hinted URL as
//! an empty parameter, from which the response to that URL learns to list it.

use crate::target::{IgnoredParams, Target};

/// Proxies in front often allow a response 4 KiB of headers in all.
const MAX_BYTES: usize = 1024;

/// The header's value for a site. `extra` names the further parameters that it ignores.
pub fn no_vary_search<'a>(
    ignored: &'a IgnoredParams,
    extra: impl IntoIterator<Item = &'a str>,
) -> String {
    let mut list = String::new();
    for name in ignored.names().chain(extra).filter(|name| is_plain(name)) {
        let item = format!("\"{name}\" ");
        if list.len() + item.len() <= MAX_BYTES && !list.contains(&item) {
            list += &item;
        }
    }
    format!("params=({})", list.trim_end())
}

/// The URL under which `target` is hinted.
pub fn hinted_url(target: &Target, extra: &[String]) -> String {
    let mut url = target.to_string();
    for name in extra.iter().filter(|name| is_plain(name)) {
        url.push(if url.contains('?') { '&' } else { '?' });
        url += name;
    }
    url
}

/// Whether a browser reads the name as it is written, in a query and in the header alike.
fn is_plain(name: &str) -> bool {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.[]".contains(&byte);
    !name.is_empty() && name.bytes().all(is_plain)
}
