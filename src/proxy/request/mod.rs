//! The first stage: what is worked out about a request before anything is looked up.

mod client;
mod edits;
mod head;
mod reading;
mod visitor;

pub use client::{Client, via};
pub use head::{agent, is_unsafe, is_websocket, path_and_query, peer, remove_where, set_target};
pub use reading::Request;
pub use visitor::Visitors;
