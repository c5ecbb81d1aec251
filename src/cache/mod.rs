//! The cache: keys, freshness, what may be stored, and the store with its two rooms.

mod audience;
mod directives;
mod encoded;
mod entry;
mod format;
mod freshness;
mod key;
mod memory;
mod policy;
mod prepared;
mod purge;
mod purpose;
mod resource;
pub mod rooms;
mod shared;
mod spool;
mod store;
mod vary;
mod writer;

pub use audience::Audience;
pub use encoded::is_worth_compressing;
pub use entry::{Entry, is_nonce_policy};
use format::Format;
pub use format::{answers, is_navigation, prefers_data};
pub use freshness::{Freshness, RequestDirectives, Usability};
pub use key::{Key, is_keyed_forwarding, is_same_origin};
pub use policy::{Exchange, Policy, Unstorable, content_range, is_endless, is_partial};
pub use prepared::{Form, Prepared};
pub use purge::{Purge, Scope};
pub use purpose::Purpose;
pub use shared::{stable_digest, stable_id, stable_url};
pub use store::{Found, Lookup, PurgeMark, Store};
pub use vary::{Vary, varies_by};
pub use writer::{Destination, Writer, Written};
