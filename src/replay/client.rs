//! Sends records to one address. The log supplies paths and headers, but never the address.

use std::error::Error;
use std::io;
use std::iter::successors;
use std::net::Ipv6Addr;
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow};
use http::HeaderMap;
use pingora::connectors::http::v1::Connector;
use pingora::http::RequestHeader;
use pingora::protocols::http::v1::client::HttpSession;
use pingora::upstreams::peer::HttpPeer;
use tokio::time::timeout;
use url::{Position, Url};

use crate::fields::members;
use crate::logs::Record;
use crate::observation::Kind;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const REQUEST_TIMEOUT: Duration = Duration::from_secs(60);
const IDLE_CONNECTION_FOR: Duration = Duration::from_secs(4);
/// 2001:db8::/32, which is reserved for documentation and so is nobody's.
const DOCUMENTATION_PREFIX: u128 = 0x2001_0db8 << 96;

/// What `Cache-Status` (RFC 9211) says of a response.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    Hit,
    Prefetched,
    Stale,
    /// It shared another request's fetch.
    Collapsed,
    Origin,
    Unknown,
}

impl Source {
    fn of(headers: &HeaderMap) -> Self {
        let parameters = || {
            let caches = members(headers, "cache-status");
            let parameters = caches.flat_map(|cache| cache.split(|&b| b == b';').skip(1));
            parameters.map(<[u8]>::trim_ascii)
        };
        let has = |wanted: &str| parameters().any(|parameter| parameter == wanted.as_bytes());
        // Other caches mark a stale copy with a negative `ttl`.
        let is_stale = has("detail=stale") || parameters().any(|each| each.starts_with(b"ttl=-"));
        match has("hit") {
            true if is_stale => Self::Stale,
            true if has("detail=prefetched") => Self::Prefetched,
            true => Self::Hit,
            false if has("collapsed") => Self::Collapsed,
            false if headers.contains_key("cache-status") => Self::Origin,
            false => Self::Unknown,
        }
    }
}

pub struct Answer {
    pub status: u16,
    pub source: Source,
    /// To the last byte.
    pub took: Duration,
}

pub struct Client {
    connector: Connector,
    peer: HttpPeer,
    host: String,
    /// The scheme and host of referrers.
    site: String,
}

impl Client {
    /// Settles on the first of the target's addresses that takes a connection.
    pub async fn connect(target: &Url, host: Option<&str>) -> anyhow::Result<Self> {
        let unreachable = || format!("cannot reach {target}");
        let name = host.or(target.host_str()).unwrap_or_default();
        let host = host.unwrap_or(&target[Position::BeforeHost..Position::AfterPort]);
        let connector = Connector::new(None);
        let mut cause = anyhow!("its name has no address");
        for address in target.socket_addrs(|| None).with_context(unreachable)? {
            let mut peer = HttpPeer::new(address, target.scheme() == "https", name.into());
            peer.options.total_connection_timeout = Some(CONNECT_TIMEOUT);
            match connector.get_http_session(&peer).await {
                Ok(_) => {
                    let site = format!("{}://{host}", target.scheme());
                    return Ok(Self {
                        connector,
                        peer,
                        host: host.into(),
                        site,
                    });
                }
                Err(error) => cause = plain(&error),
            }
        }
        Err(cause.context(unreachable()))
    }

    pub async fn send(&self, record: &Record) -> anyhow::Result<Answer> {
        let answer = timeout(REQUEST_TIMEOUT, self.attempts(record)).await;
        let answer = answer.map_err(|_| anyhow!("no whole answer in {REQUEST_TIMEOUT:?}"))?;
        answer.map_err(|error| plain(&error))
    }

    async fn attempts(&self, record: &Record) -> pingora::Result<Answer> {
        let head = self.head(record)?;
        let mut may_retry = true;
        loop {
            let started = Instant::now();
            let (mut session, reused) = self.connector.get_http_session(&self.peer).await?;
            match exchange(&mut session, head.clone()).await {
                Ok((status, source)) => {
                    let (took, idle) = (started.elapsed(), Some(IDLE_CONNECTION_FOR));
                    self.connector
                        .release_http_session(session, &self.peer, idle)
                        .await;
                    return Ok(Answer {
                        status,
                        source,
                        took,
                    });
                }
                // The server may have closed an idle connection just then.
                Err(_) if reused && may_retry && session.resp_header().is_none() => {
                    may_retry = false;
                }
                Err(error) => return Err(error),
            }
        }
    }

    fn head(&self, record: &Record) -> pingora::Result<RequestHeader> {
        let visitor = record.visitor_id().0;
        let agent = record.user_agent.replace(char::is_control, " ");
        let agent = Some(agent.trim()).filter(|agent| !agent.is_empty());
        let address = Ipv6Addr::from(DOCUMENTATION_PREFIX | u128::from(visitor));
        let accept = match record.kind() {
            Kind::Page => "text/html,*/*;q=0.8",
            _ => "*/*",
        };
        let mut head =
            RequestHeader::build(&*record.method, record.target.as_str().as_bytes(), None)?;
        head.insert_header("Host", &self.host)?;
        // The number tells visitors apart even where X-Forwarded-For is not believed.
        let agent = format!("{} replay/{visitor}", agent.unwrap_or("Mozilla/5.0"));
        head.insert_header("User-Agent", agent)?;
        head.insert_header("X-Forwarded-For", address.to_string())?;
        head.insert_header("Accept", accept)?;
        head.insert_header("Accept-Encoding", "gzip")?;
        if let Some(referrer) = &record.referrer {
            head.insert_header("Referer", format!("{}{referrer}", self.site))?;
        }
        Ok(head)
    }
}

async fn exchange(
    session: &mut HttpSession,
    head: RequestHeader,
) -> pingora::Result<(u16, Source)> {
    session.write_request_header(Box::new(head)).await?;
    let answer = loop {
        session.read_response().await?;
        if let Some(head) = session.resp_header()
            && !head.status.is_informational()
        {
            break (head.status.as_u16(), Source::of(&head.headers));
        }
    };
    while session.read_body_ref().await?.is_some() {}
    Ok(answer)
}

/// Extracts the cause, since Pingora's message lists its internals.
fn plain(error: &pingora::Error) -> anyhow::Error {
    let cause = error.cause.as_deref();
    if let Some(inner) = cause.and_then(|cause| cause.downcast_ref::<pingora::BError>()) {
        return plain(inner);
    }
    let cause = cause.map(|cause| cause as &dyn Error);
    let system = successors(cause, |&cause| cause.source()).find(|cause| cause.is::<io::Error>());
    match (system, &error.context) {
        (Some(system), _) => anyhow!("{system}"),
        (None, Some(context)) => anyhow!("{}: {context}", error.etype().as_str()),
        (None, None) => anyhow!("{}", error.etype().as_str()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fields::headers;

    #[test]
    fn a_hit_in_any_cache_on_the_way_is_no_wait() {
        for (status, source) in [
            ("Foresail; hit", Source::Hit),
            ("Foresail; hit; detail=prefetched", Source::Prefetched),
            ("Foresail; hit; detail=stale", Source::Stale),
            ("Other; hit; ttl=-12", Source::Stale),
            ("Other; hit; ttl=12", Source::Hit),
            ("Foresail; fwd=uri-miss; collapsed", Source::Collapsed),
            ("Foresail; fwd=stale; fwd-status=304", Source::Origin),
            ("Foresail;hit, Edge; fwd=uri-miss", Source::Hit),
            ("hit; fwd=uri-miss", Source::Origin),
        ] {
            assert_eq!(Source::of(&headers(&[("cache-status", status)])), source);
        }
        assert_eq!(Source::of(&HeaderMap::new()), Source::Unknown);
    }
}
