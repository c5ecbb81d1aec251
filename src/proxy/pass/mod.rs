//! The route of a request that goes to a backend as it came.

mod fallback;
mod queueing;
mod storing;
mod tunnel;
mod upload;
mod watchdog;

pub use fallback::Fallback;
pub use queueing::await_worker;
pub use storing::Storing;
pub use tunnel::tunnel;
pub use upload::Upload;
