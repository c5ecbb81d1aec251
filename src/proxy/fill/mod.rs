//! The route of a miss that may be shared: one fetch, and any number of readers.
//!
//! A *fill* is one fetch of a copy. Its writer runs in a task of its own, at the origin's pace, and
//! outlives the visitor who began it (the *leader*). Other visitors (*joiners*) stream from it, each
//! at their own pace. If it has no response for them, they are all released at once, and each
//! still has its stale copy. Prefetches and renewals are fills that begin with no reader.

mod background;
mod buffer;
mod joining;
mod leaving;
mod pacing;
mod stale;
mod starting;
mod state;
mod table;
mod visitor;
mod writer;

pub use background::{Prefetcher, fetch_asset, renew};
pub use stale::stands_in;
pub use starting::Fills;
pub use state::Fill;
pub use visitor::answer;
