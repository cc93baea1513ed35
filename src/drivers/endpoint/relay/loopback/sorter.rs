//! Does the work of `nft_socket` and `nft_dup` for a kernel that has neither, such as WSL2's.
//!
//! nftables drops every packet that may be for the link. A thread reads copies of them, and writes
//! those that a socket of the command's would take back to the loopback. The rest go to the worker.

use std::fs::File;
use std::io::{self, Read};
use std::net::{Ipv4Addr, TcpListener, UdpSocket};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread;

use anyhow::{Context, Result, ensure};
use socket2::{Domain, Socket, Type};

use crate::net::aliases::localhost;
use crate::net::wire::{Flow, Headers, VIRTIO_HEADER_LEN, ethernet, protocol};
use crate::sys::packet_io::{Kind, PacketIo};
use crate::sys::packet_socket::copies_of_loopback;
use crate::sys::socket_lookup::SocketLookup;
use crate::sys::{privilege, socket};

const HEADERS_LEN: usize = VIRTIO_HEADER_LEN + ethernet::HEADER_LEN;

struct Sorter {
    copies: File,
    lookup: SocketLookup,
    inlet: PacketIo,
    worker: Socket,
    lost: Arc<AtomicU64>,
    /// The latest first fragment's way, which the later ones follow.
    are_fragments_local: bool,
}

/// Starts in the calling thread's namespace. `inlet` writes with `mark`. Returns the worker's device.
pub fn start(inlet: &PacketIo, mark: u32, lost: &Arc<AtomicU64>) -> Result<PacketIo> {
    let lookup = SocketLookup::open().context("it has no sock_diag")?;
    ensure!(can_find_sockets(&lookup)?, "it has no tcp_diag or no udp_diag");
    let (worker, theirs) = Socket::pair(Domain::UNIX, Type::DGRAM, None)?;
    theirs.set_nonblocking(true)?;
    let mut sorter = Sorter {
        copies: copies_of_loopback(mark)?,
        lookup,
        inlet: inlet.try_clone()?,
        worker,
        lost: lost.clone(),
        are_fragments_local: false,
    };
    // It ends with the first packet after the worker has gone.
    let sort = move || privilege::keep_only(&[]).map(|()| sorter.run());
    thread::Builder::new().name("knee-loopback".into()).spawn(sort)?;
    Ok(PacketIo::new(theirs, Kind::Ethernet, true))
}

fn can_find_sockets(lookup: &SocketLookup) -> io::Result<bool> {
    let any_port = (Ipv4Addr::LOCALHOST, 0);
    let (tcp, udp) = (TcpListener::bind(any_port)?, UdpSocket::bind(any_port)?);
    let finds = |protocol, own| lookup.has_socket_for(Flow::between(protocol, own, own));
    Ok(finds(protocol::TCP, tcp.local_addr()?)? && finds(protocol::UDP, udp.local_addr()?)?)
}

impl Sorter {
    fn run(&mut self) -> io::Result<()> {
        let mut buffer = vec![0; 1 << 17];
        loop {
            let len = self.copies.read(&mut buffer)?;
            self.lost.store(socket::overflows(&self.copies).into(), Relaxed);
            let frame = &buffer[..len];
            match self.is_local(frame.get(HEADERS_LEN..).unwrap_or_default()) {
                Some(true) => drop(nix::unistd::write(&self.inlet, frame)),
                Some(false) => drop(self.worker.send(frame)?),
                None => {}
            }
        }
    }

    /// `None` for a packet that nftables has let by.
    fn is_local(&mut self, packet: &[u8]) -> Option<bool> {
        let headers = Headers::read(packet).ok()?;
        let Flow { src, dst, protocol, .. } = headers.flow;
        if !matches!(protocol, protocol::TCP | protocol::UDP)
            || src != localhost(src)
            || !dst.is_loopback()
        {
            return None;
        } else if headers.is_later_fragment() {
            return Some(self.are_fragments_local);
        }
        let ports = packet.get(headers.transport_at..)?.as_chunks().0.first_chunk()?;
        let [src_port, dst_port] = ports.map(u16::from_be_bytes);
        let is_local =
            self.lookup.has_socket_for(Flow { src_port, dst_port, ..headers.flow }).ok()?;
        if headers.is_fragment() {
            self.are_fragments_local = is_local;
        }
        Some(is_local)
    }
}
