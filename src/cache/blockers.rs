//! All the reasons why a response cannot be stored, where the policy stops at the first.

use http::{HeaderMap, StatusCode};

use super::{Exchange, Policy, Unstorable};

const DIRECTIVE_HEADERS: [&str; 5] = [
    "cache-control",
    "cdn-cache-control",
    "surrogate-control",
    "pragma",
    "expires",
];

/// Each reason is found by removing the cause of the one before it.
pub fn blockers(status: StatusCode, headers: &HeaderMap, exchange: &Exchange) -> Vec<Unstorable> {
    let (mut headers, mut found, mut exchange) = (headers.clone(), Vec::new(), *exchange);
    while let Err(reason) = Policy::of(status, &headers, &exchange)
        && !found.contains(&reason)
    {
        found.push(reason);
        let causes: &[&str] = match reason {
            Unstorable::NoStore | Unstorable::Private | Unstorable::Expired => {
                // An origin that stops forbidding it has not left out a lifetime.
                exchange.lifetimes.default = Some(std::time::Duration::MAX);
                &DIRECTIVE_HEADERS
            }
            Unstorable::SetsCookie => &["set-cookie"],
            Unstorable::Vary => &["vary"],
            Unstorable::TooLarge => &["content-length"],
            _ => &[],
        };
        for name in causes {
            headers.remove(*name);
        }
    }
    found
}
