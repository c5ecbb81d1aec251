//! The route of a request that a stored copy answers.

mod copy;
mod fast_path;
mod recall;

pub use copy::{Source, can_send, send_copy, send_stored, serve};
pub use fast_path::FastHit;
pub use recall::Recall;
