//! Starts the new process, and hands over to it.

use std::io::ErrorKind;
use std::net::SocketAddr;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::process::{Child, Command};
use std::time::Duration;

use anyhow::{Context, anyhow};
use scopeguard::ScopeGuard;

use super::link::{self, Link, Message};
use crate::cache::disk::{Directory, Disk};
use crate::proxy::Purger;

const START_TIMEOUT: Duration = Duration::from_secs(60);

/// What a successor gets.
#[derive(Default)]
pub struct Offer {
    /// Each with the address in the configuration that it stands for.
    pub sockets: Vec<(SocketAddr, OwnedFd)>,
    pub directory: Option<Directory>,
}

/// Returns the id of the new process once it serves. If this fails or is dropped, that process is ended.
pub async fn hand_over(
    offer: &Offer,
    purger: &Purger,
    disk: Option<&'static Disk>,
) -> anyhow::Result<u32> {
    anyhow::ensure!(
        std::process::id() != 1,
        "this is the first process of a container, which would end with it; replace the container instead"
    );
    let (ours, theirs) = UnixStream::pair()?;
    let sockets = offer.sockets.iter().map(|(_, socket)| socket.as_fd());
    let descriptors: Vec<_> = sockets
        .chain(offer.directory.iter().map(AsFd::as_fd))
        .collect();
    link::send_descriptors(&ours, &descriptors)?;
    let mut link = Link::new(ours)?;
    link.send(&Message::Offer(
        offer.sockets.iter().map(|(address, _)| *address).collect(),
    ))
    .await?;
    let child = scopeguard::guard(spawn(theirs)?, |mut child| {
        std::thread::spawn(move || child.kill().and_then(|()| child.wait()));
    });
    let mut has_let_go = false;
    let exchange = async {
        link.expect(&Message::Ready).await?;
        // Purges are kept for the successor from here on, so that none falls between the two.
        let purges = purger.relay.open();
        if let Some(disk) = disk {
            has_let_go = true;
            disk.release().await;
        }
        link.send(&Message::Go).await?;
        link.expect(&Message::Serving).await.map(|()| purges)
    };
    let cause = match tokio::time::timeout(START_TIMEOUT, exchange).await {
        Ok(Ok(purges)) => {
            tokio::spawn(link.relay(purger.clone(), purges));
            return Ok(ScopeGuard::into_inner(child).id());
        }
        Ok(Err(error)) if error.kind() == ErrorKind::Other => error.to_string(),
        Ok(Err(_)) => "the new process ended; its own lines in this log say why".into(),
        Err(_) => format!(
            "the new process was not ready within {} s",
            START_TIMEOUT.as_secs()
        ),
    };
    Err(match has_let_go {
        true => anyhow!(
            "{cause}. Nothing is written to the disk cache until the next upgrade or restart"
        ),
        false => anyhow!(cause),
    })
}

/// Runs this process's command again. The program is found by its name, so a replaced file or link counts.
fn spawn(link: UnixStream) -> anyhow::Result<Child> {
    let mut arguments = std::env::args_os();
    let program = arguments.next().context("this process has no name")?;
    let mut command = Command::new(&program);
    command
        .args(arguments)
        .env(link::VARIABLE, "1")
        .stdin(OwnedFd::from(link));
    command
        .spawn()
        .with_context(|| format!("cannot start {}", program.display()))
}
