//! The first stage: what is worked out about a request before anything is looked up.

mod client;
mod cookies;
mod crawler;
mod edits;
mod head;
mod reading;
mod visitor;

pub use client::{Client, via};
pub use cookies::keep_keyed_cookies;
pub use head::{
    agent, is_purge, is_unsafe, is_websocket, path_and_query, peer, remove_where, set_target,
};
pub use reading::Request;
pub use visitor::Visitors;
