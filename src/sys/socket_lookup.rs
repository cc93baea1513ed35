//! Asking the kernel whether a socket would take a packet, by sock_diag(7).

use std::io;
use std::net::IpAddr;

use netlink_sys::protocols::NETLINK_SOCK_DIAG;
use netlink_sys::{Socket, SocketAddr};
use nix::libc;

use crate::net::wire::{Flow, protocol};

const SOCK_DIAG_BY_FAMILY: u16 = 20;

/// Asks about the namespace in which it was opened.
pub struct SocketLookup(Socket);

impl SocketLookup {
    pub fn open() -> io::Result<Self> {
        let socket = Socket::new(NETLINK_SOCK_DIAG)?;
        socket.connect(&SocketAddr::new(0, 0))?;
        Ok(Self(socket))
    }

    /// A kernel with no `tcp_diag` or `udp_diag` finds none.
    pub fn has_socket_for(&self, flow: Flow) -> io::Result<bool> {
        // TCP's lookup takes the socket's own address first, and UDP's takes the packet's source.
        let flow = if flow.protocol == protocol::TCP { flow.reversed() } else { flow };
        let family = if flow.src.is_ipv4() { libc::AF_INET } else { libc::AF_INET6 };
        let (any_state, any_device, any_cookie) = ([0xff; 4], [0; 4], [0xff; 8]);
        let request = [
            &[family as u8, flow.protocol, 0, 0][..],
            &any_state,
            &flow.src_port.to_be_bytes(),
            &flow.dst_port.to_be_bytes(),
            &padded(flow.src),
            &padded(flow.dst),
            &any_device,
            &any_cookie,
        ]
        .concat();
        let header = [
            &(16 + request.len() as u32).to_ne_bytes()[..],
            &SOCK_DIAG_BY_FAMILY.to_ne_bytes(),
            &(libc::NLM_F_REQUEST as u16).to_ne_bytes(),
            &[0; 8],
        ];
        self.0.send(&[header.concat(), request].concat(), 0)?;
        let (reply, _) = self.0.recv_from_full()?;
        Ok(reply.get(4..6) == Some(&SOCK_DIAG_BY_FAMILY.to_ne_bytes()))
    }
}

fn padded(address: IpAddr) -> [u8; 16] {
    match address {
        IpAddr::V4(address) => (u128::from(address.to_bits()) << 96).to_be_bytes(),
        IpAddr::V6(address) => address.octets(),
    }
}
