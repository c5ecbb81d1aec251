//! The last stage: a response's last touches, and writing it to the visitor.

mod cut;
mod error;
mod finish;
mod own;
mod redirect;
mod reply;

pub use cut::{Cut, MAX_RANGES, Part, asks_for_late_range, is_not_modified};
pub use error::{TOO_FAST, TOO_LARGE, has_begun, is_limit, send_error};
pub use finish::Finisher;
pub use own::Page;
pub use reply::{PIECE_BYTES, Reply, hang_up};
