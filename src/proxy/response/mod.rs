//! The last stage: a response's last touches, and writing it to the visitor.

mod cut;
mod finish;
mod own;
mod redirect;
mod reply;

pub use cut::{Cut, MAX_RANGES, Part, asks_for_late_range};
pub use finish::Finisher;
pub use own::{Page, has_begun, send_error};
pub use reply::{PIECE_BYTES, Reply, hang_up};
