//! The signals that an operator sends.

use tokio::signal::unix::{Signal, SignalKind, signal};

/// SIGHUP, SIGUSR1 and SIGUSR2, which end a process that does not listen for them.
pub struct ControlSignals {
    pub(super) reload: Signal,
    pub(super) reopen_log: Signal,
    pub(super) upgrade: Signal,
}

impl ControlSignals {
    /// Holds on to these signals from now on. Call it outside any runtime.
    pub fn listen() -> std::io::Result<Self> {
        // The real runtime cannot start until the configuration has been read. Tokio's handlers
        // belong to the process, so that runtime delivers what is registered through this one.
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_io()
            .build()?;
        let _entered = runtime.enter();
        Ok(Self {
            reload: signal(SignalKind::hangup())?,
            reopen_log: signal(SignalKind::user_defined1())?,
            upgrade: signal(SignalKind::user_defined2())?,
        })
    }
}

/// Listens for Ctrl-C and SIGTERM from now on; the future ends at the first.
pub fn stop_signal() -> impl Future<Output = std::io::Result<()>> {
    let interrupt = signal(SignalKind::interrupt());
    let terminate = signal(SignalKind::terminate());
    async move {
        let (mut interrupt, mut terminate) = (interrupt?, terminate?);
        tokio::select! {
            _ = interrupt.recv() => Ok(()),
            _ = terminate.recv() => Ok(()),
        }
    }
}
