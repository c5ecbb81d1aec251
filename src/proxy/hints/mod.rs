//! Hints to browsers: the headers that emit them, and the requests that they cause.

mod choosing;
mod emitting;
mod serving;

pub use choosing::Chooser;
pub use emitting::{add_hints, clear_after_change, keep_to_this_prefetch, wants_hints};
pub use serving::HintServer;
