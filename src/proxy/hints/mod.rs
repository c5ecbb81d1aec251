//! Hints to browsers: the headers that emit them, and the requests that they cause.

mod choosing;
mod emitting;
mod serving;

pub use choosing::Chooser;
pub use emitting::{
    add_hints, clear_after_change, keep_to_this_prefetch, match_equal_links, wants_rules,
};
pub use serving::HintServer;
