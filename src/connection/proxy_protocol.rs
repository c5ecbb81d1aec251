//! Reads the PROXY protocol's header, by which a load balancer says whose connection it passes on.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;

use proxy_header::{Error, ParseConfig, ProxyHeader};
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;

/// Version 2 allows 64 KiB, but balancers send a few hundred bytes.
const MAX_HEADER_BYTES: usize = 8 << 10;

#[derive(Debug, PartialEq, Eq)]
pub struct Relayed {
    /// Absent for the balancer's own connections, such as its health checks.
    pub source: Option<SocketAddr>,
    /// The visitor reached the balancer over TLS.
    pub tls: bool,
}

/// Takes the header from the stream and not a byte more, since a TLS handshake may follow.
pub async fn read(stream: &mut TcpStream) -> io::Result<Relayed> {
    let (mut bytes, mut taken) = (vec![0; MAX_HEADER_BYTES], 0);
    while taken < MAX_HEADER_BYTES {
        let seen = match stream.peek(&mut bytes[taken..]).await? {
            0 => return Err(ErrorKind::UnexpectedEof.into()),
            more => taken + more,
        };
        let header = parse(&bytes[..seen])?;
        let end = header.as_ref().map_or(seen, |(_, length)| *length);
        stream.read_exact(&mut bytes[taken.min(end)..end]).await?;
        match header {
            Some((relayed, _)) => return Ok(relayed),
            None => taken = end,
        }
    }
    Err(ErrorKind::InvalidData.into())
}

/// The header and its length, or `None` while it is not whole.
pub fn parse(bytes: &[u8]) -> io::Result<Option<(Relayed, usize)>> {
    match ProxyHeader::parse(bytes, ParseConfig::default()) {
        Ok((header, length)) => {
            let source = header.proxied_address().map(|address| address.source);
            let tls = header.ssl().is_some_and(|ssl| ssl.client_ssl());
            Ok(Some((Relayed { source, tls }, length)))
        }
        Err(Error::BufferTooShort) => Ok(None),
        Err(_) => Err(ErrorKind::InvalidData.into()),
    }
}
