//! A copy as other processes know it. The store's own ids differ in each process.

use http::{HeaderMap, HeaderName};
use ring::digest::{Context, SHA256};

use super::key::{keyed_fields, plain_host, plain_target};
use super::vary::normalised;
use super::{Audience, Key};
use crate::target::Target;

/// The first half of a SHA-256, over parts that cannot run together.
pub fn stable_digest<'a>(parts: impl IntoIterator<Item = &'a [u8]>) -> u128 {
    let mut hash = Context::new(&SHA256);
    for part in parts {
        hash.update(&(part.len() as u64).to_le_bytes());
        hash.update(part);
    }
    hash.finish()
        .as_ref()
        .first_chunk()
        .map_or(0, |half| u128::from_le_bytes(*half))
}

/// A hash of what a purge of one URL names. Without a host, it covers all the site's hosts.
pub fn stable_url(site: &str, host: Option<&str>, target: &Target) -> u128 {
    let host = host.map_or("", plain_host);
    stable_digest([
        site.as_bytes(),
        host.as_bytes(),
        &plain_target(target.as_str()),
    ])
}

/// A hash of the copy that `request` selects, if the response varies by `vary`.
pub fn stable_id(key: &Key, request: &HeaderMap, audience: Audience, vary: &[HeaderName]) -> u128 {
    let keyed = keyed_fields(request, key.https, key.public_host());
    let selected: Vec<_> = vary
        .iter()
        .map(|name| (name, normalised(name, request, audience)))
        .collect();
    let counts = [keyed.len(), key.https.into()].into_iter();
    let counts = counts.chain(
        selected
            .iter()
            .map(|(_, list)| list.as_ref().map_or(0, |list| list.len() + 1)),
    );
    let counts: Vec<u8> = counts
        .flat_map(|count| (count as u32).to_le_bytes())
        .collect();
    let fixed = [
        &counts,
        key.site.as_bytes(),
        key.host.as_bytes(),
        key.target.as_str().as_bytes(),
    ];
    let keyed = keyed
        .iter()
        .flat_map(|(name, value)| [name.as_bytes(), value]);
    let selected = selected.iter().flat_map(|(name, list)| {
        std::iter::once(name.as_str().as_bytes()).chain(list.iter().flatten().map(Vec::as_slice))
    });
    stable_digest(fixed.into_iter().chain(keyed).chain(selected)) ^ key.keyed
}
