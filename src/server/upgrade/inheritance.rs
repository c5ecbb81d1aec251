//! What a process is given as it starts: sockets from systemd, or all that its predecessor had.

use std::fs::File;
use std::io;
use std::net::{SocketAddr, TcpListener};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;

use anyhow::Context;
use listenfd::ListenFd;
use tokio::task::JoinHandle;

use super::link::{self, Link, Message};
use crate::proxy::Purger;

#[derive(Default)]
pub struct Inheritance {
    /// Each with the address in the configuration that it stands for.
    sockets: Vec<(SocketAddr, TcpListener)>,
    is_activated: bool,
    pub directory: Option<File>,
    predecessor: Option<Link>,
}

impl Inheritance {
    /// Takes the sockets that systemd has opened. It changes the environment, so call it before any thread starts.
    pub fn from_systemd() -> anyhow::Result<Self> {
        let (mut passed, mut sockets) = (ListenFd::from_env(), Vec::new());
        for index in 0..passed.len() {
            let socket = passed.take_tcp_listener(index).context(
                "systemd passed a socket that is not for TCP; use `ListenStream` with a port",
            )?;
            sockets.extend(socket.and_then(|socket| Some((socket.local_addr().ok()?, socket))));
        }
        Ok(Self {
            is_activated: !sockets.is_empty(),
            sockets,
            ..Self::default()
        })
    }

    /// Takes what the old process offers instead, if this one was started by an upgrade.
    pub async fn or_from_predecessor(self) -> io::Result<Self> {
        if std::env::var_os(link::VARIABLE).is_none() {
            return Ok(self);
        }
        let socket = UnixStream::from(io::stdin().as_fd().try_clone_to_owned()?);
        let mut descriptors = link::receive_descriptors(&socket)?.into_iter();
        let mut link = Link::new(socket)?;
        let Message::Offer(addresses) = link.receive().await? else {
            return Err(link::not_understood());
        };
        Ok(Self {
            sockets: addresses
                .into_iter()
                .zip(descriptors.by_ref().map(Into::into))
                .collect(),
            is_activated: false,
            directory: descriptors.next().map(Into::into),
            predecessor: Some(link),
        })
    }

    /// The socket for each of the addresses, of which the last is the admin port's. The rest are closed.
    pub fn take_sockets(&mut self, addresses: &[SocketAddr]) -> Vec<Option<TcpListener>> {
        let mut left = std::mem::take(&mut self.sockets);
        let mut taken: Vec<Option<TcpListener>> = addresses.iter().map(|_| None).collect();
        // `ListenStream=80` gives one socket for both families.
        let is_for_any = |a: SocketAddr, b: SocketAddr| {
            a.port() == b.port() && a.ip().is_unspecified() && b.ip().is_unspecified()
        };
        for is_exact in [true, false] {
            for (wanted, socket) in addresses
                .iter()
                .zip(&mut taken)
                .filter(|(_, socket)| socket.is_none())
            {
                let fits = |given: SocketAddr| {
                    if is_exact {
                        given == *wanted
                    } else {
                        self.is_activated && is_for_any(given, *wanted)
                    }
                };
                *socket = left
                    .iter()
                    .position(|(given, _)| fits(*given))
                    .map(|place| left.remove(place).1);
            }
        }
        if self.is_activated {
            // With one socket and one listener, there is no doubt about what is meant.
            if let ([only @ None, _], 1) = (&mut taken[..], left.len()) {
                *only = left.pop().map(|(_, socket)| socket);
            }
            for (address, _) in left {
                log::warn!("nothing serves systemd's socket on {address}; add it to `listen`");
            }
        }
        taken
    }

    /// Tells any predecessor that nothing can go wrong any more, and waits for it to let go of the disk.
    pub async fn await_turn(&mut self) -> anyhow::Result<()> {
        if let Some(link) = &mut self.predecessor {
            let exchange = async {
                link.send(&Message::Ready)
                    .await
                    .and(link.expect(&Message::Go).await)
            };
            exchange
                .await
                .context("the old process gave the upgrade up")?;
        }
        Ok(())
    }

    /// Has any predecessor stop accepting. Call it just before accepting. The task ends when that process does.
    pub async fn take_over(self, purger: &Purger) -> Option<JoinHandle<()>> {
        let (mut link, purges) = (self.predecessor?, purger.relay.open());
        link.send(&Message::Serving).await.ok()?;
        Some(tokio::spawn(link.relay(purger.clone(), purges)))
    }
}
