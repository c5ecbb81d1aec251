//! The learner, which owns the planners, and the fetcher, which carries out their plans.

mod fetcher;
mod fleet;
mod learner;
mod metrics;
mod observer;
mod queries;
mod robots;
mod sampling;
mod saved;
mod site;
mod usage;
mod view;

pub use fetcher::{FetchRequest, Fetched, Pipeline};
pub use learner::{Learner, Reconfigure};
pub use metrics::Cause;
pub use observer::Observer;
pub use saved::Training;
pub use site::SiteParts;
pub use view::request_headers;
