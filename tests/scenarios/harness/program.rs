//! Another program that a scenario runs on loopback.

use std::net::{SocketAddr, TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};

use super::eventually;

/// It is ended when dropped.
pub struct Program(Child);

pub fn free_address() -> SocketAddr {
    TcpListener::bind("127.0.0.1:0")
        .and_then(|free| free.local_addr())
        .unwrap()
}

impl Program {
    /// Waits until it listens on `address`.
    pub fn start(command: &mut Command, address: SocketAddr) -> Self {
        let child = command.stdin(Stdio::null()).stdout(Stdio::null()).spawn();
        let program = Self(child.unwrap_or_else(|error| panic!("cannot run {command:?}: {error}")));
        eventually(&format!("{command:?} listens"), || {
            TcpStream::connect(address).is_ok()
        });
        program
    }
}

impl Drop for Program {
    fn drop(&mut self) {
        self.0.kill().ok();
        self.0.wait().ok();
    }
}
