//! The proxy's side of a fleet: using other nodes' copies, and acting on their messages.

mod copies;
mod node;

pub use copies::FleetCache;
pub use node::FleetNode;
