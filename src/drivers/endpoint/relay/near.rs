//! Sockets in a namespace other than the relay thread's. Without root a thread cannot leave a namespace that it
//! has entered, so one stays there and makes them.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::thread;

use anyhow::Result;
use caps::Capability::{CAP_NET_ADMIN, CAP_NET_BIND_SERVICE};
use crossbeam_channel::{Receiver, Sender, bounded};
use socket2::{Domain, Socket, Type};

use crate::sys::netns::Namespace;
use crate::sys::privilege;

pub struct NearSockets {
    requests: Sender<(SocketAddr, Type)>,
    sockets: Receiver<io::Result<Socket>>,
}

impl NearSockets {
    /// Their packets will have `mark`.
    pub fn start(namespace: &Namespace, mark: u32) -> Result<Self> {
        let ((requests, asked), (made, sockets)) = (bounded(1), bounded(1));
        let make = move || {
            if privilege::keep_only(&[CAP_NET_ADMIN, CAP_NET_BIND_SERVICE]).is_ok() {
                let _ = asked
                    .iter()
                    .try_for_each(|(address, kind)| made.send(bind(address, kind, mark)));
            }
        };
        namespace.run(|| Ok(thread::Builder::new().name("knee-sockets".into()).spawn(make)?))?;
        Ok(Self { requests, sockets })
    }

    /// A socket that never blocks, at any address.
    pub fn bind(&self, address: SocketAddr, kind: Type) -> io::Result<Socket> {
        self.requests.send((address, kind)).map_err(|_| ErrorKind::BrokenPipe)?;
        self.sockets.recv().map_err(|_| ErrorKind::BrokenPipe)?
    }

    /// One that is to talk to `peer`. On a loopback, one with the peer's port would talk to itself.
    pub fn bind_for(
        &self,
        peer: SocketAddr,
        address: Option<IpAddr>,
        kind: Type,
    ) -> io::Result<Socket> {
        let any = if peer.is_ipv4() {
            Ipv4Addr::UNSPECIFIED.into()
        } else {
            Ipv6Addr::UNSPECIFIED.into()
        };
        let bind = || self.bind(SocketAddr::new(address.unwrap_or(any), 0), kind);
        let socket = bind()?;
        match socket.local_addr()?.as_socket().is_some_and(|own| own.port() == peer.port()) {
            true => bind(),
            false => Ok(socket),
        }
    }
}

fn bind(address: SocketAddr, kind: Type, mark: u32) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), kind.nonblocking(), None)?;
    // Two UDP sockets that may share a port could be given the same free one.
    socket.set_reuse_address(address.port() != 0)?;
    socket.set_mark(mark)?;
    if address.is_ipv4() { socket.set_freebind_v4(true) } else { socket.set_freebind_v6(true) }?;
    if kind == Type::STREAM {
        // The machine's default may be BBR, which ignores marks. A kernel with no cubic keeps its own.
        let _ = socket.set_tcp_congestion(b"cubic");
    }
    socket.bind(&address.into())?;
    Ok(socket)
}
