//! A descriptor that gives and takes one packet at a time: a TUN, a TAP or a socket.

use std::fs::File;
use std::io::{self, Read};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

#[derive(Debug)]
pub struct PacketIo {
    file: File,
    pub kind: Kind,
    /// Whether packets come and go behind a virtio header, and so may be GSO packets.
    pub has_virtio_header: bool,
    pub takes_udp_gso: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Tun,
    /// A TAP or a packet socket, whose packets have Ethernet headers.
    Ethernet,
    /// One end of a socket pair, whose datagrams are what a TUN's packets would be.
    Socket,
}

impl PacketIo {
    /// `descriptor` must not block.
    pub fn new(descriptor: impl Into<OwnedFd>, kind: Kind, has_virtio_header: bool) -> Self {
        Self { file: descriptor.into().into(), kind, has_virtio_header, takes_udp_gso: false }
    }

    /// Another descriptor of the same device, which lasts until both are closed.
    pub fn try_clone(&self) -> io::Result<Self> {
        Ok(Self { file: self.file.try_clone()?, ..*self })
    }

    pub fn read(&self, buffer: &mut [u8]) -> io::Result<usize> {
        (&self.file).read(buffer)
    }
}

impl AsFd for PacketIo {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.file.as_fd()
    }
}
