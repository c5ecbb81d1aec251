//! The messages between the two processes of an upgrade, over a Unix socket.
//!
//! The two may be of different releases, so a new kind of message goes at the end.

use std::collections::HashMap;
use std::io::{self, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::net::SocketAddr;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;

use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, recvmsg, sendmsg,
};
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::mpsc;

use crate::cache::PurgeList;
use crate::proxy::{Purger, Relayed};
use crate::wire;

/// The new process finds the socket on its standard input if this variable is set.
pub const VARIABLE: &str = "FORESAIL_UPGRADE";
/// The kernel passes no more descriptors in one message.
const MAX_DESCRIPTORS: usize = 253;
const MAX_MESSAGE_BYTES: u32 = 16 << 20;

#[derive(Serialize, Deserialize)]
pub enum Message {
    /// The address in the configuration that each socket was for. Any further descriptor is the disk's.
    Offer(Vec<SocketAddr>),
    Ready,
    Go,
    Serving,
    Purge(u64, PurgeList),
    /// The purge of this number has been carried out and recorded.
    Purged(u64),
}

pub struct Link(tokio::net::UnixStream);

/// The descriptors go first, with one byte of their own.
pub fn send_descriptors(socket: &UnixStream, descriptors: &[BorrowedFd]) -> io::Result<()> {
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(MAX_DESCRIPTORS))];
    let mut control = SendAncillaryBuffer::new(&mut space);
    if !control.push(SendAncillaryMessage::ScmRights(descriptors)) {
        return Err(io::Error::other(
            "there are too many listeners to hand over",
        ));
    }
    sendmsg(
        socket,
        &[IoSlice::new(&[0])],
        &mut control,
        SendFlags::NOSIGNAL,
    )?;
    Ok(())
}

pub fn receive_descriptors(socket: &UnixStream) -> io::Result<Vec<OwnedFd>> {
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(MAX_DESCRIPTORS))];
    let mut control = RecvAncillaryBuffer::new(&mut space);
    recvmsg(
        socket,
        &mut [IoSliceMut::new(&mut [0])],
        &mut control,
        RecvFlags::CMSG_CLOEXEC,
    )?;
    let rights = control.drain().filter_map(|message| match message {
        RecvAncillaryMessage::ScmRights(descriptors) => Some(descriptors),
        _ => None,
    });
    Ok(rights.flatten().collect())
}

async fn send(to: &mut (impl AsyncWrite + Unpin), message: &Message) -> io::Result<()> {
    let bytes = wire::encode(message);
    to.write_all(&[&(bytes.len() as u32).to_le_bytes(), &*bytes].concat())
        .await
}

async fn receive(from: &mut (impl AsyncRead + Unpin)) -> io::Result<Message> {
    let length = from.read_u32_le().await?;
    let mut bytes = vec![0; length.min(MAX_MESSAGE_BYTES) as usize];
    from.read_exact(&mut bytes).await?;
    wire::decode(&bytes).ok_or_else(not_understood)
}

pub fn not_understood() -> io::Error {
    io::Error::other("the other process sent a message that is not understood")
}

impl Link {
    pub fn new(socket: UnixStream) -> io::Result<Self> {
        socket.set_nonblocking(true)?;
        tokio::net::UnixStream::from_std(socket).map(Self)
    }

    pub async fn send(&mut self, message: &Message) -> io::Result<()> {
        send(&mut self.0, message).await
    }

    pub async fn receive(&mut self) -> io::Result<Message> {
        receive(&mut self.0).await
    }

    /// Fails unless the next message is of the same kind.
    pub async fn expect(&mut self, wanted: &Message) -> io::Result<()> {
        let is_wanted =
            std::mem::discriminant(&self.receive().await?) == std::mem::discriminant(wanted);
        is_wanted.then_some(()).ok_or_else(not_understood)
    }

    /// Passes `ours` on and carries out the other process's purges, until that process ends.
    pub async fn relay(self, purger: Purger, mut ours: mpsc::UnboundedReceiver<Relayed>) {
        let (mut from, mut to) = self.0.into_split();
        let (done, mut are_done) = mpsc::unbounded_channel();
        let waiting = parking_lot::Mutex::new(HashMap::new());
        let sending = async {
            for number in 0.. {
                let message = tokio::select! {
                    Some((purge, confirm)) = ours.recv() => {
                        waiting.lock().insert(number, confirm);
                        Message::Purge(number, [&purge].into_iter().collect())
                    }
                    Some(theirs) = are_done.recv() => Message::Purged(theirs),
                    else => break,
                };
                send(&mut to, &message).await?;
            }
            io::Result::Ok(())
        };
        let receiving = async {
            while let Ok(message) = receive(&mut from).await {
                match message {
                    Message::Purge(number, purges) => {
                        let (purger, done) = (purger.clone(), done.clone());
                        tokio::spawn(async move {
                            if purger.purge_as_relayed(purges.into()).await.is_ok() {
                                done.send(number).ok();
                            }
                        });
                    }
                    Message::Purged(number) => {
                        _ = waiting
                            .lock()
                            .remove(&number)
                            .map(|confirm| confirm.send(()))
                    }
                    _ => {}
                }
            }
        };
        tokio::select! {
            _ = sending => {}
            () = receiving => {}
        }
    }
}
