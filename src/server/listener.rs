//! Binding ports, and accepting their connections.

use std::io::{self, ErrorKind};
use std::net::{Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use anyhow::anyhow;
use prometheus::IntGauge;
use socket2::SockRef;
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::connection::Acceptor;
use crate::metrics::GaugeGuard;

const BACKLOG: u32 = 4096;
const MAX_REFUSING: usize = 256;
/// Accepting fails when file descriptors run out, and would do so again at once.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// Whether `[::]` must leave IPv4 to another of the process's addresses. Alone on its port, it
/// takes both families, unless the system is set otherwise.
fn leaves_ipv4(address: SocketAddr, all: &[SocketAddr]) -> bool {
    let is_rival =
        |other: &SocketAddr| other.ip().to_canonical().is_ipv4() && other.port() == address.port();
    address.ip() == Ipv6Addr::UNSPECIFIED && address.port() != 0 && all.iter().any(is_rival)
}

/// `all` is every address that the process binds. `setting` names what the operator would change
/// to use another. A socket that was `inherited` for the address is used as it is.
pub fn bind(
    address: SocketAddr,
    all: &[SocketAddr],
    setting: &str,
    inherited: Option<std::net::TcpListener>,
) -> anyhow::Result<TcpListener> {
    let listen = || -> io::Result<TcpListener> {
        if let Some(socket) = inherited {
            socket.set_nonblocking(true)?;
            return TcpListener::from_std(socket);
        }
        let socket = if address.is_ipv4() {
            TcpSocket::new_v4()?
        } else {
            TcpSocket::new_v6()?
        };
        if leaves_ipv4(address, all) {
            SockRef::from(&socket).set_only_v6(true)?;
        }
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        socket.listen(BACKLOG)
    };
    listen().map_err(|error| {
        let cause = match error.kind() {
            ErrorKind::AddrInUse => {
                "the port is already in use. Stop the program that has it".into()
            }
            ErrorKind::PermissionDenied => {
                "permission denied. Grant CAP_NET_BIND_SERVICE for a port under 1024".into()
            }
            ErrorKind::AddrNotAvailable => "this machine has no such address. Add it".into(),
            _ => format!("{error}. Mend that"),
        };
        anyhow!("cannot listen on {address}: {cause}, or choose another with {setting}")
    })
}

/// The admin port. Once it has been handed over it accepts no more, and its open connections go on.
pub struct AdminListener {
    pub socket: TcpListener,
    pub handed_over: CancellationToken,
}

impl axum::serve::Listener for AdminListener {
    type Io = TcpStream;
    type Addr = SocketAddr;

    async fn accept(&mut self) -> (TcpStream, SocketAddr) {
        let accepting = axum::serve::Listener::accept(&mut self.socket);
        match self.handed_over.run_until_cancelled(accepting).await {
            Some(accepted) => accepted,
            None => std::future::pending().await,
        }
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.socket.local_addr()
    }
}

/// Accepts until the acceptor is told to stop.
pub async fn serve(
    listener: TcpListener,
    acceptor: Acceptor,
    connections: TaskTracker,
    open: IntGauge,
) {
    let acceptor = Arc::new(acceptor);
    for count in (0..BACKLOG).cycle() {
        // On a busy runtime this task runs seldom, so it accepts the whole backlog each time.
        if count == 0 {
            tokio::task::yield_now().await;
        }
        let accepting = tokio::task::unconstrained(listener.accept());
        let Some(accepted) = acceptor.draining.run_until_cancelled(accepting).await else {
            return;
        };
        match accepted {
            Ok((stream, peer)) => {
                let (count, most) = (open.get() as usize, acceptor.proxy.limits().connections);
                // Sending a refusal holds a connection too, so beyond a limit connections are just closed.
                if count < most.saturating_add(MAX_REFUSING) {
                    let (acceptor, raised) = (Arc::clone(&acceptor), GaugeGuard::new(&open));
                    connections.spawn(async move {
                        acceptor.serve(stream, peer, count < most).await;
                        drop(raised);
                    });
                }
            }
            Err(error) if error.kind() == ErrorKind::ConnectionAborted => {}
            Err(error) => {
                log::warn!("cannot accept a connection: {error}");
                tokio::time::sleep(ACCEPT_PAUSE).await;
            }
        }
    }
}
