//! The backends of a site: their health and capacity, and which of them gets each request.

mod backend;
mod endpoint;
mod estimate;
#[cfg(any(test, feature = "fuzz"))]
pub mod fuzz;
mod health;
mod lease;
mod load;
pub mod mard;
mod monitor;
mod pause;
mod peer_load;
mod pool;
mod probe;
mod queue;
mod queueing;
mod status_page;
mod status_watch;

use pingora::{Error, ErrorType};

pub use endpoint::Endpoint;
pub use lease::{Failure, Lease, Spender};
pub use peer_load::{PeerLoad, Usage};
pub use pool::{LeaseError, LeaseRequest, Pool};
pub use probe::exchange;
pub use queue::{Line, Priority};

/// A backend's failure in plain words, safe to print.
pub fn describe(error: &Error) -> String {
    let what = match error.etype() {
        ErrorType::ConnectRefused => "connection refused; is it running?",
        ErrorType::ConnectTimedout => "no connection within `timeouts.connect`",
        ErrorType::ReadTimedout => "silent for longer than `timeouts.read`",
        ErrorType::WriteTimedout => "read nothing for longer than `timeouts.write`",
        ErrorType::ConnectionClosed => "it closed the connection",
        ErrorType::InvalidHTTPHeader => "its response is not valid HTTP",
        _ => return cause(error).escape_debug().take(200).collect(),
    };
    what.into()
}

/// The innermost error. Below a failed TLS handshake, Pingora puts only the local address.
fn cause(error: &Error) -> String {
    let is_tls = matches!(
        error.etype(),
        ErrorType::TLSHandshakeFailure | ErrorType::InvalidCert
    );
    let inner = error.cause.as_deref();
    match (inner, inner.and_then(|e| e.downcast_ref::<Box<Error>>())) {
        (_, Some(inner)) => cause(inner),
        (Some(inner), None) if !is_tls => inner.to_string(),
        _ => (error.context.as_ref()).map_or(error.etype().as_str().into(), ToString::to_string),
    }
}
