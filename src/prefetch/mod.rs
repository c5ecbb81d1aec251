//! The learner, which owns the planners, and the fetcher, which carries out their plans.

mod fetcher;
mod fleet;
mod handle;
mod learner;
mod metrics;
mod observer;
mod queries;
mod redirects;
mod robots;
mod sampling;
mod saved;
mod site;
mod sitemaps;
mod usage;
mod view;
mod warming;

pub use fetcher::{FetchRequest, Fetched, Pipeline};
pub use learner::{Learner, Reconfigure};
pub use metrics::Cause;
pub use observer::Observer;
pub use robots::RobotsTxt;
pub use saved::Training;
pub use site::SiteParts;
pub use view::request_headers;
pub use warming::WarmReport;
#[cfg(any(test, feature = "fuzz"))]
pub use {saved::fuzz::saved_model, sitemaps::fuzz::sitemaps};
