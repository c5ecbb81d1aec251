//! The saved model: its bytes, its file, and the thread that keeps the file up to date.
//!
//! Whoever writes the file first takes its lock and merges what it holds, so proxies and `train`
//! can share it.

mod checkpointer;
mod file;
mod format;
#[cfg(any(test, feature = "fuzz"))]
pub mod fuzz;
mod shared;
#[cfg(test)]
mod tests;
mod train;

pub use checkpointer::{Checkpointer, StateDir};
pub use shared::SharedModel;
pub use train::Training;
