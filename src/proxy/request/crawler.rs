//! Whether a request is a crawler's. Not every program is a crawler.

use pingora::http::RequestHeader;

use super::head::{is_unsafe, is_websocket, user_agent};
use super::reading::Request;
use crate::agent::is_health_checker;
use crate::cache::Audience;
use crate::config::is_within;
use crate::target::resolved_path;

/// Where health checks usually go. They are often made with a plain `curl` or `wget`.
const HEALTH_PATHS: [&str; 7] = [
    "/health",
    "/healthz",
    "/healthcheck",
    "/livez",
    "/readyz",
    "/ping",
    "/up",
];

impl Request {
    /// Whether it goes first, whoever sent it.
    pub fn is_exempt(&self, head: &RequestHeader) -> bool {
        let (site, agent) = (&self.site.config, user_agent(&head.headers));
        let is_named = |word: &String| {
            agent
                .windows(word.len())
                .any(|part| part.eq_ignore_ascii_case(word.as_bytes()))
        };
        let is_exempt_path = |path: &str| {
            path.starts_with("/.well-known/")
                || HEALTH_PATHS.contains(&path.trim_end_matches('/'))
                || (site.health_check.as_ref())
                    .is_some_and(|check| check.path == path && path != "/")
                || site.crawlers.exempt.paths.matches(path)
        };
        self.audience != Audience::Anonymous
            || is_unsafe(head)
            || is_websocket(head)
            || is_within(&site.crawlers.exempt.addresses, self.client.address)
            || site.crawlers.exempt.agents.iter().any(is_named)
            || (self.is_bot && is_health_checker(agent))
            || is_exempt_path(&resolved_path(self.key.target.path()))
    }
}
