//! Getting a request to a backend, and its response back.

mod attempts;
mod failure;
mod messages;
mod own_name;
mod subrequest;

pub use attempts::{Arrival, Attempts, is_resendable, lease, lease_in};
pub use failure::{FetchError, NONE_TO_SPARE, OVERLOADED, timed_out};
pub use messages::{fix_ignored_vary, hop_by_hop, prepare_request};
pub use subrequest::{Part, Response, Subrequest, Subrequests, template_session};
