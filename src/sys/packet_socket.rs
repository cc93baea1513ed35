//! Packet sockets on a loopback.

use nix::errno::Errno;
use nix::libc;
use socket2::{Domain, SockFilter, Socket, Type};
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};

use super::netlink::IfIndex;
use super::packet_io::{Kind, PacketIo};

/// What is written to it arrives on the calling thread's loopback, with `mark`.
pub fn into_loopback(mark: u32) -> io::Result<PacketIo> {
    let socket = Socket::new(Domain::PACKET, Type::RAW.nonblocking(), None)?;
    socket.set_mark(mark)?;
    // With no protocol, it receives nothing.
    bind_to_loopback(&socket, 0)?;
    Ok(PacketIo::new(socket, Kind::Ethernet, true))
}

/// Reads a copy of each frame that is sent on the calling thread's loopback without `mark`.
pub fn copies_of_loopback(mark: u32) -> io::Result<File> {
    let socket = Socket::new(Domain::PACKET, Type::RAW, None)?;
    let load = |field| SockFilter::new(0x20, 0, 0, (libc::SKF_AD_OFF + field) as u32);
    let jump_if = |value, [equal, unequal]: [u8; 2]| SockFilter::new(0x15, equal, unequal, value);
    let take = |bytes| SockFilter::new(0x06, 0, 0, bytes);
    socket.attach_filter(&[
        load(libc::SKF_AD_PKTTYPE),
        jump_if(libc::PACKET_OUTGOING.into(), [0, 3]),
        load(libc::SKF_AD_MARK),
        jump_if(mark, [1, 0]),
        take(u32::MAX),
        take(0),
    ])?;
    socket.set_recv_buffer_size(4 << 20)?;
    bind_to_loopback(&socket, libc::ETH_P_ALL as u16)?;
    Ok(OwnedFd::from(socket).into())
}

/// Also has a packet socket's frames come and go behind virtio headers.
fn bind_to_loopback(socket: &Socket, protocol: u16) -> io::Result<()> {
    const PACKET_VNET_HDR: libc::c_int = 15;
    super::socket::set_option(socket, libc::SOL_PACKET, PACKET_VNET_HDR, 1)?;
    let address = libc::sockaddr_ll {
        sll_family: libc::AF_PACKET as u16,
        sll_protocol: protocol.to_be(),
        sll_ifindex: IfIndex::LOOPBACK.index() as i32,
        sll_hatype: 0,
        sll_pkttype: 0,
        sll_halen: 0,
        sll_addr: [0; 8],
    };
    let len = size_of_val(&address) as u32;
    // SAFETY: the pointer is to a live value of the length that is given with it.
    Errno::result(unsafe { libc::bind(socket.as_raw_fd(), (&raw const address).cast(), len) })?;
    Ok(())
}
