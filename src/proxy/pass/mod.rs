//! The route of a request that goes to a backend as it came.

mod storing;
mod tunnel;
mod upload;
mod watchdog;

pub use storing::Storing;
pub use tunnel::tunnel;
pub use upload::Upload;
