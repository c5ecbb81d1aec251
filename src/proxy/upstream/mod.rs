//! Getting a request to a backend, and its response back.

mod attempts;
mod failure;
mod messages;
mod subrequest;

pub use attempts::{Arrival, Attempts, is_resendable, lease};
pub use failure::{FetchError, OVERLOADED, timed_out};
pub use messages::{hop_by_hop, prepare_request};
pub use subrequest::{Part, Response, Subrequest, Subrequests, template_session};
