//! Hints to browsers: the headers that emit them, and the requests that they cause.

mod choosing;
mod emitting;
mod serving;

pub use choosing::Chooser;
pub use emitting::{
    add_rules, clear_after_change, keep_to_this_prefetch, links, match_equal_links, takes_links,
    wants_rules,
};
pub use serving::HintServer;
