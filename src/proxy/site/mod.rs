//! The configured sites as the proxy runs them.

mod keyed_values;
mod live;
mod running;
mod sites;
mod variant_headers;

pub use live::{Live, Settings};
pub use running::{HintStage, Site};
pub use variant_headers::SPECULATIVE;
