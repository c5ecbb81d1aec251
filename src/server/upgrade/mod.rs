//! Handing the sockets and the disk cache to a new process, without refusing a connection.
//!
//! ```text
//! old ─ Offer (the sockets, the disk's lock) ─► new    reads its configuration
//! old ◄─ Ready ─ new                                   old writes its last copies, and lets go of the disk
//! old ─ Go ─► new                                      opens the disk, and begins to accept
//! old ◄─ Serving ─ new                                 old stops accepting, and finishes its requests
//! ```
//!
//! Until the old process has ended, each passes its purges on to the other.

mod inheritance;
mod link;
mod successor;

pub use inheritance::Inheritance;
pub use successor::{Offer, hand_over};
