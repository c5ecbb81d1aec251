//! Keys, freshness, the two rooms, and the storage behind Pingora's cache.

mod audience;
mod directives;
mod encoded;
mod entry;
mod fill;
mod freshness;
mod key;
mod policy;
mod prepared;
mod purge;
mod resource;
pub mod rooms;
mod shared;
mod spool;
mod storage;
mod store;
mod vary;

pub use audience::Audience;
pub use entry::{Entry, is_nonce_policy};
pub use fill::{Fill, Order};
pub use freshness::{Freshness, RequestDirectives, Usability};
pub use key::{Key, is_keyed_forwarding};
pub use policy::{Exchange, Policy, Unstorable, is_endless};
pub use prepared::{Form, Prepared};
pub use purge::{Purge, Scope};
pub use shared::{stable_digest, stable_id, stable_url};
pub use store::{Found, Lookup, Store};
