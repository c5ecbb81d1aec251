//! The ways in which a fetch fails.

use pingora::{Error, ErrorSource, ErrorType};

/// No worker came free for a visitor.
pub const OVERLOADED: ErrorType = ErrorType::Custom("Overloaded");

/// No worker could be spared for a crawler.
pub const NONE_TO_SPARE: ErrorType = ErrorType::Custom("NoneToSpare");

pub fn timed_out(error: &Error) -> bool {
    use ErrorType::{ConnectTimedout, ReadTimedout, TLSHandshakeTimedout, WriteTimedout};
    matches!(
        error.etype(),
        ConnectTimedout | ReadTimedout | TLSHandshakeTimedout | WriteTimedout
    )
}

/// What each request that shared a fetch is told of its error. Pingora's own cannot be cloned.
#[derive(Clone)]
pub struct FetchError {
    kind: ErrorType,
    source: ErrorSource,
}

impl FetchError {
    /// The response ended before its body was whole.
    pub const CUT_SHORT: Self = Self {
        kind: ErrorType::ConnectionClosed,
        source: ErrorSource::Upstream,
    };

    pub const OVERLOADED: Self = Self {
        kind: OVERLOADED,
        source: ErrorSource::Upstream,
    };

    /// Whether the fetch was turned away only because it was a crawler's.
    pub fn is_for_crawler(&self) -> bool {
        self.kind == NONE_TO_SPARE
    }

    /// A crawler is turned away as one, even if a person had moved its fetch up the queue.
    pub fn told_to(mut self, is_crawler: bool) -> Self {
        if self.kind == OVERLOADED && is_crawler {
            self.kind = NONE_TO_SPARE;
        }
        self
    }

    pub fn is_the_origins(&self) -> bool {
        self.source == ErrorSource::Upstream
    }
}

impl From<&Error> for FetchError {
    fn from(error: &Error) -> Self {
        Self {
            kind: error.etype().clone(),
            source: error.esource().clone(),
        }
    }
}

impl From<FetchError> for Box<Error> {
    fn from(error: FetchError) -> Self {
        Error::create(error.kind, error.source, None, None)
    }
}
